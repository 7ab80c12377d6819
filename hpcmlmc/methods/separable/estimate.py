"""A separable estimate as it stands: its errors, and the sizes that would make them smaller."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from hpcmlmc._pictures import Bars, Chart, Picture, Series
from hpcmlmc._types import Array
from hpcmlmc.methods.one_level import reaches
from hpcmlmc.methods.separable.samplers import comparing_seconds
from hpcmlmc.models.split import Split
from hpcmlmc.stats.pairs import Pairs

Sizes = tuple[int, int]
"""N responses and M capacities."""

SIDES = "responses", "capacities"
_SAMPLES_A_KURTOSIS = 10
_NEGLIGIBLE = 0.02  # share of the variance


@dataclass(frozen=True)
class Crossing:
    pairs: Pairs
    sizes: Sizes  # as drawn, with those that were skipped
    split: Split
    solve_seconds: float
    random_responses: bool = True

    @property
    def is_blind(self) -> bool:
        return self.pairs.mean in (0.0, 1.0)

    @property
    def independent(self) -> int:
        """The most pairs that share nothing random."""
        return min(self.pairs.shape) if self.random_responses else self.pairs.shape[1]

    @property
    def std_error(self) -> float:
        return 1 / self.independent if self.is_blind else math.sqrt(self.pairs.variance)

    @property
    def variance_cvs(self) -> list[float]:
        """The relative error of each side's part of the variance."""
        return [self.pairs.rows.variance_cv, self.pairs.columns.variance_cv]

    @property
    def variance_cv(self) -> float:
        parts = np.array(self.pairs.parts)
        return float(np.linalg.norm(parts * self.variance_cvs) / parts.sum()) if parts.any() else 1.0

    def safe_variance(self, n: Any, m: Any) -> Any:
        """That other sizes would give, with a margin for what is not known of it."""
        (a, b, e), variance_cvs = self.pairs.components, self.variance_cvs
        n, m = (size * found / drawn for size, found, drawn in zip((n, m), self.pairs.shape, self.sizes, strict=True))
        return a * (1 + variance_cvs[0]) / n + b * (1 + variance_cvs[1]) / m + e / (n * m)

    def interval(self) -> tuple[float, float]:
        """In the log of the odds, and longer towards even odds: too few rare outcomes give too small an error too."""
        p = self.pairs.mean
        if self.is_blind:
            return max(p - 3 / self.independent, 0.0), min(p + 3 / self.independent, 1.0)
        low, high = reaches(self.variance_cv)[:: 1 if p < 0.5 else -1] * self.std_error / (p * (1 - p))
        return float(expit(logit(p) - low)), float(expit(logit(p) + high))

    def diagnostics(self, tolerance: float) -> dict[int, str]:
        """The sides whose error cannot be believed yet, and why."""
        found, outcome = {}, "Every pair has" if self.pairs.mean else "No pair has"
        for i, (side, part) in enumerate(zip((self.pairs.rows, self.pairs.columns), self.pairs.parts, strict=True)):
            if side.count * tolerance >= 3 or not (i or self.random_responses):  # what it has missed is too rare
                continue
            if self.is_blind:
                found[i] = f"{outcome} failed, among {self.pairs.shape[0]:,} by {self.pairs.shape[1]:,}."
            elif not side.variance:
                found[i] = f"All {SIDES[i]} failed equally often, so a rare one that differs may have been missed."
            elif part > _NEGLIGIBLE * self.pairs.variance and side.count < _SAMPLES_A_KURTOSIS * side.kurtosis:
                found[i] = f"A few {SIDES[i]} make most of their side's error, which may well be larger than stated."
        return found

    def seconds_to(self, n: Any, m: Any) -> Any:
        """The cost of going on to these sizes. New responses mean that every comparison is made again."""
        have, had = self.sizes
        return (n - have) * self.solve_seconds + comparing_seconds(self.split, n, np.where(n == have, m - had, m))

    def cheapest(self, target: float, least: Sizes, most: Sizes, budget: float) -> Sizes | None:
        """The sizes that reach a variance at least cost, or else come near the best that the limits allow."""
        n, m = np.meshgrid(*map(_steps, least, most), indexing="ij", sparse=True)
        variance = np.where(n + m <= budget, self.safe_variance(n, m), np.inf)
        if np.isinf(best := variance.min()):
            return None
        enough = variance <= (target if best <= target else 1.05 * best)
        i, j = np.unravel_index(np.where(enough, self.seconds_to(n, m), np.inf).argmin(), variance.shape)
        return int(n[i, 0]), int(m[0, j])

    def plain_seconds(self, variance: float) -> float:
        """That plain Monte Carlo would take for this variance."""
        p = self.pairs.mean
        return p * (1 - p) / variance * (self.solve_seconds + self.split.capacity_seconds)

    def pictures(self) -> list[Picture]:
        if self.is_blind:
            return []
        (n, m), p, (a, b, e) = self.pairs.shape, self.pairs.mean, self.pairs.components
        counts = np.geomspace(min(n, m / 10), 30 * m, 60)
        curves = [
            Series("Separable", counts, np.sqrt(a / n + (b + e / n) / counts)),
            Series("Plain Monte Carlo", counts[[0, -1]], [math.sqrt(p * (1 - p) / n)] * 2, "dashed"),
            Series("This run", [m], [self.std_error], "marks"),
        ]
        variances = zip(("Responses", "Capacities", "Both"), (*self.pairs.parts, self.pairs.variance), strict=True)
        panels: list[Any] = [
            Bars(
                "The error by side", "Standard error (% of the estimate)", {k: 100 * v**0.5 / p for k, v in variances}
            ),
            Chart(f"With these {n:,} responses", "Capacities", "Standard error", curves, "xy"),
        ]
        caption = "The sides' errors add in squares. Where the curve levels off, only more responses can lower it."
        return [Picture("separable", caption, panels)]


def _steps(least: int, most: int) -> Array:
    return np.asarray(np.unique(np.geomspace(least, most, 2 + int(40 * math.log(most / least))).round()))
