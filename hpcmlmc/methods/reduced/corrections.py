"""What full solves say of the step from a reduced model to the limit of the meshes, in the output's logarithm.

It is a telescoping sum, as in MLMC. But its terms are ratios of outputs, which vary far less than indicators of
failure do, so a handful of fine solves is enough. Each level solves the first of the points that the one below has.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.stats.extrapolation import MeshLimit, mesh_limit

# These are judgements.
_FEWEST_FOR_A_SLOPE = 8  # points. With fewer, a slope would add more noise than it removes
_FEWEST_FOR_A_SCATTER = 4  # points. With fewer, their own scatter says next to nothing


@dataclass(frozen=True)
class Step:
    """One term of the sum, as a straight line in the reduced model's logarithm, with the scatter around it."""

    centre: float  # the mean of the reduced model's logarithms at its points
    mean: float
    slope: float
    width: float  # the standard deviation of those logarithms, or infinity if there is no slope
    residuals: Array

    @classmethod
    def fitted(cls, reduced: Array, differences: Array) -> Self:
        """Fit the line to the `differences` at the first of the points, by least squares."""
        x = reduced[: len(differences)] - reduced[: len(differences)].mean()
        has_slope = len(x) >= _FEWEST_FOR_A_SLOPE and x.any()
        mean, slope = float(differences.mean()), float(x @ differences / (x @ x)) if has_slope else 0.0
        width = float(x.std()) if has_slope else math.inf
        return cls(float(reduced[: len(x)].mean()), mean, slope, width, differences - mean - slope * x)

    def at(self, logs: Array | float) -> Array:
        """Return the line's values."""
        return np.asarray(self.mean + self.slope * (logs - self.centre))

    @property
    def scatter(self) -> float:
        """The standard deviation around the line."""
        freedom = len(self.residuals) - (1 if self.width == math.inf else 2)
        return math.sqrt(self.residuals @ self.residuals / max(freedom, 1))

    def leverage(self, log: float) -> float:
        """Return the factor by which the line is less certain at `log` than at its centre."""
        return math.hypot(1.0, (log - self.centre) / self.width)


@dataclass(frozen=True)
class Corrections:
    """The reduced model's logarithms at some points, and those of full solves at the first of them, by level."""

    reduced: Array
    solved: Sequence[Array]  # from level `first` on
    first: int
    base: int  # the level of the reduced model
    r: float = 1.0

    @property
    def finest(self) -> int:
        """The finest level that has been solved."""
        return self.first + len(self.solved) - 1

    def _difference(self, level: int) -> Array:
        fine, coarse = self.solved[level - self.first], self.solved[level - self.first - 1]
        count = min(len(fine), len(coarse))
        return fine[:count] - coarse[:count]

    @cached_property
    def steps(self) -> list[Step]:
        """The step from the reduced model to its own level, and then those to each finer level."""
        own = self.solved[self.base - self.first]
        finer = map(self._difference, range(self.base + 1, self.finest + 1))
        return [Step.fitted(self.reduced, each) for each in (own - self.reduced[: len(own)], *finer)]

    @cached_property
    def scatters(self) -> Array:
        """Each step's scatter. A few points may agree by chance, so theirs is raised by its own uncertainty.

        It is also taken to fall from the step before by no more than 3, or by 2 where the points are very few.
        """
        scatters = [step.scatter for step in self.steps]
        for k, step in enumerate(self.steps[2:], 2):
            if (count := len(step.residuals)) < _FEWEST_FOR_A_SLOPE:
                fall = 2 if count < _FEWEST_FOR_A_SCATTER else 3
                scatters[k] = max(scatters[k] * math.sqrt(1 + 2 / max(count - 1, 1)), scatters[k - 1] / fall)
        return np.array(scatters)

    @cached_property
    def limit(self) -> MeshLimit:
        """The limit of the meshes. Levels below the reduced model's may lack a mode, and count only if they must."""
        lowest = max(self.first, min(self.base, self.finest - 2))
        return mesh_limit([self._difference(level) for level in range(lowest + 1, self.finest + 1)], self.r)

    def corrected(self, logs: Array) -> Array:
        """Correct logarithms of the reduced model to the limit of the meshes."""
        return np.asarray(logs + sum(step.at(logs) for step in self.steps) + self.limit.remainder)

    def uncorrected(self, log: float) -> float:
        """Return the logarithm of the reduced model that is corrected to this one."""
        zero, one = self.corrected(np.array([0.0, 1.0]))
        return float((log - zero) / (one - zero))

    def _scatters_to_limit(self) -> Array:
        scatters = self.scatters.copy()
        scatters[-1] *= self.limit.gain
        return scatters

    def unit_variances(self, log: float) -> Array:
        """Return the Vₖ for which the correction at `log` has a variance of at most Σ Vₖ/nₖ.

        The steps share their points, and are taken to be perfectly correlated, which is the worst case. With Sₖ the
        sum of the scatters from step k on, that gives Vₖ = Sₖ² − Sₖ₊₁².
        """
        errors = self._scatters_to_limit() * [step.leverage(log) for step in self.steps]
        return np.asarray(-np.diff(np.cumsum(errors[::-1])[::-1] ** 2, append=0.0))

    @property
    def counts(self) -> Array:
        """The points of each step."""
        return np.array([len(step.residuals) for step in self.steps], dtype=float)

    def residuals(self) -> tuple[Array, Array]:
        """Return the scatter of some points around the correction, as the reduced model's part and the meshes' part.

        The finer steps have too few points of their own, so they are taken to scatter as the first mesh step does.
        """
        own, scatters = self.steps[0].residuals, self._scatters_to_limit()
        if len(self.steps) == 1 or not self.scatters[1]:
            return own, np.zeros_like(own)
        mesh = self.steps[1].residuals * scatters[1:].sum() / self.scatters[1]
        return own[: len(mesh)] - own[: len(mesh)].mean(), mesh
