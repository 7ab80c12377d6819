"""The surrogate of one output: Kriging of the coarsest level, and of the correction from each level to the next.

Each correction is a multiple of the term before it, and a Gaussian process for the rest (Kennedy and O'Hagan, 2000).
So every level, and the limit of the meshes, is a weighted sum of independent processes.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.surrogate.kriging import Kriging, tune, tuned_rows
from hpcmlmc.methods.surrogate.scales import Coordinates, Warp, has_physical_coordinates, warps_for
from hpcmlmc.sampling.inputs import Inputs

# These are judgements.
_RECHOOSE = 1.6  # the growth of the solves after which the scales are chosen again
_RETUNE = 1.08  # the same, for the hyperparameters
_NOISY = 1e-2  # of the outputs' variance, from which one search for the hyperparameters starts
_RIDGE = 0.25  # which keeps points that all lie near the threshold from giving a correction a slope


@dataclass(frozen=True)
class Tuning:
    """The choices behind a response, which are costly to make, and change little with a few more solves."""

    is_physical: bool
    warp: Warp
    chosen_at: int  # the number of solves
    thetas: list[list[float]]  # by depth, the logarithms of the hyperparameters
    tuned_at: list[int]

    def to_data(self) -> dict[str, Any]:
        """Return it as plain data."""
        return asdict(self)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        """Undo `to_data`."""
        return cls(data["is_physical"], Warp(**data["warp"]), data["chosen_at"], data["thetas"], data["tuned_at"])


def _finite(outputs: Array, threshold: float | None) -> Array:
    """Put a value as far out as any other in place of each infinity, on the same side of the threshold."""
    known = np.append(outputs[np.isfinite(outputs)], [] if threshold is None else threshold)
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    step = (high - low) / 2 or 1.0
    return np.nan_to_num(
        outputs, nan=np.nan, neginf=low - step * (low == threshold), posinf=high + step * (high == threshold)
    )


def _choose(
    points: Array, outputs: Array, inputs: Inputs | None, threshold: float | None, sign: float, before: Tuning | None
) -> Tuning:
    """Choose the scales under which the coarsest level's outputs are likeliest: first the warp, then the inputs'."""
    is_solved = ~np.isnan(outputs[0])
    points, coarse = points[is_solved], outputs[0, is_solved]

    def tried(is_physical: bool, warp: Warp) -> tuple[float, Tuning]:
        x = Coordinates(inputs if is_physical else None)(points)
        fits = [tune(x, warp(coarse), 0 * coarse, None)]
        if before and (before.is_physical, before.warp.kind) == (is_physical, warp.kind):
            fits += [tune(x, warp(coarse), 0 * coarse, np.array(before.thetas[0]), noise) for noise in (None, _NOISY)]
        theta, density = max(fits, key=lambda fit: fit[1])
        jacobian = float(np.log(warp.slopes(coarse[tuned_rows(*x.shape)])).sum())
        return density + jacobian, Tuning(is_physical, warp, len(coarse), [theta.tolist()], [len(coarse)])

    warps = [warp for warp in warps_for(coarse, threshold, sign) if warp.suits(outputs)]
    kinds = [True, False] if has_physical_coordinates(inputs) else [False]
    return max((tried(is_physical, warp) for is_physical in kinds for warp in warps), key=lambda pair: pair[0])[1]


def _multiple(before: Array, correction: Array, depth: int) -> float:
    """Fit the multiple of the term before that a correction is. Of the output itself it may differ by a constant."""
    if depth > 1:
        return float(np.clip(before @ correction / (before @ before), -1, 1)) if before.any() else 0.0
    before = before - before.mean()
    return float(np.clip(before @ correction / (before @ before + _RIDGE), -0.5, 0.5))


@dataclass(frozen=True)
class Response:
    """The warped output on each level, as a function of the standard normals."""

    tuning: Tuning
    coordinates: Coordinates
    processes: list[Kriging]
    multiples: list[float]  # of each term, in the next
    cautions: list[float]  # factors on each process's deviations

    @classmethod
    def fitted(
        cls,
        points: Array,
        outputs: Array,
        inputs: Inputs | None,
        threshold: float | None,
        sign: float,
        before: Tuning | None,
    ) -> Self:
        """Fit the outputs (depths, n), which are NaN where there is no solve, from the tuning of an earlier fit."""
        outputs, counts = _finite(outputs, threshold), (~np.isnan(outputs)).sum(axis=1)
        tuning = before
        if tuning is None or counts[0] >= _RECHOOSE * tuning.chosen_at or not tuning.warp.suits(outputs):
            tuning = _choose(points, outputs, inputs, threshold, sign, before)
        coordinates = Coordinates(inputs if tuning.is_physical else None)
        x, values = coordinates(points), tuning.warp(outputs)
        thetas, tuned_at, processes, multiples, cautions = [], [], [], [], []
        # Where a point lacks a coarser solve, the prediction stands in for it, with its variance.
        level, term, variances = (np.zeros(len(points)) for _ in range(3))
        for depth, count in enumerate(counts.tolist()):
            rows = ~np.isnan(values[depth])
            own = values[depth] - level
            multiple = _multiple(term[rows], own[rows], depth) if depth else 0.0
            data = x[rows], (own - multiple * term)[rows], variances[rows]
            theta, at = (
                (np.array(tuning.thetas[depth]), tuning.tuned_at[depth]) if depth < len(tuning.thetas) else (None, 0)
            )
            if theta is None or count >= _RETUNE * at:
                theta, at = tune(*data, theta)[0], count
            processes.append(process := Kriging.fitted(*data, theta))
            thetas.append(theta.tolist())
            tuned_at.append(at)
            multiples.append(multiple)
            cautions.append(_caution(count) if depth else 1.0)
            variances = np.where(rows, 0.0, variances)
            if not rows.all() and depth + 1 < len(counts):
                mean, deviation = process.mean_and_deviation(x[~rows])
                own[~rows], variances[~rows] = multiple * term[~rows] + mean, variances[~rows] + deviation**2
            level, term = level + own, own
        tuning = Tuning(tuning.is_physical, tuning.warp, tuning.chosen_at, thetas, tuned_at)
        return cls(tuning, coordinates, processes, multiples[1:], cautions)

    def gains(self, beyond: float) -> Array:
        """Return the weight of each process in the finest level plus `beyond` times its correction."""
        gains = [1 + beyond]
        for multiple in self.multiples[::-1]:
            gains.append(1 + multiple * gains[-1])
        return np.array(gains[::-1])

    def _terms(self, means: list[Array]) -> Array:
        for depth, multiple in enumerate(self.multiples, 1):
            means[depth] = means[depth] + multiple * means[depth - 1]
        return np.array(means)

    def terms(self, points: Array) -> Array:
        """Predict the coarsest level and each correction, (depths, n)."""
        x = self.coordinates(points)
        return self._terms([process.mean(x) for process in self.processes])

    def terms_and_deviations(self, points: Array) -> tuple[Array, Array]:
        """Return the `terms`, and the deviations (depths, n) of the processes."""
        x = self.coordinates(points)
        means, deviations = zip(*(process.mean_and_deviation(x) for process in self.processes), strict=True)
        return self._terms(list(means)), np.array(self.cautions)[:, None] * deviations

    def residuals(self, points: Array, outputs: Array) -> Array:
        """Return the error (depths, n) of each process at some solves, or NaN where they do not show it."""
        warp, terms = self.tuning.warp, self.terms(points)
        outputs = _finite(np.hstack([outputs, warp.inverse(np.cumsum(terms, axis=0))]), warp.origin)[:, : len(points)]
        if warp.kind == "log":
            outputs = np.maximum(outputs, math.ulp(warp.origin))
        errors = np.diff(warp(outputs), axis=0, prepend=0.0) - terms
        return np.vstack([errors[:1], errors[1:] - np.array(self.multiples)[:, None] * errors[:-1]])


def _caution(count: int) -> float:
    """Widen the deviations of a correction to those of Student's t, since its few solves say little of their size."""
    return math.sqrt((count + 1) / max(count - 2.5, 0.5))
