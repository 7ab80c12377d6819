"""How many points each kind of batch has, and how many of them go to finer levels. All the numbers are judgements."""

import math
from typing import Any

import numpy as np

from hpcmlmc.methods.surrogate.notes import Brief

USUAL_SOLVES = 1000
"""The budget of a study that sets none."""
MOST_SOLVES = 4000
"""Of any run. A fit then takes seconds, and 128 MB for each output."""
FEWEST_POINTS = 3
"""On a level, for a fit."""
FIRST_DEPTHS = 3
"""The levels that a run uses at least, if the model has them, since two corrections are the fewest that give a rate."""
FINER_CHECKS, FINER_FAR = (4, 2), (8, 2)
"""Of the checks and of the far points: how many go past the coarsest level, and how many of those to the finest."""
GROWTH = 8
"""A batch of learning is at least this fraction of the solves so far, which bounds the number of fits."""
NEGLIGIBLE = 1e-14
"""An error of a probability that is not worth a solve."""

FEWEST_CHECKS = 8
"""That a run plans for, however small its budget."""

_CHECKS = 16
_FAR_POINTS = 24, 48, 56  # for one input, two, and more
_FEWEST_FAR_POINTS = 16
_FIRST_CORRECTIONS = 6
_BUDGET_SHARE = 4  # no batch is filled up to more than this fraction of the budget


def in_batches(brief: Brief, points: int) -> int:
    """Round a number of points up to whole batches, as far as the budget can spare that."""
    return max(points, min(math.ceil(points / brief.batch) * brief.batch, brief.budget // _BUDGET_SHARE))


def first_points(inputs: int) -> int:
    """Return the size of the first design, which is enough for a plane and some doubt of it."""
    return min(max(2 * inputs + 4, 8), inputs + 12)


def far_points(brief: Brief, inputs: int) -> int:
    """Return the points of a search for unseen regions. A small budget gets fewer, and so does any other quantity."""
    wanted = _FAR_POINTS[min(inputs, len(_FAR_POINTS)) - 1]
    return max(min(wanted if brief.goal.is_rare else _FAR_POINTS[0], brief.budget // 3), _FEWEST_FAR_POINTS)


def fewest_solves(inputs: int) -> int:
    """Return the budget below which no answer can be had and checked."""
    return first_points(inputs) + FEWEST_CHECKS


def checks(brief: Brief, averaged_points: int, left: int) -> int:
    """Return the points of a check. Those that correct an average are 32, or half as many as were fitted."""
    usual = in_batches(brief, min(_CHECKS, max(brief.budget // 6, FEWEST_CHECKS)))
    averaging = min(max(averaged_points // 2, 2 * _CHECKS), brief.budget // 3) if averaged_points else 0
    return max(min(max(usual, averaging), left), 1)


def depths_of(points: int, depths: int, finer: tuple[int, int]) -> Any:
    """Return the depth of each of a batch's points, the finest first."""
    place = np.arange(points)
    return np.where(place < finer[1], depths - 1, np.where(place < finer[0], max(depths - 2, min(depths - 1, 1)), 0))


def depths_missing(brief: Brief, counts: Any) -> Any:
    """Return the depths of the points that would give each level its least, from the solves that it has."""
    depths: list[int] = []
    first = min(_FIRST_CORRECTIONS, max(brief.budget // _CHECKS, FEWEST_POINTS))
    for depth in range(len(counts) - 1, 0, -1):
        depths += [depth] * ((first if depth == 1 else FEWEST_POINTS) - counts[depth] - len(depths))
    return np.array(depths, dtype=int)


def usual_solves(inputs: int, depths: int) -> list[int]:
    """Return roughly the solves on each level that a smooth output takes, at the usual tolerance."""
    return [80 + 3 * inputs, 30, 10, 5][:depths]
