"""One term of a telescoping sum: its mean, and how well that is known."""

import math
from dataclasses import dataclass

import numpy as np

from hpcmlmc.runtime.summary import Summary

_WELL_KNOWN = 0.2  # relative error of a variance, below which sample counts may be planned on it


@dataclass(frozen=True)
class Term:
    samples: int
    mean: float
    variance: float  # of one sample, as observed
    estimator_variance: float  # the variance of the mean, as reported
    inflated_variance: float  # the same with a margin for its own uncertainty, for allocation and stopping
    abs_mean_bound: float  # |mean|, or more where too little was seen to say that it is small
    variance_cv: float  # the relative error of `variance`
    largest: float | None = None  # of several means that it stands for, the size of the largest

    @property
    def abs_mean(self) -> float:
        """Its size as observed."""
        return abs(self.mean) if self.largest is None else self.largest

    @property
    def unit_variance(self) -> float:
        return self.inflated_variance * self.samples

    @property
    def is_well_known(self) -> bool:
        return self.variance_cv < _WELL_KNOWN


def _scatter(summary: Summary, row: int) -> float | None:
    """The variance of a mean, from the scatter of its quasi-Monte Carlo replicates if it has them."""
    counts, means = summary.replicas[:, :, row]
    return float(np.var(means, ddof=1)) / len(means) if len(means) and counts.min() > 0 else None


def _variance_cv(kurtosis: float, count: int) -> float:
    return math.sqrt(max(kurtosis - 1, 2.0) / count)


def continuous_term(summary: Summary, row: int) -> Term:
    column = summary[row]
    variance_cv = _variance_cv(column.kurtosis, column.count)
    if (error := _scatter(summary, row)) is None:
        error, margin = column.variance / column.count, variance_cv
    else:
        margin = _variance_cv(3, summary.replicas.shape[1])
        if (
            error < 1e-20 * column.variance
        ):  # the scramblings agree exactly, as on a step: count one sample that does not
            error = 4 * column.variance / column.count**2
    return Term(
        summary.samples, column.mean, column.variance, error, error * (1 + margin), abs(column.mean), variance_cv
    )


def event_term(summary: Summary, row: int, k: int, weight: float | None, signed: bool) -> Term:
    """A term whose samples are mostly zero: 0 or 1, or if `signed` also −1, times an importance weight.

    Its error counts `k` more events of each sign than were seen (Dodwell et al., 2021, eq. 25), each with the `weight`
    of a typical failure.
    """
    column = summary[row]
    n, total, squares = column.count, column.mean * column.count, column.mean_square * column.count
    events: float
    if weight is None:  # whole numbers, which are exact however the blocks were cut
        total, squares = round(total), round(squares)
        events = squares if signed else min(squares, n - squares)
        variance_cv, margin, weight = 1 / math.sqrt(max(events, 1)), 0.0, 1.0
    else:
        events = squares
        margin = variance_cv = _variance_cv(column.kurtosis, n) if column.variance else 1.0
    k = k if events else max(k, 1)
    variance = max(squares - total**2 / n, 0.0) / max(n - 1, 1)
    if signed:
        guarded = (squares + 2 * k * weight**2) / (n + k) - (total / (n + k)) ** 2
    else:
        guarded = (squares + k * weight**2) / (n + 2 * k) - ((total + k * weight) / (n + 2 * k)) ** 2
    error = max(guarded, variance) / n
    if (scatter := _scatter(summary, row)) is not None:
        error, margin = scatter + (1 + signed) * k * (weight / n) ** 2, _variance_cv(3, summary.replicas.shape[1])
    size = (abs(total) + k * weight) / (n + k)
    return Term(summary.samples, total / n, variance, error, error * (1 + margin), size, variance_cv)
