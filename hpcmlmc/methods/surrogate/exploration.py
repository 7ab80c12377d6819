"""Solves that do not trust the surrogate: the first design, and the search for regions that it has not seen."""

import math

import numpy as np
from scipy.special import ndtri

from hpcmlmc._types import Array
from hpcmlmc.methods.surrogate.goals import FailureGoal
from hpcmlmc.methods.surrogate.responses import ResponseSet
from hpcmlmc.methods.surrogate.solved import SolvedPoints

FIRST_RADIUS = 3.0
"""The standard deviations that no input of the first design exceeds."""

# These are judgements.
_FIRST_SCALE = 1.5  # of the first design's normals
_WIDTH = 1.7  # the radius over the deviation of a far point along any direction: one in 14 lies beyond a plane there
_SHELLS = 1.0, 0.8, 0.0, 1.0, 0.6, 0.0, 1.0, 0.8, 0.0, 0.9, 0.45, 0.0  # of the radius, or zero for a plain sample
_CHOICES = 6  # for each point, of which the furthest from all others is taken
_STEP = 0.3  # standard deviations, of a difference quotient. It is long, so that noise does not decide it
_SURPRISE = 2.0  # predicted deviations
_DROP = 0.2  # of a predicted margin, that a solve must lack to be worth a search
_MATERIAL = 0.1  # the same, in the warped output, whose solves are within about 1 of the threshold
_PAST = 1.2  # times the step to the plane, so that it ends inside a curved region


def _spread_out(candidates: Array, others: Array) -> Array:
    """Take, from each group of candidates (n, choices, d) in turn, the one that is furthest from all points so far."""
    count = len(candidates)
    for group in candidates:
        distances = ((group[:, None] - others[-512:]) ** 2).sum(axis=2).min(axis=1, initial=np.inf)
        others = np.vstack([others, group[distances.argmax()]])
    return others[len(others) - count :]


def first_design(count: int, known: Array, random: np.random.Generator) -> Array:
    """Spread points over the bulk of the inputs and somewhat beyond it, from the medians on."""
    inputs = known.shape[1]
    candidates = np.clip(_FIRST_SCALE * random.standard_normal((count, _CHOICES, inputs)), -FIRST_RADIUS, FIRST_RADIUS)
    if not len(known):
        candidates[0] = 0.0
    return _spread_out(candidates, known)


def _latin_hypercube(count: int, inputs: int, random: np.random.Generator) -> Array:
    """Draw standard normals of which each input has one in each of `count` equally likely ranges."""
    ranges = random.random((count, inputs)).argsort(axis=0)
    return np.asarray(ndtri((ranges + random.uniform(0.25, 0.75, ranges.shape)) / count))


def far_points(count: int, radius: float, known: Array, random: np.random.Generator) -> Array:
    """Return points of which a fair share would lie in any half-space that begins within the radius.

    That holds for any number of inputs, because the points lie further out where there are more. No one input goes
    beyond the radius. Every third point is from the bulk, where even a narrow region has much probability.
    """
    inputs = known.shape[1]
    directions, shells = random.standard_normal((count, _CHOICES, inputs)), np.resize(_SHELLS, count)
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    candidates = directions * shells[:, None, None] * radius * max(math.sqrt(inputs) / _WIDTH, 1.0)
    candidates[shells == 0] = _latin_hypercube(np.count_nonzero(shells == 0), inputs, random)[:, None]
    return _spread_out(np.clip(candidates, -radius, radius), known)


def unexplained(
    goal: FailureGoal, responses: ResponseSet, solved: SolvedPoints, rows: list[int]
) -> tuple[int, int] | None:
    """Find the solve among these that most looks like another way to fail, and the response that shows it.

    All the other solves predict a safe margin there, and it has much less than that. In many inputs, a fit to that
    one solve cannot tell how near to the medians its region comes.
    """
    is_solved, count = solved.is_solved[0], len(goal.margins)
    if not (rows := [row for row in rows if is_solved[row]]):
        return None
    places, margins = (np.cumsum(is_solved) - 1)[rows], responses.means(solved.points[rows])[:count]
    residuals, deviations = np.array([each.processes[0].left_out for each in responses.each[:count]]).swapaxes(0, 1)
    residuals, deviations = residuals[:, places], deviations[:, places]
    expected, deciding = goal.joined(margins - residuals), goal.deciding(margins)
    scores = (residuals / np.maximum(deviations, 1e-150))[deciding, np.arange(len(rows))]
    scores[residuals[deciding, np.arange(len(rows))] > -_MATERIAL] = 0.0
    scores[(expected <= 0) | (goal.joined(margins) > (1 - _DROP) * expected)] = 0.0
    return (rows[worst], int(deciding[worst])) if scores[worst := int(scores.argmin())] < -_SURPRISE else None


def stencil(point: Array) -> Array:
    """Return a point's neighbours towards the medians, one along each input."""
    return np.asarray(point - _STEP * np.diag(np.where(point < 0, -1.0, 1.0)))


def descents(point: Array, margin: float, neighbours: Array) -> Array:
    """Return two failures of the plane through a point's margin and those of its `stencil`, if it has any.

    One is the likeliest, and the other is the nearest to the point, which suits a small region better.
    """
    gradient = np.nan_to_num((neighbours - margin) / np.diag(stencil(point) - point), posinf=0.0, neginf=0.0)
    if not (size := gradient @ gradient):
        return point[None][:0]
    likeliest, nearest = (gradient @ point - margin) / size * gradient, point - _PAST * margin / size * gradient
    return np.array([likeliest, nearest] if margin > 0 else [likeliest])
