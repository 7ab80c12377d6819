"""Whether samples fail, level by level, with selective refinement (Dodwell et al., 2021, Algorithm 2)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hpcmlmc._types import Array, BoolArray, IntArray
from hpcmlmc.methods.draws import fingerprint
from hpcmlmc.methods.outputs import Levels, richardson
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.methods.screening import SCREEN_SECONDS, WIDTHS, audit_rate, is_audited
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.sampler import Rows, Solve, Waiting
from hpcmlmc.runtime.summary import SCREENED, Summary
from hpcmlmc.stats.rates import remaining_error
from hpcmlmc.stats.steps import change

TERM, FINE, SKIPPED = range(3)
"""A ladder's first rows, all weighted: Q on the finest level less Q on the first, or Q if they are the same level;
Q on the finest level; and whether the sample was skipped. Q on the first level and each level's correction follow,
and then, for kept samples
only, the last output and the weight."""

_OWN_TASK = 0.2  # declared seconds from which a solve of the selective part is a task of its own

Fetch = Callable[[int, IntArray], Array | None]
"""Lower and upper bounds (2, m) on a level's output for some samples of a block. None leaves them open."""


@dataclass(frozen=True)
class Selection:
    """How far a level's output may be from the limit: eq. 21, plus what the pilot has shown eq. 21 to miss."""

    ratio: float
    r: float
    slack: tuple[float, ...]  # on levels 1, 2, and so on; it falls by `ratio` beyond the last
    extrapolated: bool = False
    first_stop: int = 1  # the coarsest level on which a sample may stop, which is never a stand-in

    def slack_on(self, level: int) -> float:
        """What is added to eq. 21 on a level. It is infinite where no sample may stop."""
        known = len(self.slack)
        if level < self.first_stop:
            return math.inf
        return self.slack[min(level, known) - 1] / self.ratio ** max(level - known, 0) if known else 0.0

    def error(self, steps: Array) -> Array:
        """From the sizes of a sample's steps up to its present level, (level, ...)."""
        return remaining_error(steps, self.ratio, self.r, self.extrapolated) + self.slack_on(len(steps))

    def widened(self, level: int, more: float) -> "Selection":
        """The same test with more slack on one level, which falls by `ratio` on each level after it.

        A mode that was hidden behind another on this level may hide its remaining error on the next ones too.
        """
        levels = range(1, max(level, len(self.slack)) + 1)
        slack = [self.slack_on(n) + (more / self.ratio ** (n - level) if n >= level else 0.0) for n in levels]
        return replace(self, slack=tuple(slack))

    @property
    def spares_any(self) -> bool:
        """Whether there is a level on which a sample can stop."""
        return not self.slack or self.slack[-1] < math.inf

    @property
    def tag(self) -> str:
        """The part of a sampler's key that names this test."""
        stand_ins = f" first_stop={self.first_stop}" if self.first_stop > 1 else ""
        return f" selection={fingerprint(self.ratio, self.r, *self.slack)}{stand_ins}"


def _size(bounds: Array) -> Array:
    """Bounds (2, ...) on |x| from bounds on x."""
    low, high = bounds
    return np.array([np.maximum(np.maximum(low, -high), 0.0), np.maximum(high, -low)])


class Climb(NamedTuple):
    failed: Array  # (levels, n): 1, 0, or NaN for a skipped sample
    output: Array  # (n,), on the last level reached
    top: IntArray  # (n,): that level
    settled: BoolArray  # (n,); nothing else holds for the other samples


@dataclass(frozen=True, eq=False)
class Ladder(Levels):
    """Both members of a pair come from one climb: a sample that stops keeps its verdict on all finer levels."""

    quantity: Probability = field(kw_only=True)
    selection: Selection | None = None

    @property
    def key(self) -> str:
        return f"ladder {self.tag}" + (self.selection.tag if self.selection else "")

    @property
    def summarised(self) -> int:
        return self.correction(self.level) + 1

    def correction(self, level: int) -> int:
        return SKIPPED + 1 + level - self.first

    @property
    def certain(self) -> int:
        """The finest level that every sample reaches."""
        return min(self.selection.first_stop, self.level) if self.selection else self.level

    def block_levels(self, model: Model) -> list[int]:
        levels = range(self.lowest, self.level + 1)
        last = next((n - 1 for n in levels if n > self.certain and model.cost(n) >= _OWN_TASK), self.level)
        return list(range(self.lowest, last + 1))

    def solving_cost(self, model: Model) -> float:
        return sum(model.cost(level) for level in range(self.lowest, self.certain + 1))

    def cost(self, model: Model) -> float:
        return SCREEN_SECONDS * (self.certain - self.lowest + 1) if self.screens else self.solving_cost(model)

    def spent(self, model: Model, summary: Summary) -> float:
        return super().spent(model, summary) + SCREEN_SECONDS * float(summary.work[SCREENED].sum())

    def _climb(self, n: int, fetch: Fetch, unsolved: Callable[[IntArray], BoolArray] | None = None) -> Climb:
        """Algorithm 2 in interval arithmetic. A full solve is an interval of no width, which settles every test.

        Full solves come with `unsolved`, which says on which samples the model has failed. Those go no further.
        """
        exact = unsolved is not None
        climb = Climb(
            np.zeros((self.level - self.first + 1, n)), np.zeros(n), np.zeros(n, dtype=int), np.zeros(n, dtype=bool)
        )
        active, steps = np.arange(n), np.empty((0, 2, n))
        raw = margin = np.empty((2, n))
        for level in range(self.lowest, self.level + 1):
            if not len(active) or (fetched := fetch(level, active)) is None:
                break
            below, raw = raw, fetched
            if level < self.first:
                continue
            output = richardson(raw, below[::-1], self.extrapolation) if self.extrapolation and level else raw
            if not exact:  # an infinite bound is no verdict, on this level or on one that it is extrapolated from
                bounded = np.isfinite(output) & np.isfinite(below[::-1] if self.extrapolation and level else raw)
                output = np.where(bounded, output, [[-np.inf], [np.inf]])
            before, margin = margin, output - self.quantity.threshold
            if self.quantity.sign < 0:
                margin = -margin[::-1]
            fails = margin[1] < 0
            clear, stops = fails | (margin[0] >= 0), np.full(len(active), level == self.level)
            if self.selection and 0 < level < self.level:
                steps = np.concatenate([steps, _size(change(before[::-1], margin))[None]])
                distance, error = _size(margin), self.selection.error(steps)
                stops = distance[0] > error[1]
                clear &= stops | (distance[1] <= error[0]) | exact
            if self.selection and unsolved:
                stops |= unsolved(active)
            where = slice(None) if len(active) == n else active
            climb.failed[level - self.first :, where] = fails
            climb.output[where], climb.top[where] = output[1], level
            climb.settled[where] = clear & stops
            if exact:
                skipped = active[np.isnan(margin[0])]
                climb.failed[:, skipped], climb.settled[skipped] = np.nan, True
            if not (goes := clear & ~stops).all():
                rows = np.flatnonzero(goes)
                active, steps, raw, margin = active[rows], steps[..., rows], raw[:, rows], margin[:, rows]
        return climb

    def _screen(self, solve: Solve, normals: Array, width: float, known: tuple[float, ...] = ()) -> Climb:
        """With bounds, after the solves of a single sample that are `known`."""
        assert self.screens
        screens, levels = self.screens, range(self.lowest, self.certain + 1)
        together = screens.bounds(solve.model, levels, normals, width)

        def fetch(level: int, active: IntArray) -> Array | None:
            if level - self.lowest < len(known):
                return np.full((2, 1), known[level - self.lowest])
            if level in levels:
                bounds: Array = together[level - self.lowest]
                return bounds if len(active) == len(normals) else bounds[:, active]
            return screens.bounds(solve.model, [level], normals[active], width)[0] if width < WIDTHS[0] else None

        return self._climb(len(normals), fetch)

    def _solve(
        self, solve: Solve, normals: Array, indices: IntArray, last: int, known: tuple[float, ...] = ()
    ) -> tuple[Climb, list[Waiting]]:
        """With full solves up to the level `last`, after those that are `known`."""
        values = np.empty((self.level + 1, len(indices)))
        waiting: list[Waiting] = []

        def fetch(level: int, active: IntArray) -> Array | None:
            if level > last:
                waiting.extend(
                    Waiting(int(indices[i]), level, tuple(values[self.lowest : level, i].tolist())) for i in active
                )
                return None
            if level - self.lowest < len(known):
                values[level] = known[level - self.lowest]
            elif self.screens:
                values[level, active] = self.screens.solve(solve, level, normals[active], indices[active])
            else:
                values[level, active] = solve(
                    level, normals if len(active) == len(indices) else normals[active], indices[active]
                )
            return np.broadcast_to(values[level, active], (2, len(active)))

        return self._climb(len(indices), fetch, lambda active: solve.has_failed(indices[active])), waiting

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        indices = np.arange(start, stop)
        normals, weights = self.draw(solve.model, start, stop)
        last = self.block_levels(solve.model)[-1]
        with np.errstate(invalid="ignore"):
            if not self.screens:
                climb, waiting = self._solve(solve, normals, indices, last)
                return self._rows(indices, climb, weights, waiting)

            first, *others = WIDTHS[start < self.keep :]  # kept samples show their outputs, so they start closer
            climb = self._screen(solve, normals, first)
            for width in others:
                if len(left := np.flatnonzero(~climb.settled)):
                    _fill(climb, left, self._screen(solve, normals[left], width))
            if not self.steers:
                climb.settled[is_audited(indices, audit_rate(self.solving_cost(solve.model)))] = False
            tops = np.bincount(climb.top[climb.settled], minlength=self.level + 1)
            for level in range(self.lowest, self.level + 1):
                solve.count_screened(level, int(tops[level:].sum()))
            waiting = []
            if len(left := np.flatnonzero(~climb.settled)):
                solved, waiting = self._solve(solve, normals[left], indices[left], last)
                _fill(climb, left, solved)
        return self._rows(indices, climb, weights, waiting)

    def resume(self, solve: Solve, sample: Waiting) -> Rows:
        indices = np.array([sample.index])
        normals, weights = self.draw(solve.model, sample.index, sample.index + 1)
        with np.errstate(invalid="ignore"):
            # The solves so far may have settled what the bounds left open, so that bounds can take over again.
            if self.screens and (climb := self._screen(solve, normals, WIDTHS[-1], sample.state)).settled[0]:
                for level in range(sample.level, int(climb.top[0]) + 1):
                    solve.count_screened(level, 1)
                return self._rows(indices, climb, weights, [])
            climb, waiting = self._solve(solve, normals, indices, sample.level, sample.state)
        return self._rows(indices, climb, weights, waiting)

    def _rows(self, indices: IntArray, climb: Climb, weights: Array | None, waiting: list[Waiting]) -> Rows:
        q = climb.failed
        values = np.empty((self.summarised + 2, len(indices)))
        values[TERM] = q[-1] - q[0] if len(q) > 1 else q[0]
        values[FINE], values[SKIPPED] = q[-1], np.isnan(q[0])
        values[SKIPPED + 1], values[SKIPPED + 2 : -2] = q[0], q[1:] - q[:-1]
        values[-2], values[-1] = climb.output, 1.0 if weights is None else weights
        if weights is not None:
            values[:-2] *= weights
        return Rows(indices[climb.settled], values[:, climb.settled], waiting) if waiting else Rows(indices, values)


def _fill(whole: Climb, rows: IntArray, part: Climb) -> None:
    for target, source in zip(whole, part, strict=True):
        target[..., rows] = source
