"""The multilevel estimator of a distribution function, as many quantiles from the same samples."""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.curves import curve_details, probabilities_of
from hpcmlmc.methods.multilevel.estimate import MultilevelEstimate
from hpcmlmc.methods.multilevel.estimators.base import IndexSet, Streams
from hpcmlmc.methods.multilevel.estimators.mean import MeanEstimator
from hpcmlmc.methods.multilevel.estimators.quantile import MOST_KEPT, OrderStatisticEstimator
from hpcmlmc.methods.multilevel.terms import Term
from hpcmlmc.methods.quantities import Cdf, Curve, Mean
from hpcmlmc.methods.samplers import OutputSampler


class CdfEstimator(OrderStatisticEstimator):
    """Estimates a distribution function with a confidence band. Its estimate is the median."""

    @cached_property
    def probabilities(self) -> list[float]:
        return probabilities_of(cast("Cdf", self.problem.quantity))

    def _by_level(self, data: Streams, name: str) -> Array:
        """Collect one attribute of all terms, shaped (levels, probabilities)."""
        return np.array([[getattr(term, name) for term in self.terms(data, level)] for level in sorted(data)])

    def term(self, data: Streams, coarse: int | None, fine: int) -> Term:
        """Return the median's term, with the errors of the least certain quantile and the largest correction of any."""
        terms, worst = self.terms(data, fine), int(self._by_level(data, "inflated_variance").sum(axis=0).argmax())
        largest = max(term.abs_mean_bound for term in terms)
        return replace(terms[worst], mean=terms[0].mean, abs_mean_bound=largest, largest=largest)

    def conclusions(
        self, data: Streams, index_set: IndexSet, estimate: float, std_error: float, bias: float
    ) -> dict[str, Any]:
        errors = np.sqrt(self._by_level(data, "estimator_variance").sum(axis=0))
        return curve_details(cast("Cdf", self.problem.quantity), self._by_level(data, "mean").sum(axis=0), errors, bias)


class MeanAndCdfEstimator(MeanEstimator):
    """Estimates a mean, and gives the distribution function from the same samples."""

    most_samples = MOST_KEPT

    @cached_property
    def _curve(self) -> CdfEstimator:
        keys = cast("Curve", cast("Mean", self.problem.quantity).cdf).model_dump()
        return CdfEstimator(replace(self.problem, quantity=Cdf(**keys)), self.options, self.runner)

    def fewest_samples(self, alone: bool) -> int:
        return self._curve.fewest_samples(alone)

    def sampler(self, level: int, alone: bool) -> OutputSampler:
        return self._curve.sampler(level, alone)

    def conclusions(
        self, data: Streams, index_set: IndexSet, estimate: float, std_error: float, bias: float
    ) -> dict[str, Any]:
        if any(data[level].summary.samples < self.fewest_samples(alone=level == index_set[0]) for level in index_set):
            return {}
        # The tails may have a bias where the mean has none. A single level has no corrections to show that.
        own = MultilevelEstimate(self._curve, data, index_set, "all-levels", bias if len(index_set) == 1 else None)
        return self._curve.conclusions(data, index_set, own.estimate, own.std_error, own.bias)
