"""Solves a surrogate's batches on the workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.normal_source import fingerprint
from hpcmlmc.methods.options import Problem
from hpcmlmc.methods.surrogate.solved import Batch, SolvedPoints
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.sampler import Rows, Runner, Sampler, Solve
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

    keep = 2**40
    summarised = 0

    @property
    def stream(self) -> str:
        return f"{self.name}-{fingerprint(self.points)}-{self.level}"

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
        values[:, : len(points)] = solve.outputs(self.level, points, indices[: len(points)], self.names)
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
        """Solve a batch on all its levels at once."""
        rows_of = {}
        for depth, level in enumerate(range(self.first_level, self.first_level + self.depths)):
            if len(rows := np.flatnonzero(batch.depths >= depth if batch.is_nested else batch.depths == depth)):
                points = _completed(self.problem, batch.points[rows], level)
                rows_of[ChosenSolves(self.name, level, points, self.names)] = rows
        summaries = self.runner.sample({sampler: len(rows) for sampler, rows in rows_of.items()})
        outputs = np.full((self.depths, len(self.names), len(batch.points)), np.nan)
        has_failed = np.zeros(len(batch.points), dtype=bool)
        for sampler, rows in rows_of.items():
            outputs[sampler.level - self.first_level][:, rows] = values = summaries[sampler].values[:, : len(rows)]
            has_failed[rows] |= np.isnan(values).any(axis=0)
        return SolvedPoints(batch.points, outputs, has_failed)
