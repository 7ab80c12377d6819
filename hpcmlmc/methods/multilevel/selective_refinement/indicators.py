"""The sampler of failure indicators, which refines with bounds where it can and with solves where it must."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hpcmlmc._types import Array, IntArray
from hpcmlmc.methods.multilevel.selective_refinement.algorithm import Refinement, RefinementState, refine
from hpcmlmc.methods.multilevel.selective_refinement.criterion import Criterion
from hpcmlmc.methods.multilevel.selective_refinement.intervals import refine_bounds
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.methods.samplers import CoupledSampler
from hpcmlmc.methods.screening import OPEN_SHARE, SCREEN_SECONDS, WIDTHS, audit_rate, audits, is_audited
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.failing_samples import failing_among
from hpcmlmc.runtime.sampler import DeferredSolve, DeferringSampler, Rows, Solve
from hpcmlmc.runtime.summary import SCREENED, Summary

TERM, FINE, SKIPPED = range(3)
"""The first rows of a sample, all weighted. They hold the failure indicator Q on the finest level less Q on the first
(or Q, if those are one level), Q on the finest level, and whether the sample was skipped. Q on the first level and each
level's correction follow, and for a compound event the rows of `IndicatorSampler.split`. Kept samples also have their
last output and their weight."""

_SPLIT_ROWS = 6  # for each condition: two for each of the three rows that may be a term

_OWN_TASK = 0.2  # a judgement: the declared seconds from which a refining solve is worth a task of its own
_LEAST_REFINED = 1e-3  # a judgement: the share of samples that nearly every stream refines to a level, or more


@dataclass(frozen=True, eq=False)
class IndicatorSampler(CoupledSampler, DeferringSampler):
    """Samples the failure indicator on several levels, from one sequence of solves for each sample."""

    quantity: Probability = field(kw_only=True)
    criterion: Criterion | None = None

    @property
    def key(self) -> str:
        # Run files hold their summaries under this text, so its first word cannot change.
        key = f"ladder {self.tag}" + (self.criterion.tag if self.criterion else "")
        return f"{key} by condition" if self.quantity.is_compound else key

    @property
    def summarised(self) -> int:
        return self.correction(self.level) + 1 + _SPLIT_ROWS * sum(self._refinement.conditions)

    def correction(self, level: int) -> int:
        """Return the row that holds a level's correction, or on the first level its indicator."""
        return SKIPPED + 1 + level - self.first

    def term(self, coarse: int | None) -> int:
        """Return the row of Q on the finest level, less Q on `coarse`: the first level, or the one below the finest."""
        return FINE if coarse is None else TERM if coarse == self.first else self.correction(self.level)

    def split(self, row: int, condition: int) -> tuple[int, int]:
        """Return the rows like that of a `term`, of a condition's own indicator, and of the event's less that."""
        own = self.correction(self.level) + 1 + _SPLIT_ROWS * condition + min(row, FINE + 1)
        return own, own + _SPLIT_ROWS // 2

    @property
    def min_level(self) -> int:
        """The finest level that every sample reaches."""
        return min(self.criterion.first_stop, self.level) if self.criterion else self.level

    def block_levels(self, model: Model) -> list[int]:
        levels = range(self.lowest, self.level + 1)
        last = next((n - 1 for n in levels if n > self.min_level and model.cost(n) >= _OWN_TASK), self.level)
        return list(range(self.lowest, last + 1))

    def expected_solves(self, model: Model, start: int, stop: int) -> Mapping[int, float]:
        """Count the solves that are certain, and next to none of the others, which only the samples can tell."""
        solved: float = stop - start
        if self.screens:
            rate = audit_rate(model, self.solving_cost(model))
            solved = OPEN_SHARE * solved + (0 if self.is_pilot else audits(stop, rate) - audits(start, rate))
        levels = range(self.lowest, self.level + 1)
        return {level: solved if level <= self.min_level else _LEAST_REFINED * solved for level in levels}

    def uncertain_solves(self) -> int:
        return self.level - (self.lowest - 1 if self.screens else self.min_level)

    def solving_cost(self, model: Model) -> float:
        """Return the declared cost of the solves that every sample needs without screening."""
        return sum(model.cost(level) for level in range(self.lowest, self.min_level + 1))

    def cost(self, model: Model) -> float:
        return SCREEN_SECONDS * (self.min_level - self.lowest + 1) if self.screens else self.solving_cost(model)

    def spent(self, model: Model, summary: Summary) -> float:
        return super().spent(model, summary) + SCREEN_SECONDS * float(summary.work[SCREENED].sum())

    @property
    def _refinement(self) -> Refinement:
        levels = range(self.lowest, self.level + 1)
        return Refinement(levels, self.first, self.quantity, self.criterion, self.extrapolation)

    def _screen(self, solve: Solve, normals: Array, width: float, known: tuple[float, ...] = ()) -> RefinementState:
        """Refine on bounds. For a single sample, `known` may hold the outputs of the levels already solved."""
        assert self.screens
        screens, levels = self.screens, range(self.lowest, self.min_level + 1)
        together = screens.bounds(solve.model, levels, normals, width)

        def fetch(level: int, active: IntArray) -> Array | None:
            if level - self.lowest < len(known):
                return np.full((2, 1), known[level - self.lowest])
            if level in levels:
                bounds: Array = together[level - self.lowest]
                return bounds if len(active) == len(normals) else bounds[:, active]
            return screens.bounds(solve.model, [level], normals[active], width)[0] if width < WIDTHS[0] else None

        return refine_bounds(self._refinement, len(normals), fetch)

    def _solve(
        self, solve: Solve, normals: Array, indices: IntArray, last: int, known: tuple[float, ...] = ()
    ) -> tuple[RefinementState, list[DeferredSolve]]:
        """Refine with full solves up to the level `last`, and leave samples that need more waiting."""
        conditions = self._refinement.conditions
        values = np.empty((self.level + 1, *conditions, len(indices)))
        solved, call = np.reshape(known, (-1, *conditions, 1)), solve.margins if conditions else solve
        deferred: list[DeferredSolve] = []

        def fetch(level: int, active: IntArray) -> Array | None:
            if level > last:
                deferred.extend(
                    DeferredSolve(int(indices[i]), level, tuple(values[self.lowest : level, ..., i].ravel().tolist()))
                    for i in active
                )
                return None
            if level - self.lowest < len(solved):
                values[level] = solved[level - self.lowest]
            elif self.screens:
                values[level, active] = self.screens.solve(solve, level, normals[active], indices[active])
            else:
                values[level][..., active] = call(
                    level, normals if len(active) == len(indices) else normals[active], indices[active]
                )
            return np.asarray(values[level][..., active])

        return refine(
            self._refinement, len(indices), fetch, lambda active: solve.is_unsolved(indices[active])
        ), deferred

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        indices = np.arange(start, stop)
        normals, weights = self.draw(solve.model, start, stop)
        last = self.block_levels(solve.model)[-1]
        with np.errstate(invalid="ignore"):
            if not self.screens:
                state, deferred = self._solve(solve, normals, indices, last)
                return self._rows(indices, state, weights, deferred)

            first, *others = WIDTHS[1:] if start < self.keep else WIDTHS  # kept samples show their outputs
            state = self._screen(solve, normals, first)
            for width in others:
                if len(left := np.flatnonzero(~state.settled)):
                    _fill(state, left, self._screen(solve, normals[left], width))
            if not self.is_pilot:
                state.settled[is_audited(indices, audit_rate(solve.model, self.solving_cost(solve.model)))] = False
            tops = np.bincount(state.top[state.settled], minlength=self.level + 1)
            for level in range(self.lowest, self.level + 1):
                solve.count_screened(level, int(tops[level:].sum()))
            deferred = []
            if len(left := np.flatnonzero(~state.settled)):
                solved, deferred = self._solve(solve, normals[left], indices[left], last)
                _fill(state, left, solved)
        return self._rows(indices, state, weights, deferred)

    def resume(self, solve: Solve, sample: DeferredSolve) -> Rows:
        indices = np.array([sample.index])
        normals, weights = self.draw(solve.model, sample.index, sample.index + 1)
        with np.errstate(invalid="ignore"):
            # The solves so far may have settled what the bounds left open, so that bounds can take over again.
            if self.screens and (state := self._screen(solve, normals, WIDTHS[-1], sample.state)).settled[0]:
                for level in range(sample.level, int(state.top[0]) + 1):
                    solve.count_screened(level, 1)
                return self._rows(indices, state, weights, [])
            state, deferred = self._solve(solve, normals, indices, sample.level, sample.state)
        return self._rows(indices, state, weights, deferred)

    def _rows(
        self, indices: IntArray, state: RefinementState, weights: Array | None, deferred: list[DeferredSolve]
    ) -> Rows:
        failed = state.failed
        values = np.empty((self.summarised + 2, len(indices)))
        values[TERM] = failed[-1] - failed[0] if len(failed) > 1 else failed[0]
        values[FINE], values[SKIPPED] = failed[-1], np.isnan(failed[0])
        end = self.correction(self.level) + 1
        values[SKIPPED + 1], values[SKIPPED + 2 : end] = failed[0], failed[1:] - failed[:-1]
        if self.quantity.is_compound:
            holds = np.where(np.isnan(failed[0]), np.nan, state.holds)
            own = _terms(holds)
            values[end:-2] = (
                np.concatenate([own, _terms(failed)[:, None] - own]).swapaxes(0, 1).reshape(-1, len(indices))
            )
        values[-2], values[-1] = state.output, 1.0 if weights is None else weights
        if weights is not None:
            values[:-2] *= weights
        margins = self.quantity.margin(state.output)
        margins[~state.settled] = np.nan
        failing = failing_among(indices, weights, margins)
        if deferred:
            return Rows(indices[state.settled], values[:, state.settled], deferred, failing)
        return Rows(indices, values, failing=failing)


def _terms(indicators: Array) -> Array:
    """Turn indicators (levels, ...) into the rows TERM and FINE, and the finest level's correction."""
    if len(indicators) == 1:
        return np.concatenate([indicators] * 3)
    return np.array([indicators[-1] - indicators[0], indicators[-1], indicators[-1] - indicators[-2]])


def _fill(whole: RefinementState, rows: IntArray, part: RefinementState) -> None:
    """Copy the state of some samples into that of their whole block."""
    for target, source in zip(whole, part, strict=True):
        target[..., rows] = source
