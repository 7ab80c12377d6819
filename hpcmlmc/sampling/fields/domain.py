"""Where a model wants its fields."""

import math
from dataclasses import dataclass

import numpy as np

from hpcmlmc._types import Array

CENTRES = (0.5,)
GAUSS_POINTS = (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3))


def tensor(axes: list[Array]) -> Array:
    """All combinations of coordinates, (points, directions), with the last direction running fastest."""
    return np.column_stack([grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")])


@dataclass(frozen=True, eq=False)
class Domain:
    """A box from the origin, with a grid whose cells halve on each level, or with one fixed set of points."""

    size: tuple[float, ...]
    cells: tuple[int, ...] = ()  # on level 0
    within: tuple[float, ...] = CENTRES  # a cell's points along each direction, as shares of it
    scattered: Array | None = None  # (points, directions), in place of the grid

    def axes(self, level: int) -> list[Array]:
        return [
            (np.arange(cells << level)[:, None] + np.array(self.within)).ravel() * (size / (cells << level))
            for size, cells in zip(self.size, self.cells, strict=True)
        ]

    def points(self, level: int) -> Array:
        return tensor(self.axes(level)) if self.scattered is None else self.scattered

    def shape(self, level: int) -> tuple[int, ...]:
        if self.scattered is not None:
            return (len(self.scattered),)
        return tuple((cells << level) * len(self.within) for cells in self.cells)
