"""Solves a surrogate's batches on the workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.normal_source import fingerprint
from hpcmlmc.methods.options import Problem
from hpcmlmc.methods.surrogate.solved import Batch, SolvedPoints
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.sampler import Call, Rows, Runner, Sampler, Solve
from hpcmlmc.runtime.solves.batch import Digests, digests_of
from hpcmlmc.runtime.target import Target
from hpcmlmc.sampling import streams

STREAMS = "surrogate-"
"""How the name of each of a surrogate's streams starts."""


@dataclass(frozen=True, eq=False)
class ChosenSolves(Sampler):
    """Solves given points on one level. Any samples after them hold nothing."""

    name: str
    level: int
    points: Array
    names: Sequence[str | None]  # of the outputs
    is_trial: bool

    keep = 2**40
    summarised = 0

    @property
    def stream(self) -> str:
        return f"{self.name}-{'far-' if self.is_trial else ''}{fingerprint(self.points)}-{self.level}"

    @property
    def key(self) -> str:
        return self.stream

    @property
    def chooses_points(self) -> bool:
        return True

    def chosen_digests(self, model: Model) -> Digests:
        return digests_of(self.level, self.points)

    def block_levels(self, model: Model) -> list[int]:
        return [self.level]

    def expected_solves(self, model: Model, start: int, stop: int) -> Mapping[int, float]:
        return {self.level: len(self.points[start:stop])}

    def normals(self, model: Model, start: int, stop: int, target: Target | None = None) -> Array:
        if stop > len(self.points):
            raise IndexError(start)
        return self.points[start:stop]

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        indices, points = np.arange(start, stop), self.points[start:stop]
        values = np.full((len(self.names), stop - start), np.nan)
        values[:, : len(points)] = solve.outputs(
            self.level, points, indices[: len(points)], self.names, Call(trial=self.is_trial)
        )
        return Rows(indices, values)


def _completed(problem: Problem, points: Array, level: int) -> Array:
    """Add the normals that a finer level takes besides. They are random, so their effect shows as noise."""
    if not (more := problem.model.dimension(level) - points.shape[1]):
        return points
    most = problem.model.dimension(problem.model.max_level) - points.shape[1]
    drawn = [streams.normals(problem.seed, f"finer-{fingerprint(point)}", 0, 1, most)[0, :more] for point in points]
    return np.hstack([points, drawn])


@dataclass(frozen=True)
class BatchSolver:
    """Solves batches for the outputs with these `names`, on up to `depths` levels from `first_level`."""

    problem: Problem
    runner: Runner
    name: str
    names: Sequence[str | None]
    first_level: int
    depths: int

    @property
    def inputs(self) -> int:
        """The normals of a point."""
        return self.problem.model.dimension(self.first_level)

    def __call__(self, batch: Batch) -> SolvedPoints:
        """Solve a batch on all its levels at once.

        A far point is no plausible input, so a solver error there is passed over, unless such errors count as failures.
        """
        is_trial, rows_of = batch.is_far & (self.problem.failures.policy != "count"), {}
        for depth in range(self.depths):
            is_wanted = batch.depths >= depth if batch.is_nested else batch.depths == depth
            for trial in (False, True):
                if len(rows := np.flatnonzero(is_wanted & (is_trial == trial))):
                    points = _completed(self.problem, batch.points[rows], level := self.first_level + depth)
                    rows_of[ChosenSolves(self.name, level, points, self.names, trial)] = rows
        summaries = self.runner.sample({sampler: len(rows) for sampler, rows in rows_of.items()})
        outputs = np.full((self.depths, len(self.names), len(batch.points)), np.nan)
        has_failed = np.zeros(len(batch.points), dtype=bool)
        for sampler, rows in rows_of.items():
            outputs[sampler.level - self.first_level][:, rows] = values = summaries[sampler].values[:, : len(rows)]
            has_failed[rows] |= np.isnan(values).any(axis=0)
        return SolvedPoints(batch.points, outputs, has_failed)
