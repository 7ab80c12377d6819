"""Proposes designs, by turns optimising with the probes held and moving the probes to suit the design.

That is sequential optimisation and reliability assessment (Du and Chen, 2004), with a probe for each way to fail. The
constants here are judgements.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from hpcmlmc._errors import RunError
from hpcmlmc._types import Array
from hpcmlmc.methods.ask_tell import Coroutine, gather
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.sampler import LevelRefused
from hpcmlmc.study.design.margins import DesignMargins
from hpcmlmc.study.design.optimiser import IndexConstraints, best_of, optimised
from hpcmlmc.study.design.probes import (
    FINE_STEP,
    WIDE_STEP,
    Probe,
    axis_points,
    first_probe,
    from_failure,
    refined,
    unexplained,
)
from hpcmlmc.study.design.space import Design, DesignSpace

REACH = 1.5
"""How far a probe may lie beyond the index that is required. A way to fail further out adds under a hundredth."""

_CYCLES, _SURVEYS = 8, 3  # of optimising and moving the probes, and of looking for other ways to fail
_AGREES = 0.03  # the change of an index, on moving the probes, that ends the cycles
_WORSE = 0.3  # the fall of an index that shows a probe to have found another way to fail
_LEAST_RADIUS, _MOST_RADIUS = 0.5, 12.0
_LIFT_LEVELS, _LIFT_COST = 2, 100.0  # the most levels above the search's that correct it, and the most cost beside it
_GRID = 9  # designs that are scanned along the range of a single variable
_MISSED_BY = 1.0  # the distance before every probe's plane from which a trial's failure is of another kind
_MISSED_SHARE, _FOLLOWED = 0.1, 3  # the least share of such failures that matters, and the most that are followed


class DesignSearch:
    """Holds the probes of each requirement, and the design that they give."""

    def __init__(self, space: DesignSpace, required: Array) -> None:
        self.space, self.margins, self.required = space, DesignMargins(space), required
        self.design, self.shortfall = space.start, 0.0
        self.probes: list[list[Probe]] = []
        model, level = space.study.model, getattr(space.method_of(space.requirements[0]), "level", None)
        can = capabilities_of(model)
        self.level = min(can.converges_from, model.max_level if level is None else level)
        finer = range(self.level, min(self.level + _LIFT_LEVELS, model.max_level) + 1)
        affordable = max(each for each in finer if model.cost(each) <= _LIFT_COST * model.cost(self.level))
        self._fine_level = affordable if level is None else level
        self._dimension, self._step = model.dimension(self.level), WIDE_STEP if can.not_smooth else FINE_STEP
        self._most_probes = 2 * len(space.keys)  # for one way. More could not change the design's direction much
        self._moves_a_margin, self._has_scanned = np.zeros(len(space.keys), dtype=bool), False

    def _radius(self, need: int, index: float = math.nan) -> float:
        """Return the radius for a probe: its own index, as far as that is near to what its requirement can have."""
        least, most = self.required[need] - self.shortfall, self.required[need] + REACH
        return float(np.clip(np.fmin(np.fmax(index, least), most), _LEAST_RADIUS, _MOST_RADIUS))

    def _at_probes(self, probes: Sequence[Probe], designs: Sequence[Design], level: int | None = None) -> list[Array]:
        points = np.array([probe.point for probe in probes])
        return self.margins(self.level if level is None else level, [(design, points) for design in designs])

    def _indices(self, probes: Sequence[Probe], designs: Sequence[Design]) -> Array:
        found = np.array([list(map(Probe.index, probes, margins.T)) for margins in self._at_probes(probes, designs)])
        changes = np.array(designs)[:, None] != np.array([self.design, *designs])  # of each design from each other
        known = np.vstack([found[:1] * np.nan, found])
        differ = (np.abs(found[:, None] - known) > 0).any(axis=2) & (changes.sum(axis=2) == 1)
        self._moves_a_margin |= changes[differ].any(axis=0)
        return found

    def _constraints(self) -> IndexConstraints:
        owners = np.repeat(np.arange(len(self.probes)), [len(own) for own in self.probes])
        return IndexConstraints(partial(self._indices, [p for own in self.probes for p in own]), owners, self.required)

    def indices(self, design: Design) -> Array:
        """Return each requirement's reliability index at a design, as the probes give it."""
        constraints = self._constraints()
        return constraints.together(constraints.indices([design])[0])

    def _drive(self, coroutines: Iterable[Coroutine[Probe]]) -> list[Probe]:
        """Run coroutines side by side at the present design."""
        together = gather(coroutines)
        try:
            request = next(together)
            while True:
                request = together.send(self.margins(self.level, [(self.design, each.centres) for each in request]))
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]

    def _keep(self, need: int, probes: list[Probe]) -> None:
        """Keep the nearest probe of each way to fail, and of one condition only so many."""
        indices, kept = np.nan_to_num(self._indices(probes, [self.design])[0], nan=math.inf), list[Probe]()
        for probe in (probes[i] for i in np.lexsort((indices, [probe.is_spare for probe in probes]))):
            alike = sum(other.way == probe.way for other in kept)
            if not any(map(probe.is_like, kept)) and alike < self._most_probes + 2 * probe.is_spare:
                kept.append(probe)
        self.probes[need] = kept

    def _move_probes(self, indices: Array) -> None:
        """Refine the probes. One that leaves for a worse way to fail has a spare mark its own way for a cycle."""
        old = [(need, probe) for need, own in enumerate(self.probes) for probe in own]
        radii = [self._radius(need, index) for (need, _), index in zip(old, indices, strict=True)]
        new = self._drive(refined(probe, radius, self._step) for (_, probe), radius in zip(old, radii, strict=True))
        for need in range(len(self.probes)):
            pairs = [(before, after) for (owner, before), after in zip(old, new, strict=True) if owner == need]
            spares = [
                replace(before, is_spare=True)
                for before, after in pairs
                if not (before.is_spare or before.is_flat or before.is_like(after))
                and np.subtract(*self._indices([before, after], [self.design])[0]) > _WORSE
            ]
            self._keep(need, [replace(after, is_spare=False) for _, after in pairs] + spares)

    def _star(self) -> tuple[Array, float]:
        radius = float(np.clip(self.required.max(), 1.0, _MOST_RADIUS))  # which the requirements then share
        return self.margins(self.level, [(self.design, axis_points(self._dimension, radius))])[0], radius

    def _begin(self) -> None:
        """Find the first probes, at the first of some designs at which the model can be solved."""
        medians = np.zeros((1, self._dimension))
        solved = (each for each in self._scanned() if not np.isnan(self.margins(self.level, [(each, medians)])).any())
        if (first := next(solved, None)) is None:
            raise RunError(
                "The model could not be solved at any of the designs that were tried. "
                "`hpcmlmc check` with --set for the variables shows why."
            )
        self.design = first
        sizes, probes = np.abs([margin.threshold for margin in self.space.margins_at(self.design)]), []
        for need, requirement in enumerate(self.space.requirements):
            starts = [first_probe(way, *self._star(), sizes) for way in requirement.ways]
            probes.append(self._drive(refined(probe, self._radius(need), self._step) for probe in starts))
        self.probes = probes

    def _survey(self) -> bool:
        """Look along each axis for ways to fail that no probe has, and say whether any was found."""
        before = sum(map(len, self.probes))
        for need, requirement in enumerate(self.space.requirements):
            starts = []
            for way in (way for way in requirement.ways if len(way) == 1):
                own = [probe for probe in self.probes[need] if probe.way == way]
                if (room := self._most_probes - len(own)) > 0:
                    starts += unexplained(own, self._at_probes(own, [self.design])[0], *self._star())[:room]
            found = self._drive(refined(start, self._radius(need), self._step) for start in starts)
            self._keep(need, self.probes[need] + found)
        return sum(map(len, self.probes)) > before

    def _scanned(self) -> list[Design]:
        """List the present design, those with one variable at an end of its range, and two opposite corners."""
        space, count = self.space, len(self.design)
        shares = np.linspace(0, 1, _GRID if count == 1 else 2)
        lines = [space.low + share * (space.high - space.low) for share in shares]
        moved = [np.where(is_moved, line, self.design) for line in lines for is_moved in np.eye(count, dtype=bool)]
        return list(dict.fromkeys([self.design, *map(space.rounded, [*moved, *lines])]))

    def _scan(self) -> None:
        """Go to the best of some designs across the ranges, since a probability need not be monotone in them."""
        designs, constraints = self._scanned(), self._constraints()
        self.design = best_of(self.space, constraints, dict(zip(designs, constraints.indices(designs), strict=True)))[0]

    def _lift(self) -> None:
        """Correct each probe's margins to a finer level."""
        for need, own in enumerate(self.probes if self._fine_level > self.level else ()):
            with suppress(LevelRefused), np.errstate(invalid="ignore"):
                fine, coarse = (self._at_probes(own, [self.design], n)[0] for n in (self._fine_level, self.level))
                lifts = np.nan_to_num(fine - coarse, posinf=0.0, neginf=0.0).T
                self.probes[need] = [replace(p, lift=lift[list(p.way)]) for p, lift in zip(own, lifts, strict=True)]

    def _settle(self, lifts: bool = False) -> None:
        """Optimise and move the probes by turns, until that changes no index that matters."""
        for cycle in range(_CYCLES):
            self.design, self.shortfall = optimised(self.space, self._constraints(), self.design)
            before, each = self.indices(self.design), self._constraints().indices([self.design])[0]
            if lifts and not cycle:
                self._lift()
            self._move_probes(each)
            after = self.indices(self.design)
            agrees = (np.abs(after - before) < _AGREES) | (np.minimum(before, after) > self.required + _AGREES)
            if agrees.all() and not any(probe.is_spare for own in self.probes for probe in own):
                break
        self.design, self.shortfall = optimised(self.space, self._constraints(), self.design)

    def propose(self, required: Array) -> None:
        """Go to the best design with these indices, or else to the safest. It may raise `Unaffordable`."""
        self.required, self.shortfall = required, 0.0
        if is_first := not self.probes:
            self._begin()
            self._survey()
            self._scan()
            self._has_scanned = True
            self._require_an_effect()
        self._settle(lifts=is_first)
        for _ in range(_SURVEYS):
            has_news, design = is_first and self._survey(), self.design
            if self.shortfall:
                self._scan()
            if not has_news and self.design == design:
                break
            self._settle()
        for key in self.margins.flags():
            raise self.space.error(
                f"{key} is for an output that takes only two values. A design needs one that says how near failure "
                "is, such as a load or a stress."
            )

    def adjust(self, required: Array) -> None:
        """Optimise again for slightly other indices, with the probes as they are."""
        self.required = required
        self.design, self.shortfall = optimised(self.space, self._constraints(), self.design)

    def _require_an_effect(self) -> None:
        if not self._moves_a_margin.any() and len(self.margins.unsolved) == 0:
            raise self.space.error(
                f"design.variables has no key that changes the margin against failure ({', '.join(self.space.keys)}). "
                "Check that the model uses them."
            )

    def idle_variables(self) -> list[str]:
        """List the variables that have changed no margin in any solve."""
        return [self.space.keys[i] for i in np.flatnonzero(~self._moves_a_margin & self._has_scanned)]

    def follow(self, need: int, design: Design, failures: Array, weights: Array) -> None:
        """Add probes for those of a trial's failures (n, dimension) that none explains."""
        self.design = design
        failures = np.pad(failures[:, : self._dimension], ((0, 0), (0, max(self._dimension - failures.shape[1], 0))))
        is_open = np.ones(len(failures), dtype=bool)
        for _ in range(_FOLLOWED):
            own = self.probes[need]
            for probe, index in zip(own, self._indices(own, [design])[0], strict=True):
                is_open &= ~(failures @ probe.point / probe.radius > min(index, probe.radius) - _MISSED_BY)
            if not weights[is_open].sum() > _MISSED_SHARE * weights.sum():
                break
            place = np.flatnonzero(is_open)[np.linalg.norm(failures[is_open], axis=1).argmin()]
            is_open[place], (margins,) = False, self.margins(self.level, [(design, failures[place : place + 1])])
            like = min(own, key=lambda probe: np.nan_to_num(probe.index(margins[:, 0]), nan=math.inf))
            (found,) = self._drive([from_failure(like, failures[place], self._radius(need), self._step)])
            count = 1 + sum(probe.way == found.way for probe in own)
            if any(map(found.is_like, own)) or count > 2 * len(design) + _FOLLOWED:
                break
            self._most_probes = max(self._most_probes, count)
            self.probes[need] = [*own, found]

    def clearances(self, need: int) -> tuple[dict[int, float], float]:
        """Return each condition's least margin at a requirement's probes, and the least radius of those."""
        own = [probe for probe in self.probes[need] if not probe.is_flat]
        found: dict[int, float] = {}
        for probe, margins in zip(own, self._at_probes(own, [self.design])[0].T if own else (), strict=True):
            for condition, lift in zip(probe.way, probe.lift, strict=True):
                found[condition] = min(found.get(condition, math.inf), float(margins[condition] + lift))
        radius = min((probe.radius for probe in own), default=math.nan)
        return {condition: margin for condition, margin in found.items() if 0 < margin < math.inf}, radius
