"""How many samples each term gets, and what the budget allows."""

import math
from collections.abc import Mapping

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.multilevel.terms import Term
from hpcmlmc.runtime.blocks import round_down, round_up

MOST_BIAS = 0.9
"""The share of the tolerance that the bias may take on the last level. With more, sampling could not make up for it."""

_OVERSHOOT = 1.02  # so that a round seldom falls just short, which would cost another barrier
_MOST_GROWTH = 1000


def optimal_samples(variance: Array, cost: Array, target: float) -> Array:
    """Samples per level that reach a sampling variance of `target` at least cost.

    Dodwell et al. (2021), eq. 14.
    """
    return np.asarray(np.sqrt(variance * cost).sum() * np.sqrt(variance / cost) / target)


def constrained_allocation(variance: Array, cost: Array, have: Array, target: float) -> Array:
    """`optimal_samples`, given that no level gets fewer than it has. What a full level saves goes to the others."""
    counts, free = have.astype(float), variance > 0
    while free.any():
        left = target - (variance[~free] / np.maximum(have[~free], 1)).sum()
        counts[free] = optimal_samples(variance[free], cost[free], max(left, 1e-9 * target))
        if not (full := free & (counts < have)).any():
            break
        counts[full], free = have[full], free & ~full
    return counts


def damped_sample_count(have: int, optimal: float, term: Term) -> int:
    """The next count on the way to `optimal`, which stops short of it by the uncertainty of the variance."""
    if optimal <= have:
        return have
    halfway = max(2 * have, (have * optimal) ** 0.5)
    confident = optimal * (1 - 2 * term.variance_cv) if term.is_well_known else 0.0
    count = _OVERSHOOT * optimal if term.variance_cv < 0.03 else min(_OVERSHOOT * optimal, max(halfway, confident))
    return math.ceil(min(count, _MOST_GROWTH * have))


def doublings(variance: Array, cost: Array, have: Array, target: float) -> Array:
    """Counts for Sobol points, which must be powers of two: double where it gains most (Giles and Waterhouse, 2009)."""
    counts, errors = have.astype(float), variance / have
    while errors.sum() > target:
        best = int(np.argmax(errors / (counts * cost)))
        counts[best] *= 2
        errors[best] *= 0.4  # between Monte Carlo's 1/2 and the 1/4 of a smooth integrand
        if counts[best] >= 8 * have[best] and counts[best] >= (have[best] ** 2 * variance[best] / target) ** (1 / 3):
            break
    return counts


def within_budget(
    have: Mapping[int, int], wanted: Mapping[int, int], budget: int, whole: bool, coarse: bool
) -> dict[int, int]:
    """`wanted`, with all increases cut in proportion to fit the budget. If `whole`, each is granted or not at all."""
    wanted = {level: round_up(count, coarse) for level, count in wanted.items()}
    extra = {level: count - have.get(level, 0) for level, count in wanted.items()}
    room = budget - sum(have.values())
    if sum(extra.values()) <= room:
        return dict(wanted)
    share = max(room, 0) / sum(extra.values())
    counts = {level: round_down(have.get(level, 0) + share * more, coarse) for level, more in extra.items()}
    return {level: 1 << count.bit_length() >> 1 for level, count in counts.items()} if whole else counts
