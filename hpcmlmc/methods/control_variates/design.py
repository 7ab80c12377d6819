"""Which controls pay, in which groups they are solved, and how often."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.multilevel.allocation import constrained_allocation
from hpcmlmc.stats.blue import Group, best_weights, unexplained, weighted_variance

MOST_CONTROLS = 4
_WORTHWHILE = 0.96  # of the cost without it, below which one more control is taken
_ITERATIONS = 60


def fewest(controls: int, order: int) -> int:
    """The samples of a fold from which this many weights can be fitted."""
    return 4 * (max(controls, 1) + 1) * order**2


def _subsets(levels: Sequence[int], most: int) -> Iterator[Group]:
    return (group for size in range(1, most + 1) for group in combinations(levels, size))


@dataclass(frozen=True)
class Design:
    groups: list[Group]  # the first has the target, and every control that is used
    counts: Array  # of each group, in one fold
    cost: float  # still to be spent on a fold


@dataclass(frozen=True)
class Planner:
    """Plans one fold from what a pilot has shown."""

    levels: Group  # of the pilot
    target: int
    covariance: Array  # of one sample's share in the statistic, among those levels
    seconds: Mapping[int, float]
    have: int  # samples of the pilot in a fold
    order: int
    variance: float  # to be reached

    def _among(self, group: Group) -> Array:
        places = list(map(self.levels.index, group))
        return self.covariance[places][:, places]

    def allocate(self, groups: list[Group], least: Array, penalty: float = 0.0) -> Design:
        """The cost is convex in the counts, and falls with each turn between the best weights and the best counts.

        `penalty` is added to the variance of the target's samples.
        """
        covariances = [self._among(group) for group in groups]
        covariances[0] = covariances[0] + penalty * np.diag(np.equal(groups[0], self.target))
        costs = np.array([sum(self.seconds[level] for level in group) for group in groups])
        counts, spent = least[0] * costs[0] / costs, np.inf
        for _ in range(_ITERATIONS):
            weights = best_weights(groups, [c / n for c, n in zip(covariances, counts, strict=True)], self.target)
            counts = constrained_allocation(
                np.array(list(map(weighted_variance, weights, covariances))), costs, least, self.variance
            )
            before, spent = spent, float(counts @ costs)
            if abs(before - spent) < 1e-4 * spent:
                break
        return Design(groups, counts, spent - self.have * costs[0])

    def _penalty(self, top: Group, count: float) -> float:
        """What a fit to the pilot hides of the variance that the controls leave, and what their weights' noise adds."""
        n, k, left = 3 * self.have, len(top) - 1, unexplained(top, self._among(top), self.target)
        return left * ((n - 1) / (n - 1 - k) * (count - 2) / (count - 2 - k) - 1)

    def design(self, controls: Group) -> Design:
        """From all groups of these controls, those that are worth their least number of samples."""
        top = tuple(sorted((*controls, self.target)))
        floor, groups = max(self.have, fewest(len(controls), self.order)), [top, *_subsets(controls, len(controls))]
        free = self.allocate(groups, np.array([floor] + [1e-3] * (len(groups) - 1)))
        if not controls:
            return free
        needs = np.array([fewest(len(group), self.order) for group in groups[1:]])
        worth = free.counts[1:] / needs
        kept = np.flatnonzero(worth >= min(0.5, worth.max()))
        groups = [top, *(groups[1 + i] for i in kept)]
        return self.allocate(groups, np.r_[floor, needs[kept]], self._penalty(top, free.counts[0]))

    def best(self) -> Design:
        """Of all sets of controls, the empty one included."""
        candidates = [level for level in self.levels if level != self.target]
        designs = map(self.design, [(), *_subsets(candidates, min(MOST_CONTROLS, self.have - 1))])
        found = min(designs, key=lambda design: design.cost / _WORTHWHILE ** len(design.groups[0]))
        return replace(found, counts=np.ceil(found.counts))
