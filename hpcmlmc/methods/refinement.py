"""The discretisation bias of a probability that was found on one level, from a few points on its limit state."""

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.errands import Errand, Points
from hpcmlmc.methods.limit_state import LimitState
from hpcmlmc.methods.options import Problem
from hpcmlmc.sampling.streams import normals
from hpcmlmc.stats.rates import UNKNOWN


def finer_margins(problem: Problem, state: LimitState, points: Array) -> Errand[Array]:
    """How much the margin at each point would change on an exact model, by Richardson extrapolation.

    It compares the level with the next, or the finest with the one before. Normals that only the finer has are drawn.
    """
    model = problem.model
    fine = min(state.level + 1, model.max_level)
    extra = normals(problem.seed, "finer", 0, len(points), model.dimension(fine))[:, points.shape[1] :]
    whole = np.hstack([points, extra])
    below, above = yield [Points(n, whole[:, : model.dimension(n)], state.call) for n in (fine - 1, fine)]
    ratio = model.error_ratio or UNKNOWN
    return state.sign * (above - below) * (ratio if fine > state.level else 1.0) / (ratio - 1)
