"""The arithmetic of Sobol indices, from the outputs on a pick-and-freeze design to the indices and their errors.

A row of the design has two independent points A and B, and then for each input A with that input taken from B. Arrays
of indices have the shape (2, inputs): the first-order ones, and then the total ones. Nothing here calls a model.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from hpcmlmc._types import Array
from hpcmlmc.runtime.result import Result
from hpcmlmc.stats.normal import Z95


def spread_of(outputs: Array) -> float:
    """Return the standard deviation of the outputs that are not NaN, without squaring any of them."""
    extent = float(np.nanmax(outputs) - np.nanmin(outputs))
    return extent * float(np.nanstd((outputs - np.nanmin(outputs)) / extent)) if extent else 0.0


def standardised(outputs: Array) -> Array:
    """Give the outputs that are not NaN a mean of 0 and a variance of 1, whatever their size. Constant ones give 0."""
    shifted = (outputs - np.nanmin(outputs)) / (spread_of(outputs) or 1.0)
    return np.asarray(shifted - np.nanmean(shifted))


def variance_terms(outputs: Array) -> Array:
    """Turn outputs (n, inputs + 2) into unbiased terms (n, 1 + 2 inputs) for the variance and for its parts.

    The total parts are Jansen's. The first-order parts are Saltelli's, centred on the two outputs that they compare.
    All are made of differences, so the mean never enters, and an input that does nothing or everything has no noise.
    """
    a, b, mixed = outputs[:, :1], outputs[:, 1:2], outputs[:, 2:]
    change = mixed - a
    return np.hstack([(b - a) ** 2 / 2, (b - a - change / 2) * change, change**2 / 2])


def _shares(variances: Array) -> Array:
    """Divide the parts by the variance, which is the first of the last axis. A constant has no shares, so 0."""
    whole, parts = variances[..., :1], variances[..., 1:]
    shares = np.divide(parts, whole, out=np.zeros_like(parts), where=whole > 0)
    return shares.reshape(*shares.shape[:-1], 2, -1)


@dataclass(frozen=True)
class IndexSample:
    """Indices from one design, with what each would be without each of the design's independent replicates."""

    values: Array  # (2, inputs)
    left_out: Array  # (replicates, 2, inputs)

    def __sub__(self, other: "IndexSample") -> "IndexSample":
        """Compare the indices of two models on the same design."""
        return IndexSample(self.values - other.values, self.left_out - other.left_out)

    @property
    def std_errors(self) -> Array:
        """The jackknife's errors, widened by Student's t so that 1.96 of them make a 95% interval."""
        freedom = len(self.left_out) - 1
        return np.asarray(np.sqrt(freedom * self.left_out.var(axis=0)) * stdtrit(freedom, 0.975) / Z95)


def _filled(terms: Array) -> Array:
    """Replace the NaNs so that each column has the mean of its other terms, and the error of so few."""
    is_known = ~np.isnan(terms)
    count = np.maximum(is_known.sum(axis=0), 1)
    mean = np.where(is_known, terms, 0.0).sum(axis=0) / count
    return np.asarray(mean + np.where(is_known, terms - mean, 0.0) * len(terms) / count)


class Control(NamedTuple):
    """A function that is close to the model's output over `scale`, but for a constant."""

    outputs: Array  # on the design
    variances: Array  # the exact means of its `variance_terms`
    scale: float


def sobol_indices(outputs: Array, replicates: int, control: Control | None = None) -> IndexSample:
    """Estimate the indices from the outputs (n, inputs + 2), where row i is of the replicate i mod `replicates`.

    A NaN is a skipped solve. With a `control`, only the difference from its variances is sampled.
    """
    if control:
        shifted = (outputs - np.nanmin(outputs)) / control.scale
        terms = variance_terms(shifted) - variance_terms(control.outputs) + control.variances
    else:
        terms = variance_terms(standardised(outputs))
    means = (_filled(terms) if np.isnan(terms).any() else terms).reshape(-1, replicates, terms.shape[1]).mean(axis=0)
    left_out = (means.sum(axis=0) - means) / (replicates - 1)
    if control and not (left_out[:, 0] > 0).all():
        return sobol_indices(outputs, replicates)
    return IndexSample(_shares(means.mean(axis=0)), _shares(left_out))


def plain_variance(outputs: Array) -> float:
    """Return the variance per row of the least certain index, if the rows were independent and had no control."""
    terms = _filled(variance_terms(standardised(outputs)))
    means = terms.mean(axis=0)
    return float((terms[:, 1:] - terms[:, :1] * _shares(means).ravel()).var(axis=0).max() / (means[0] ** 2 or 1.0))


def index_rows(names: Sequence[str], values: Array, errors: Array) -> list[dict[str, Any]]:
    """List the indices as a result has them, with noise cut off where it breaks 0 ≤ first ≤ total ≤ 1."""
    rows = []
    for name, (first, total), (first_error, total_error) in zip(
        names, values.clip(0, 1).T.tolist(), errors.T.tolist(), strict=True
    ):
        if first > total:
            first, first_error = total, max(first_error, total_error)
        rows.append(
            {"input": name, "first": first, "first_error": first_error, "total": total, "total_error": total_error}
        )
    return rows


def result_of_indices(names: Sequence[str], values: Array, std_errors: Array, biases: Array) -> Result:
    """Report indices and the two parts of their errors, each (2, inputs). A bias that is not known is NaN.

    The estimate is the largest total index. The errors are those of the least certain index, so they bound them all.
    """
    errors = np.hypot(std_errors, np.nan_to_num(biases))
    rows, worst = index_rows(names, values, errors), errors.argmax()
    leader = rows[int(values[1].argmax())]
    estimate, reach = leader["total"], float((Z95 * std_errors + biases).max())
    return Result(
        estimate=estimate,
        std_error=float(std_errors.flat[worst]),
        bias=float(biases.flat[worst]),
        interval=(math.nan, math.nan)
        if math.isnan(reach)
        else (max(estimate - reach, 0.0), min(estimate + reach, 1.0)),
        details={"leading_input": leader["input"], "indices": rows},
    )
