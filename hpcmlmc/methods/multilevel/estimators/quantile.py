"""The hierarchies of quantiles, tail means and whole distributions.

Each is a weighted sum of order statistics. A level's correction is that sum on the fine halves of its pairs less that
on the coarse halves, sorted separately (Hobbs, Rappel and Dodwell). So the samples are kept.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.special import bdtrc

from hpcmlmc._errors import RunError
from hpcmlmc._types import Array
from hpcmlmc.methods.multilevel.estimate import MultilevelEstimate
from hpcmlmc.methods.multilevel.estimators.base import IndexSet, Stream, Streams
from hpcmlmc.methods.multilevel.estimators.mean import MeanEstimator
from hpcmlmc.methods.multilevel.terms import Term
from hpcmlmc.methods.quantities import Cdf, Curve, ExpectedShortfall, Mean, Quantile
from hpcmlmc.methods.samplers import CoupledSampler, OutputSampler
from hpcmlmc.stats import order
from hpcmlmc.stats.moments import Moments
from hpcmlmc.stats.order import Ranked, Weighting
from hpcmlmc.stats.rates import error_ratio

_KEPT = 2**22
_Z_ONE_SIDED = 1.644854
_Z_BAND = 3.3  # for all quantiles from 1% to 99% at once, at 95%
_IN_THE_TAIL = 40, 3  # samples that the first level and a correction need there
_NEGLIGIBLE_WEIGHT = 1e-4  # on infinite outputs: the quantile is then 3.7 standard errors of its rank away from them
_CERTAIN = 1e-6  # the chance of so many infinite outputs, below which a statistic is taken to be infinite


class OrderStatisticEstimator(MeanEstimator):
    most_samples = _KEPT

    @property
    def probabilities(self) -> list[float]:
        """Those at which the statistic is wanted. The first is the estimate's."""
        return [cast("Quantile", self.problem.quantity).probability]

    def weightings(self, probability: float, count: int, alone: bool) -> tuple[Weighting, Weighting]:
        """For the statistic, and for its error."""
        # The few samples next to a quantile would give a noisy error, and a noisy correction. A wider window blurs the
        # correction by less than its sampling error, unless that is Sobol's, which falls faster than the blur.
        tail = min(probability, 1 - probability)
        wide = order.around(probability, min(count, 2 * (count * tail) ** 0.6 / tail))
        return order.around(probability, count) if alone or self.draws.sobol else wide, wide

    def fewest_samples(self, alone: bool) -> int:
        return math.ceil(_IN_THE_TAIL[not alone] / min(min(p, 1 - p) for p in self.probabilities))

    def sampler(self, level: int, alone: bool) -> CoupledSampler:
        return replace(cast("OutputSampler", super().sampler(level, alone)), keep=_KEPT)

    @cached_property
    def _analysed(self) -> dict[tuple[str, int], list[Term]]:
        return {}

    def terms(self, data: Streams, fine: int) -> list[Term]:
        """A stream's term at each probability."""
        sampler, summary = data[fine].sampler, data[fine].summary
        if (key := (sampler.key, summary.samples)) not in self._analysed:
            outputs = summary.values[: fine - sampler.first + 1]
            present = ~np.isnan(outputs).any(axis=0)
            halves = [Ranked.of(values[present]) for values in outputs[::-1]]
            replicate = summary.kept[present, 0].astype(int) % sampler.replicates if sampler.replicates else None
            self._analysed[key] = [self._term(halves, p, summary.samples, replicate) for p in self.probabilities]
        return self._analysed[key]

    def room_for_infinities(self) -> tuple[float, float]:
        """The probabilities of −∞ and of +∞ beyond which the statistic is infinite."""
        return min(self.probabilities), 1 - max(self.probabilities)

    def _near_infinity(self, stream: Stream, level: int) -> bool:
        """Whether a level's statistic has weight on infinite outputs. Raises if there are plainly too many."""
        sampler, summary = stream.sampler, stream.summary
        outputs = summary.values[sampler.output(level)]
        if not np.isinf(outputs).any():
            return False
        solved = int((~np.isnan(outputs)).sum())
        for value, room in zip((-math.inf, math.inf), self.room_for_infinities(), strict=True):
            found = summary.kept[outputs == value, 0]
            if len(found) and bdtrc(len(found) - 1, solved, room) < _CERTAIN:
                limit = f"at most {100 * room:.4g}% do" if room else "none does"
                raise RunError(
                    f"The quantity is infinite on level {level}: the model returned {value} for {len(found):,} of "
                    f"{solved:,} samples, first for {sampler.stream}:{found[0]:.0f}, and the quantity is finite only "
                    f"if {limit}. Ask for a probability, or for a part of the distribution that is finite."
                )
        ends = np.array([np.isneginf(outputs).sum(), solved - np.isposinf(outputs).sum()]) / solved
        weightings = (self.weightings(p, solved, alone=sampler.first == sampler.level)[0] for p in self.probabilities)
        return any(np.ptp(weighting(ends)) < 1 - _NEGLIGIBLE_WEIGHT for weighting in weightings)

    def _term(self, halves: list[Ranked], probability: float, samples: int, replicate: Any) -> Term:
        n = len(halves[0].ordered)
        weighting, smooth = self.weightings(probability, n, alone=len(halves) == 1)
        value = sum(sign * half.value(weighting) for sign, half in zip((1, -1), halves, strict=False))
        influence = sum(sign * half.influence(smooth) for sign, half in zip((1, -1), halves, strict=False))
        column = Moments.of(np.array([influence]))[0]
        variance_cv = max(
            math.sqrt(max(column.kurtosis - 1, 2) / n), 0.5 * (n * min(probability, 1 - probability)) ** -0.35
        )
        error = column.variance / n
        if replicate is not None and (counts := np.bincount(replicate)).min() > 0 and len(counts) > 1:
            sharp = sum(sign * half.influence(weighting) for sign, half in zip((1, -1), halves, strict=False))
            error, variance_cv = (
                float(np.var(np.bincount(replicate, sharp) / counts, ddof=1)) / len(counts),
                max(variance_cv, 0.25),
            )
        return Term(
            samples,
            value,
            column.variance,
            error * (1 + variance_cv),
            error * (1 + 2 * variance_cv),
            abs(value),
            variance_cv,
        )

    def term(self, data: Streams, coarse: int | None, fine: int) -> Term:
        return self.terms(data, fine)[0]

    def ratio(self, data: Streams, finest: int) -> float:
        return error_ratio(self._differences(data, finest), self.model.error_ratio, pathwise=True)

    def plain_variance(self, data: Streams, index_set: IndexSet, estimate: float) -> float:
        return self.term(data, None, index_set[0]).variance

    def diagnostics(self, data: Streams, index_set: IndexSet) -> dict[int, str]:
        solved = [(n, level) for n in index_set for level in range(data[n].sampler.first, n + 1)]
        if near := [n for n, level in solved if self._near_infinity(data[n], level)]:
            return dict.fromkeys(near, "Infinite outputs lie so close to the quantile that the answer may be infinite.")
        if short := [n for n in index_set if data[n].summary.samples < self.fewest_samples(alone=n == index_set[0])]:
            return dict.fromkeys(short, "Too few samples lie in the tail to say how well it is known.")
        if self.model.dimension(index_set[0]) and not self.term(data, None, index_set[0]).variance:
            return {index_set[0]: "The samples near the quantile are all the same, so its error cannot be estimated."}
        return self._unmoved(data, index_set)


class QuantileEstimator(OrderStatisticEstimator):
    def conclusions(
        self, data: Streams, index_set: IndexSet, estimate: float, std_error: float, bias: float
    ) -> dict[str, Any]:
        reach = _Z_ONE_SIDED * std_error + bias
        return {"lower_bound": estimate - reach, "upper_bound": estimate + reach}


class ShortfallEstimator(OrderStatisticEstimator):
    def weightings(self, probability: float, count: int, alone: bool) -> tuple[Weighting, Weighting]:
        weighting = order.tail(probability, cast("ExpectedShortfall", self.problem.quantity).tail == "lower")
        return weighting, weighting

    def room_for_infinities(self) -> tuple[float, float]:
        outside = 1 - self.probabilities[0]
        return (0.0, outside) if cast("ExpectedShortfall", self.problem.quantity).tail == "lower" else (outside, 0.0)

    def fewest_samples(self, alone: bool) -> int:
        return math.ceil((100 if alone else 5) / self.probabilities[0])


class CdfEstimator(OrderStatisticEstimator):
    @cached_property
    def probabilities(self) -> list[float]:
        low, high = cast("Cdf", self.problem.quantity).between
        return [0.5, *np.linspace(low, 0.5, 19)[:-1].round(12), *np.linspace(0.5, high, 19)[1:].round(12)]

    def _table(self, data: Streams, name: str) -> Array:
        """(levels, probabilities)."""
        return np.array([[getattr(term, name) for term in self.terms(data, level)] for level in sorted(data)])

    def term(self, data: Streams, coarse: int | None, fine: int) -> Term:
        """The median's mean, with the errors of the least certain quantile and the largest correction of any."""
        terms, worst = self.terms(data, fine), int(self._table(data, "inflated_variance").sum(axis=0).argmax())
        largest = max(term.abs_mean_bound for term in terms)
        return replace(terms[worst], mean=terms[0].mean, abs_mean_bound=largest, largest=largest)

    def conclusions(
        self, data: Streams, index_set: IndexSet, estimate: float, std_error: float, bias: float
    ) -> dict[str, Any]:
        rising = np.argsort(self.probabilities)
        probability, values = np.array(self.probabilities)[rising], self._table(data, "mean").sum(axis=0)[rising]
        reach = _Z_BAND * np.sqrt(self._table(data, "estimator_variance").sum(axis=0))[rising] + bias
        # A telescoping sum need not rise. Sorting it, and its band, brings it no further from the true quantiles.
        low, values, high = np.sort([values - reach, values, values + reach])
        found: dict[str, Any] = {
            "cdf": {
                "probability": probability.tolist(),
                "value": values.tolist(),
                "low": low.tolist(),
                "high": high.tolist(),
            }
        }
        if cast("Cdf", self.problem.quantity).weibull:
            found |= _weibull(probability, values)
        return found


class MeanAndCdfEstimator(MeanEstimator):
    """A mean, whose samples also give the distribution function."""

    most_samples = _KEPT

    @cached_property
    def _curve(self) -> CdfEstimator:
        keys = cast("Curve", cast("Mean", self.problem.quantity).cdf).model_dump()
        return CdfEstimator(replace(self.problem, quantity=Cdf(**keys)), self.options, self.runner)

    def fewest_samples(self, alone: bool) -> int:
        return self._curve.fewest_samples(alone)

    def sampler(self, level: int, alone: bool) -> CoupledSampler:
        return self._curve.sampler(level, alone)

    def conclusions(
        self, data: Streams, index_set: IndexSet, estimate: float, std_error: float, bias: float
    ) -> dict[str, Any]:
        if any(data[level].summary.samples < self.fewest_samples(alone=level == index_set[0]) for level in index_set):
            return {}
        # The tails may have a bias where the mean has none. A single level has no corrections to show that.
        own = MultilevelEstimate(self._curve, data, index_set, "all-levels", bias if len(index_set) == 1 else None)
        return self._curve.conclusions(data, index_set, own.estimate, own.std_error, own.bias)


def _weibull(probability: Array, values: Array) -> dict[str, Any]:
    """By least squares on a Weibull plot."""
    if values[0] <= 0 or values[0] == values[-1]:
        return {"weibull": "not fitted: it needs outputs that are positive and vary"}
    slope, intercept = np.polyfit(np.log(-np.log1p(-probability)), np.log(values), 1)
    return {"weibull_shape": float(1 / slope), "weibull_scale": float(np.exp(intercept))}
