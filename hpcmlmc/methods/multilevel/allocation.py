"""How many samples each term gets, and what the budget allows."""

import math
from collections.abc import Mapping

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.multilevel.terms import Term
from hpcmlmc.runtime.blocks import round_down, round_up
from hpcmlmc.stats.normal import NOISE

OVERSHOOT = 1.02  # a judgement, so that a round seldom falls just short, which would cost another barrier
_SETTLED = 0.03  # a judgement: a variance with a relative error about as small as the overshoot needs no damping
_MOST_GROWTH = 1000  # a judgement: the most that one round may multiply a stream by, in case its variance is wrong
_LEAST_SHARE = 1e-9  # of the target, which only keeps the allocation finite when the full levels use it all
_SOBOL_STEP = 8  # a judgement: the growth that any round may give a stream of Sobol points

MOST_BIAS = 0.9
"""The share of the tolerance that the bias may take on the last level. A judgement: it costs 2.6 times the samples."""

SOBOL_GAIN = 0.4
"""What doubling Sobol points leaves of a mean's variance. A judgement, between Monte Carlo's 1/2 and the ideal 1/4."""


def optimal_samples(variance: Array, cost: Array, target: float) -> Array:
    """Return the samples per level that reach a sampling variance of `target` at least cost.

    Dodwell et al. (2021), eq. 14.
    """
    return np.asarray(np.sqrt(variance * cost).sum() * np.sqrt(variance / cost) / target)


def constrained_allocation(variance: Array, cost: Array, have: Array, target: float) -> Array:
    """Return `optimal_samples`, but no fewer on a level than it has. What a full level saves goes to the others."""
    counts, free = have.astype(float), variance > 0
    while free.any():
        left = target - (variance[~free] / np.maximum(have[~free], 1)).sum()
        counts[free] = optimal_samples(variance[free], cost[free], max(left, _LEAST_SHARE * target))
        if not (full := free & (counts < have)).any():
            break
        counts[full], free = have[full], free & ~full
    return counts


def allocation_within(variance: Array, cost: Array, have: Array, budget: float) -> Array:
    """Return the samples by level with the least sampling variance for a further cost of `budget`, and no fewer."""
    weights = np.sqrt((variance if variance.any() else 1.0) / cost)
    counts, free = have.astype(float), weights > 0
    while free.any():
        counts[free] = weights[free] * (max(budget, 0.0) + have[free] @ cost[free]) / (weights[free] @ cost[free])
        if not (full := free & (counts < have)).any():
            break
        counts[full], free = have[full], free & ~full
    return counts


def damped_sample_count(have: int, optimal: float, term: Term) -> int:
    """Return the next count on the way to `optimal`, which stops short of it by the uncertainty of the variance."""
    if optimal <= have:
        return have
    halfway = max(2 * have, (have * optimal) ** 0.5)
    confident = optimal * (1 - NOISE * term.variance_cv) if term.is_well_known else 0.0
    count = OVERSHOOT * optimal if term.variance_cv < _SETTLED else min(OVERSHOOT * optimal, max(halfway, confident))
    return math.ceil(min(count, _MOST_GROWTH * have))


def doublings(variance: Array, cost: Array, have: Array, target: float) -> Array:
    """Allocate Sobol points in powers of two, by doubling where that gains most (Giles and Waterhouse, 2009)."""
    counts, errors = have.astype(float), variance / have
    while errors.sum() > target:
        best = int(np.argmax(errors / (counts * cost)))
        counts[best] *= 2
        errors[best] *= SOBOL_GAIN
        # At best the variance falls as 1/n³ (Owen, 1997). Measure it again at the count that would then be enough.
        enough_at_best = (have[best] ** 2 * variance[best] / target) ** (1 / 3)
        if counts[best] >= max(_SOBOL_STEP * have[best], enough_at_best):
            break
    return counts


def within_budget(
    have: Mapping[int, int], wanted: Mapping[int, int], budget: int, powers_of_two: bool, large_batches: bool
) -> dict[int, int]:
    """Cut all increases from `have` to `wanted` in proportion, so that the total fits the budget."""
    wanted = {level: round_up(count, large_batches) for level, count in wanted.items()}
    extra = {level: count - have.get(level, 0) for level, count in wanted.items()}
    room = budget - sum(have.values())
    if sum(extra.values()) <= room:
        return dict(wanted)
    share = max(room, 0) / sum(extra.values())
    counts = {level: round_down(have.get(level, 0) + share * more, large_batches) for level, more in extra.items()}
    return {level: 1 << count.bit_length() >> 1 for level, count in counts.items()} if powers_of_two else counts
