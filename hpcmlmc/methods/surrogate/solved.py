"""The solves that a surrogate learns from, and the batches in which more are asked for."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hpcmlmc._types import Array, BoolArray


@dataclass(frozen=True)
class SolvedPoints:
    """Points, each with its outputs on some levels. Depth 0 is the coarsest level that the surrogate uses."""

    points: Array  # (n, d) standard normals
    outputs: Array  # (depths, outputs, n), NaN where there is no solve, or the solve has failed
    has_failed: BoolArray  # (n,): whether the model failed there, on any level

    @classmethod
    def none(cls, inputs: int, depths: int, outputs: int) -> Self:
        """Start with no solves."""
        return cls(np.empty((0, inputs)), np.empty((depths, outputs, 0)), np.empty(0, dtype=bool))

    @classmethod
    def from_data(cls, data: dict[str, Any], inputs: int) -> Self:
        """Rebuild the solves from their fields as plain data."""
        points = np.array(data["points"], dtype=float).reshape(-1, inputs)
        return cls(points, np.array(data["outputs"], dtype=float), np.array(data["has_failed"], dtype=bool))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, chosen: Any) -> "SolvedPoints":
        return SolvedPoints(self.points[chosen], self.outputs[:, :, chosen], self.has_failed[chosen])

    def __add__(self, other: "SolvedPoints") -> "SolvedPoints":
        outputs = np.concatenate([self.outputs, other.outputs], axis=2)
        return SolvedPoints(
            np.vstack([self.points, other.points]), outputs, np.append(self.has_failed, other.has_failed)
        )

    @property
    def inputs(self) -> int:
        """The normals of a point."""
        return int(self.points.shape[1])

    @property
    def is_solved(self) -> BoolArray:
        """Whether each point has outputs at each depth, (depths, n)."""
        return np.asarray(~np.isnan(self.outputs).any(axis=1))

    @property
    def solver_outcomes(self) -> Array:
        """An output (1, n) that is −1 where the model has failed and 1 elsewhere."""
        return np.where(self.has_failed, -1.0, 1.0)[None]


@dataclass(frozen=True)
class Batch:
    """Points to solve, each on all levels down to its depth."""

    points: Array  # (n, d)
    depths: Any  # (n,) whole numbers
    is_nested: bool = True  # or else each point is solved at its own depth alone

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        """Rebuild a batch from its fields as plain data."""
        return cls(np.array(data["points"]), np.array(data["depths"]))

    @classmethod
    def coarse(cls, points: Array) -> Self:
        """Ask for points on the coarsest level alone."""
        return cls(points, np.zeros(len(points), dtype=int))

    @property
    def solves(self) -> int:
        """The calls of the model that it takes."""
        return int((self.depths + 1).sum())

    def within(self, solves: float) -> "Batch":
        """Return as many of its first points as these solves pay for."""
        count = int((np.cumsum(self.depths + 1) <= solves).sum())
        return Batch(self.points[:count], self.depths[:count])
