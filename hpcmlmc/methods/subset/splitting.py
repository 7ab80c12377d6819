"""Independent families of Markov chains pass through fixed stages: generalised splitting (Botev and Kroese, 2012).

A family is one independent sample with all its descendants.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, field
from functools import cached_property

import numpy as np

from hpcmlmc._types import Array, BoolArray, IntArray
from hpcmlmc.methods.limit_state import LimitState
from hpcmlmc.methods.normal_source import fingerprint
from hpcmlmc.methods.subset.chains import Stage, generator, propose, worth_solving
from hpcmlmc.methods.subset.correction import Correction
from hpcmlmc.methods.subset.pilot import Pilot
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime import failing_samples
from hpcmlmc.runtime.guarded_model import first_unsolved
from hpcmlmc.runtime.sampler import Call, Rows, Sampler, Solve
from hpcmlmc.runtime.target import Target

SQUARE, ESTIMATE, UNCORRECTED, UNSOLVED, PASSED = range(5)
"""A cohort's values: the mean square and the mean of its families' estimates, that mean on their own level, the number
of scaled samples on which the model failed, and from PASSED on the probability of each stage. Then come, for
each condition of an `any`, the means of its families' estimates, their squares and their products with the whole, and
the first of those on their own level."""

_CROWD = 8  # times a cohort's size, above which its states are thinned. A judgement, to bound memory
_LISTED_FAMILIES, _LISTED_NORMALS = (
    2**14,
    2**21,
)  # of the first families, whose failures are listed. For the file's size
ROOM = 4096
"""The states of a cohort that are never thinned, unless a budget asks for it. They take little memory in any case."""


@dataclass(frozen=True, eq=False)
class SplittingSampler(Sampler):
    """Each of this sampler's samples is a cohort of families, which are solved together."""

    seed: int
    state: LimitState
    pilot: Pilot
    correction: Correction | None
    cohort: int = 1
    room: int = ROOM
    keep = 0

    @property
    def level(self) -> int:  # type: ignore[override]
        """The finest level that it solves on."""
        return max(self.solves)

    @property
    def stages(self) -> tuple[Stage, ...]:
        """The stages that the pilot has fixed."""
        return self.pilot.stages

    @property
    def stream(self) -> str:
        return f"families-{self.state.level}"

    @cached_property
    def key(self) -> str:
        numbers = np.array([astuple(stage) for stage in self.stages], dtype=float)
        plan = self.correction
        corrected = [plan.other, plan.rate.remainder, plan.width, plan.reach, plan.chance] if plan else []
        digest = fingerprint(numbers, self.pilot.direction, np.array(corrected))
        room = f" room={self.room}" if self.room != ROOM else ""
        return f"{self.stream} of {self.cohort} stages and correction={digest}{room}"

    @property
    def solves(self) -> dict[int, float]:
        """A cohort's solves on each level, on average."""
        solves = {self.state.level: self.cohort * self.pilot.solves}
        if self.correction:
            solves[self.correction.other] = self.cohort * self.correction.solves
        return solves

    def block_levels(self, model: Model) -> list[int]:
        return sorted(self.solves)

    def expected_solves(self, model: Model, start: int, stop: int) -> Mapping[int, float]:
        return {level: (stop - start) * count for level, count in self.solves.items()}

    def cost(self, model: Model) -> float:
        return sum(count * model.cost(level) for level, count in self.solves.items())

    def normals(self, model: Model, start: int, stop: int, target: Target | None = None) -> Array:
        return first_unsolved(self, model, start // self.cohort, target or Target())

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        values, failing = zip(*(_Cohort(self, solve, index).run() for index in range(start, stop)), strict=True)
        return Rows(np.arange(start, stop), np.array(values).T, failing=failing_samples.thinned(np.vstack(failing)))


@dataclass(frozen=True)
class _States:
    """This holds states of chains, each with its margin, the number of stages that hold it, and its family's index."""

    u: Array  # (n, d)
    g: Array
    depth: IntArray
    family: IntArray
    margins: Array  # (n, conditions): of each condition of an `any`, and else empty

    def __getitem__(self, chosen: BoolArray | IntArray) -> "_States":
        return _States(self.u[chosen], self.g[chosen], self.depth[chosen], self.family[chosen], self.margins[chosen])


@dataclass
class _Cohort:
    """This takes one cohort through the stages."""

    sampler: SplittingSampler
    solve: Solve
    index: int
    unsolved: int = 0
    random: np.random.Generator = field(init=False)

    def __post_init__(self) -> None:
        self.random = generator(self.sampler.seed, self.sampler.stream, self.index)

    def _margins(self, level: int, u: Array, family: IntArray) -> tuple[Array, Array]:
        """Return these samples' margins, and those of their conditions if these have shares."""
        target = self.solve.target
        if not target.margins or target.needs_all:
            return self.sampler.state.margin(self.solve(level, u, family)), np.empty((len(u), 0))
        margins = self.solve.margins(level, u, family)
        return target.combine(margins), margins.T

    def _solved(self, u: Array, family: IntArray, first: int) -> _States:
        """Solve these samples, and find depths that are exact from the stage `first` on."""
        state, stages = self.sampler.state, self.sampler.stages
        g, margins = self._margins(state.level, u, family)
        depth = np.searchsorted([-stage.threshold for stage in stages], -g)
        for number in reversed(range(first, len(stages))):
            if stages[number].scale > 1:
                outside = np.flatnonzero(depth <= number)
                outputs = self.solve(state.level, stages[number].scale * u[outside], family[outside], Call(trial=True))
                self.unsolved += int(np.isnan(outputs).sum())
                depth[outside[~(state.margin(outputs) >= 0)]] = number + 1
        return _States(u, g, depth, family, margins)

    def _grown(self, seeds: _States, number: int) -> _States:
        """Grow a chain from each seed, within the stage of this number."""
        stage, states = self.sampler.stages[number], [seeds]
        for _ in range(stage.length - 1 if len(seeds.g) else 0):
            last = states[-1]
            proposal = propose(last.u, stage.step, self.random)
            tried = np.flatnonzero(worth_solving(last.u, proposal, stage, self.sampler.pilot.direction, self.random))
            found = self._solved(proposal[tried], last.family[tried], number)
            inside = found.depth > number
            u, g, depth, moved = last.u.copy(), last.g.copy(), last.depth.copy(), tried[inside]
            u[moved], g[moved], depth[moved] = found.u[inside], found.g[inside], found.depth[inside]
            margins = last.margins.copy()
            margins[moved] = found.margins[inside]
            states.append(_States(u, g, depth, last.family, margins))
        columns = zip(*((each.u, each.g, each.depth, each.family, each.margins) for each in states), strict=True)
        return _States(*map(np.concatenate, columns))

    def _by_family(self, members: _States, values: Iterable[Array]) -> Array:
        """Add up each row of the members' values by family."""
        cohort = self.sampler.cohort
        return np.array([np.bincount(members.family - self.index * cohort, row, cohort) for row in values], dtype=float)

    def _correction(self, members: _States, wanted: BoolArray, size: float) -> Array:
        """Return each family's corrections from these states, each of which stands for `size` of the last stage's.

        The first row is that of failure, and the others are those of the conditions.
        """
        plan, state = self.sampler.correction, self.sampler.state
        if plan is None:
            return np.zeros((1, self.sampler.cohort))
        chance = min(plan.chance * size, 1.0)
        chosen = members[np.flatnonzero(wanted & (self.random.random(len(wanted)) < chance))]
        finer = max(self.solve.model.dimension(plan.other) - state.dimension, 0)
        u = np.hstack([chosen.u, self.random.standard_normal((len(chosen.g), finer))])
        g, margins = self._margins(plan.other, u, chosen.family)
        pairs = zip((chosen.g, *chosen.margins.T), (g, *margins.T), strict=True)
        changes = (plan.ramp(plan.limit(own, other)) - plan.ramp(own) for own, other in pairs)
        return self._by_family(chosen, (change / chance for change in changes))

    def _failing(self, members: _States, weight: float) -> Array:
        """List one failing state of each family, at random, with the weight of them all. These are independent."""
        most = min(_LISTED_FAMILIES, _LISTED_NORMALS // self.sampler.state.dimension)
        order = self.random.permutation(np.flatnonzero((members.g < 0) & (members.family < most)))
        families, first, counts = np.unique(members.family[order], return_index=True, return_counts=True)
        return np.column_stack([families, weight * counts, members.g[order[first]], members.u[order[first]]])

    def run(self) -> tuple[list[float], Array]:
        """Run the cohort through all stages, and return its values and its failing states."""
        sampler, cohort = self.sampler, self.sampler.cohort
        u = self.random.standard_normal((cohort, sampler.state.dimension))
        members = self._solved(u, self.index * cohort + np.arange(cohort), 0)
        reach = sampler.correction.reach if sampler.correction else 0.0
        last_weight = 1 / cohort / math.prod(stage.length for stage in sampler.stages)
        weight, passed, corrections = 1 / cohort, [], np.zeros((1 + members.margins.shape[1], cohort))
        for number, stage in enumerate(sampler.stages):
            inside = members.depth > number
            passed.append(weight * int(inside.sum()))
            if (left := ~inside & (members.g <= reach)).any():
                corrections += weight * self._correction(members, left, weight / last_weight)
            if (crowding := inside.sum() * stage.length / max(_CROWD * cohort, sampler.room)) > 1:
                inside &= self.random.random(len(inside)) < 1 / crowding
                weight *= crowding
            members = self._grown(members[inside], number)
            weight /= stage.length
        # A mode that only scaling leads to has units of its own, in which the reach means nothing.
        wanted = (members.g <= reach) | sampler.pilot.is_scaled
        corrections += weight * self._correction(members, wanted, weight / last_weight)
        own = weight * self._by_family(members, ((g < 0).astype(float) for g in (members.g, *members.margins.T)))
        each, *parts = own + corrections
        shares = [
            value
            for part, uncorrected in zip(parts, own[1:], strict=True)
            for value in (part.sum(), cohort * part @ part, cohort * part @ each, uncorrected.sum())
        ]
        values = [cohort * float(each @ each), float(each.sum()), float(own[0].sum()), self.unsolved, *passed, *shares]
        return values, self._failing(members, weight)
