"""Optimises a design with SciPy's SLSQP, given the reliability index of each probe at any design.

The constants here are judgements.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy.special import logsumexp, softmax

from hpcmlmc._types import Array, IntArray
from hpcmlmc.study.design.space import Design, DesignSpace

SLACK = 0.01
"""The shortfall of an index that counts as none. It is 5% of a probability of 1e-6."""

STEP = 0.01
"""The step of finite differences, as a share of a variable's scale. It suits an output with four digits."""

_ARRIVED = 2e-3  # of the scales: a shorter step is the last
_LEAST_SCALE = 0.05  # of a range, for SLSQP, whose first steps are as long as its variables' scales
_INDEX_SCALE = 20.0  # about what an index changes by over such a step
_UNSOLVED = -100.0  # the index at a design on which the model fails
_FARTHEST = 1e9  # the index that stands for an infinite margin
_ITERATIONS = 40


def hazard(index: float) -> float:
    """Return the fall in the logarithm of a probability for a unit rise of its index, near enough for any index."""
    return float((index + np.hypot(index, 1.6)) / 2)


def _usable(indices: Array) -> Array:
    return np.asarray(np.nan_to_num(indices, nan=_UNSOLVED).clip(-_FARTHEST, _FARTHEST))


@dataclass(frozen=True)
class IndexConstraints:
    """The probes' indices as functions of the design, and the index that each requirement needs of its own together."""

    indices: Callable[[Sequence[Design]], Array]  # (designs, probes), NaN where the model fails
    owners: IntArray  # each probe's requirement
    required: Array

    def _exponents(self, indices: Array) -> tuple[Array, Array]:
        rates = np.array([hazard(max(index, 0.0)) for index in self.required])
        is_own = self.owners == np.arange(len(rates))[:, None]
        return rates, np.where(is_own, -rates[:, None] * _usable(indices), -np.inf)

    def together(self, indices: Array) -> Array:
        """Return each requirement's index, from the sum of its probes' probabilities, with exponential tails."""
        rates, exponents = self._exponents(indices)
        return np.asarray(-logsumexp(exponents, axis=1) / rates)

    def shares(self, indices: Array) -> Array:
        """Return the derivatives (requirements, probes) of `together`."""
        return np.asarray(softmax(self._exponents(indices)[1], axis=1))

    def shortfall(self, indices: Array) -> float:
        """Return the most by which a requirement lacks its index, or zero if none does by more than `SLACK`."""
        most = float((self.required - self.together(indices)).max())
        return most if most > SLACK else 0.0


class _Arrived(Exception):
    """SLSQP need go no further."""


@dataclass
class _Descent:
    """One run of SLSQP, on the scaled variables, a level for each probe, and the shortfall.

    Each probe's index must be above its level, and the levels together must meet the requirements. That keeps every
    constraint as smooth as one way to fail is, where their sum has a sharp bend wherever two ways cross.
    """

    space: DesignSpace
    constraints: IndexConstraints
    start: Design
    seeks_safety: bool  # whether it lessens the shortfall, and not the cost
    _seen: dict[Design, Array] = field(default_factory=dict)
    _tangent: tuple[Design, Array, Array] | None = None  # the last iterate, and the slopes of the indices and the cost

    def __post_init__(self) -> None:
        space = self.space
        self._scales = np.maximum(space.scales(np.array(self.start)), _LEAST_SCALE * (space.high - space.low))
        self._count = len(self.start)

    def _design(self, z: Array) -> Design:
        return self.space.rounded(self.start + self._scales * z[: self._count])

    def _indices(self, design: Design) -> Array:
        if design not in self._seen:
            self._seen[design] = self.constraints.indices([design])[0]
            last = np.array(self._tangent[0] if self._tangent else np.nan)
            is_near = bool((np.abs(design - last) < _ARRIVED * self.space.scales(np.array(design))).all())
            is_met = not self.constraints.shortfall(self._seen[design])
            if (is_near or is_met) if self.seeks_safety else (is_near and is_met):
                raise _Arrived
        return _usable(self._seen[design])

    def _slopes(self, design: Design) -> tuple[Array, Array]:
        """Return the derivatives of the indices (probes, variables) and of the cost, by one-sided differences."""
        if self._tangent is None or self._tangent[0] != design:
            self._indices(design)
            space, values = self.space, np.array(design)
            steps = STEP * space.scales(values)
            steps[values + steps > space.high] *= -1
            moved = [space.rounded(values + step) for step in np.diag(steps)]
            found = self.constraints.indices(moved)
            for i in np.flatnonzero(np.isnan(found).any(axis=1)):  # next to designs on which the model fails
                if (back := space.rounded(values - np.diag(steps)[i])) != design:
                    moved[i], found[i] = back, self.constraints.indices([back])[0]
            steps = np.diag(moved) - values
            with np.errstate(invalid="ignore"):
                slopes = np.nan_to_num((found - self._seen[design]).T / steps, posinf=0.0, neginf=0.0)
            costs = np.array([space.cost(each) - space.cost(design) for each in moved])
            self._tangent = design, slopes, costs / steps
        return self._tangent[1:]

    def _constraint(self, z: Array) -> Array:
        levels, constraints = _INDEX_SCALE * z[self._count : -1], self.constraints
        together = constraints.together(levels) + _INDEX_SCALE * z[-1] - constraints.required
        return np.asarray(np.concatenate([self._indices(self._design(z)) - levels, together]) / _INDEX_SCALE)

    def _jacobian(self, z: Array) -> Array:
        slopes = self._slopes(self._design(z))[0] * self._scales / _INDEX_SCALE
        shares = self.constraints.shares(_INDEX_SCALE * z[self._count : -1])
        probes, needs = len(slopes), len(shares)
        return np.block(
            [
                [slopes, -np.eye(probes), np.zeros((probes, 1))],
                [np.zeros((needs, self._count)), shares, np.ones((needs, 1))],
            ]
        )

    def _minimise(self) -> None:
        from scipy.optimize import minimize

        space, start, constraints = self.space, self.start, self.constraints
        indices = self._indices(start)
        size = 2 * float(np.linalg.norm(self._slopes(start)[1] * self._scales)) or abs(space.cost(start)) or 1.0
        shortfall = constraints.shortfall(indices) if self.seeks_safety else 0.0
        required = constraints.required[constraints.owners]
        levels = np.minimum(indices, required + 2) if self.seeks_safety else np.clip(indices, required, required + 2)
        weight = min(1.0, _INDEX_SCALE / max(shortfall, 1.0))

        def objective(z: Array) -> float:
            return (
                float(weight * z[-1]) if self.seeks_safety else (space.cost(self._design(z)) - space.cost(start)) / size
            )

        def gradient(z: Array) -> Array:
            own = 0 * self._scales if self.seeks_safety else self._slopes(self._design(z))[1] * self._scales / size
            return np.concatenate([own, np.zeros(len(indices)), [weight * self.seeks_safety]])

        ranges = zip((space.low - start) / self._scales, (space.high - start) / self._scales, strict=True)
        minimize(
            objective,
            np.concatenate([np.zeros(self._count), levels / _INDEX_SCALE, [shortfall / _INDEX_SCALE]]),
            jac=gradient,
            method="SLSQP",
            bounds=[*ranges, *[(None, None)] * len(indices), (-1.0, None) if self.seeks_safety else (0.0, 0.0)],
            constraints={"type": "ineq", "fun": self._constraint, "jac": self._jacobian},
            options={"maxiter": _ITERATIONS, "ftol": 1e-6},
        )

    def run(self) -> tuple[Design, float]:
        """Return the best design that it has seen, with its shortfall."""
        with suppress(_Arrived):
            self._minimise()
        return best_of(self.space, self.constraints, self._seen)


def best_of(space: DesignSpace, constraints: IndexConstraints, seen: dict[Design, Array]) -> tuple[Design, float]:
    """Return the design with the least shortfall, and then the least cost, with that shortfall."""
    shortfall, _, design = min((constraints.shortfall(own), space.cost(each), each) for each, own in seen.items())
    return design, shortfall


def optimised(space: DesignSpace, constraints: IndexConstraints, start: Design) -> tuple[Design, float]:
    """Return the best design near the start, or the safest if none there meets the constraints, with its shortfall."""
    design, shortfall = _Descent(space, constraints, start, seeks_safety=False).run()
    if shortfall:
        design, shortfall = _Descent(space, constraints, design, seeks_safety=True).run()
        if not shortfall:
            return _Descent(space, constraints, design, seeks_safety=False).run()
    return design, shortfall
