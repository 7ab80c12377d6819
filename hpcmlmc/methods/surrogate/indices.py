"""Sobol indices of a surrogate, corrected by its checking solves.

An error whose root mean square is ε times the output's deviation moves an index S by at most 2ε √(S(1 − S)) + ε², to
second order. The first term is the mean of the error times a known function, so checks estimate it without bias.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from hpcmlmc._types import Array, IntArray
from hpcmlmc.methods.sensitivity.design import REPLICATES, design_points, owners
from hpcmlmc.methods.sensitivity.indices import IndexSample, index_rows, sobol_indices
from hpcmlmc.methods.surrogate.assessment import SAMPLING_SHARE, Assessment, spreads_of
from hpcmlmc.methods.surrogate.goals import AverageGoal, Doubt, Errors, Sample
from hpcmlmc.runtime.target import Margin

# These are judgements.
_FIRST_ROWS, _MOST_POINTS = 256, 2**22  # of the pick-and-freeze design
_INNER = 64  # samples of a conditional mean, whose noise adds to the scatter of the checks but not to their mean
_AT_ONCE = 2**20  # normals


@dataclass(frozen=True)
class IndexGoal(AverageGoal):
    """The values are the largest total index, then each first-order index, and then each total one."""

    margins: Sequence[Margin]
    groups: Mapping[str, IntArray]

    def values(self, sample: Sample) -> Array:
        """Return NaN, since indices take a design of their own."""
        return np.array([math.nan])

    def influence(self, sample: Sample) -> Callable[[Array], Array]:
        deviation = sample.outputs.std() or 1.0
        return lambda outputs: (outputs - sample.warp.origin) / deviation

    def plain_variance(self, estimate: float, sample: Sample) -> float:
        return math.nan

    def governing(self, errors: Array) -> int:
        return int(errors.argmax())

    def interval(self, estimate: float, reach: float) -> tuple[float, float]:
        return max(estimate - reach, 0.0), min(estimate + reach, 1.0)

    def details(self, errors: Errors, sample: Sample, spreads: Array) -> dict[str, Any]:
        values, whole = errors.values[1:].reshape(2, -1), np.hypot(errors.std_errors, errors.mesh)[1:].reshape(2, -1)
        rows = index_rows(list(self.groups), values, whole)
        return {"leading_input": rows[int(values[1].argmax())]["input"], "indices": rows}


@dataclass(frozen=True)
class IndexAssessment(Assessment):
    """An assessment whose values come from a pick-and-freeze design on the surrogate."""

    shifts: Array | float = 0.0  # (2, groups): what the checks add to the indices
    shift_errors: Array | float = 0.0

    @cached_property
    def _owner(self) -> IntArray:
        return owners(list(cast("IndexGoal", self.goal).groups.values()))

    @property
    def _groups(self) -> int:
        return len(cast("IndexGoal", self.goal).groups)

    def _outputs_at(self, points: Array) -> Array:
        return self.sample.warp.inverse(self.responses.means(points)[0])

    def _design(self, first: int, stop: int) -> Array:
        """Predict some rows (n, groups + 2) of the design."""
        width, step = self._groups + 2, max(_AT_ONCE // len(self._owner), 1)
        pieces = ((start, min(start + step, stop * width)) for start in range(first * width, stop * width, step))
        points = (design_points(self.draws.seed, self.stream, *ends, self._owner, self._groups) for ends in pieces)
        return np.concatenate([self._outputs_at(each) for each in points]).reshape(-1, width)

    @cached_property
    def _first_rows(self) -> Array:
        return self._design(0, _FIRST_ROWS)

    @cached_property
    def _indices(self) -> IndexSample:
        return sobol_indices(self._first_rows, REPLICATES)

    @cached_property
    def _values(self) -> Array:
        return self._with_leader(self._indices.values + self.shifts)

    @staticmethod
    def _with_leader(indices: Array) -> Array:
        return np.append(np.clip(indices[1].max(), 0, 1), indices)

    def _changes(self, spreads: Array) -> Array:
        """Return the change (n,) of each output that these deviations make, over the output's own deviation."""
        influence, warp, means = self.goal.influence(self.sample), self.sample.warp, self.sample.means[0]
        assert influence
        return np.asarray(influence(warp.inverse(means + spreads[0])) - influence(warp.inverse(means - spreads[0]))) / 2

    def _bound(self, linear: float, whole: float) -> Array:
        """Bound each index's error (2, groups), from the ε of its first term and that of its second."""
        indices = np.clip(self._values[1:].reshape(2, -1), 0, 1)
        return np.asarray(2 * linear * np.sqrt(indices * (1 - indices)) + whole**2)

    @staticmethod
    def _for_all(errors: Array) -> Array:
        return np.append(errors.max(), errors)

    def error_of(self, spreads: Array | float) -> float:
        size = math.sqrt(np.mean(self._changes(np.broadcast_to(spreads, self.sample.means.shape)) ** 2))
        return size + size**2

    @cached_property
    def doubt(self) -> Doubt:
        linear, whole = (
            self._changes(spreads) ** 2
            for spreads in (spreads_of(self.prediction.deviations, self.steering, self.floor), self.spreads)
        )
        first = np.maximum(self._bound(math.sqrt(linear.mean()), 0.0), self.shift_errors)
        return Doubt(self._for_all(first + whole.mean()), whole, np.zeros(len(whole), dtype=int))

    @cached_property
    def _mesh_errors(self) -> Array:
        """The part of the mesh's error that only shifts or scales the output changes no index."""
        changes = self._changes(self.prediction.mesh_errors * np.sign(self.prediction.terms[-1]))
        outputs = self.sample.outputs - self.sample.outputs.mean()
        size = float((changes - outputs * (outputs @ changes) / (outputs @ outputs or 1.0)).std())
        return self._for_all(self._bound(size, size))

    def _influences(self, points: Array) -> Array:
        """Return the derivatives (n, 2, groups) of the indices by the output at some points."""
        inner, mean, variance = self.points[:_INNER], self.sample.outputs.mean(), self.sample.outputs.var() or 1.0
        is_own = (self._owner == np.arange(self._groups)[:, None])[:, None]
        found = []
        for point, output in zip(points, self._outputs_at(points), strict=True):
            mixed = np.array([np.where(is_own, point, inner), np.where(is_own, inner, point)])
            given, others = self._outputs_at(mixed.reshape(-1, len(point))).reshape(2, -1, _INNER).mean(axis=2)
            found.append(np.array([given - mean, output - others]) - self._indices.values * (output - mean))
        return np.asarray(2 * np.array(found) / variance)

    def corrected(self, points: Array, predicted: Array, solved: Array, weights: Array) -> Self:
        changes = (weights * (solved - predicted))[:, None, None] * self._influences(points)
        expected = math.sqrt(np.mean(self._changes(self.coarsest_spreads) ** 2))
        found = math.sqrt(np.mean(weights * (solved - predicted) ** 2)) / (self.sample.outputs.std() or 1.0)
        return replace(
            self,
            factors=np.append(max(found / expected, 1.0) if expected else 1.0, self.factors[1:]),
            averaged=len(points),
            shifts=changes.mean(axis=0),
            shift_errors=changes.std(axis=0, ddof=1) * math.sqrt(len(points) + 2) / len(points),
        )

    def errors(self, *, is_final: bool) -> Errors:
        rows = self._first_rows
        aim = SAMPLING_SHARE * max(self.tolerance, self.surrogate_error, self.mesh_error)
        while (
            (found := sobol_indices(rows, REPLICATES)).std_errors.max() > aim and is_final and rows.size < _MOST_POINTS
        ):
            rows = np.vstack([rows, self._design(len(rows), 2 * len(rows))])
        values = self._with_leader(found.values + self.shifts)
        return Errors(values, self._for_all(found.std_errors), self.doubt.errors, self._mesh_errors)
