"""Regions of failure that the margin does not lead to, such as a mode that is measured in larger units than another.

Subset simulation climbs down the margin, and would pass them by.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from hpcmlmc._types import Array
from hpcmlmc.methods.errands import Errand
from hpcmlmc.methods.form.exploring import Plan, Survey
from hpcmlmc.methods.form.scouting import Scouts
from hpcmlmc.methods.form.search import Rules
from hpcmlmc.methods.limit_state import LimitState

_MOST_INPUTS = 1000  # above which gradients cost too much


@dataclass(frozen=True, eq=False)
class Guides:
    points: Array  # (k, d): their design points
    slope: float = 0.0  # the margin that a unit of distance from one counts for

    def rank(self, u: Array, margins: Array) -> Array:
        """The margin, made smaller on the way to each region. It keeps its sign, so the estimate stays unbiased."""
        if not len(self.points):
            return margins
        betas = np.linalg.norm(self.points, axis=1)
        distance = np.maximum(betas - u @ self.points.T / betas, 0.0).min(axis=1)
        return np.where(margins > 0, np.minimum(margins, self.slope * distance + 1e-3 * margins), margins)


def find_guides(
    state: LimitState, seed: int, origin: float, last: Array, weight: float, probability: float, known: list[Array]
) -> Errand[Guides]:
    """The design points whose half-spaces hold far more probability than a pilot has found in them.

    `last` are the samples of its last stage, each of this `weight`, and `origin` is the margin at the medians.
    """
    if not (origin > 0 and state.dimension <= _MOST_INPUTS and probability < 0.01):
        return Guides(last[:0])
    beta, state = float(-ndtri(max(probability, 1e-12))), state.calling(trial=True)
    scouts = Scouts(seed, 96, starts=4 if state.dimension < 10 else 2, only_failing=True)
    rules = Rules(iterations=int(np.clip(500 / state.dimension, 3, 12)))
    survey = Survey(state, Plan(rules, scouts, 0, 0))
    if starts := (yield from scouts.send(state, beta, known)):
        yield from survey.search_from(starts)
    missed = [
        found.point
        for found in survey.found
        if ndtr(-found.beta) > max(0.02 * probability, 4 * weight * (last @ found.alpha > found.beta).sum())
    ]
    return Guides(np.array(missed).reshape(-1, state.dimension), origin / beta)
