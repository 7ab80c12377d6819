"""Weighted sums of order statistics, with their errors: quantiles and tail means."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc

from hpcmlmc._types import Array, IntArray

Weighting = Callable[[Array], Array]
"""How much weight lies on the ranks below each share of the samples: it rises from 0 at 0 to 1 at 1."""


def around(probability: float, size: float) -> Weighting:
    """Harrell and Davis' weights for a quantile, which spread as its rank does among `size` samples."""
    reach = 12 * math.sqrt(probability * (1 - probability) / size) + 30 / size

    def weighting(shares: Array) -> Array:
        below, near = 1.0 * (shares > probability), np.abs(shares - probability) < reach
        below[near] = betainc(probability * (size + 1), (1 - probability) * (size + 1), shares[near])
        return below

    return weighting


def tail(probability: float, lower: bool) -> Weighting:
    return lambda shares: np.clip((shares if lower else shares - 1 + probability) / probability, 0, 1)


@dataclass(frozen=True)
class Ranked:
    """Sorted samples. An infinite one keeps its rank but takes the nearest finite value, so it must get no weight."""

    ordered: Array
    ranks: IntArray

    @classmethod
    def of(cls, values: Array) -> "Ranked":
        order = np.argsort(values, kind="stable")
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        ordered = values[order]
        finite = ordered[np.isfinite(ordered)]
        low, high = finite[[0, -1]] if len(finite) else (0.0, 0.0)
        return cls(ordered.clip(low, high), ranks)

    def value(self, weighting: Weighting) -> float:
        n = len(self.ordered)
        middle = self.ordered[n // 2]
        return float(middle + np.sum(np.diff(weighting(np.arange(n + 1) / n)) * (self.ordered - middle)))

    def influence(self, weighting: Weighting) -> Array:
        """Each sample's jackknife value. The statistic's variance is that of their mean."""
        n = len(self.ordered)
        weights = np.diff(weighting(np.arange(n) / (n - 1)))
        values = (n - 1) * np.concatenate([[0.0], np.cumsum(weights * np.diff(self.ordered))])
        return np.asarray((values - values.mean())[self.ranks])
