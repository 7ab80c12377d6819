"""Samples that are carried on past the level on which selective refinement would stop them, to check its test.

The refinement test estimates a sample's error from the levels that it has seen (Dodwell et al., 2021, eq. 21). A mode
that only a finer mesh shows leaves no trace on those levels, so only finer solves can find the test wrong.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from hpcmlmc._types import Array, IntArray
from hpcmlmc.methods.multilevel.selective_refinement.criterion import RefinementCriterion
from hpcmlmc.methods.multilevel.selective_refinement.pilot import rounded
from hpcmlmc.methods.normal_source import NormalSource
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.methods.samplers import OutputSampler
from hpcmlmc.methods.screening import CLOSE, Screens
from hpcmlmc.runtime.sampler import KEPT, Runner
from hpcmlmc.stats import steps

COST_SHARE = 0.2
"""The share of a run's cost that goes to carrying samples beyond those that it must carry."""

FEWEST_WORTHWHILE = 32
"""Fewer samples would find only a mode that is common, which is not worth setting up another level for."""

_LENGTHENING = 4
_WIDENING = 2.0  # times the largest excess, as for the pilot's samples
_WIDENING_FOR_JUMPS = 4.0  # beyond twice what the test allows, since one outlier says little of the tail behind it
_CONFIDENCE = 0.95
_SMALL_SHIFT = 0.25  # standard deviations, up to which an excess changes the probability about in proportion
_COUNTED_SHARE = 0.25  # of the tolerance, which adds 3% to the root mean square error if it stands alone
_RAREST = 1e-9  # the probability that is assumed until one is known, since a shift matters most to a rare failure
_QUARTILES = 1.349  # the distance between those of a standard normal


@dataclass
class CarriedSamples:
    """The carried samples of a run, and the refinement test as they have left it."""

    runner: Runner
    quantity: Probability
    criterion: RefinementCriterion
    extrapolation: float | None
    screens: Callable[[int], Screens | None]  # of the levels up to this one
    tolerance: Callable[[float], float]  # for a probability
    probability: float | None = None  # roughly, once it is known
    spread: float = 0.0  # the margin's standard deviation, from its quartiles
    margins: dict[tuple[str, int], Array] = field(default_factory=dict)  # (levels, n), by density and finest level
    refutations: dict[int, int] = field(default_factory=dict)  # by the level on which the test was found wrong
    failed_trials: dict[int, int] = field(default_factory=dict)  # the samples that could not be solved, by level
    reordering_level: int = 0  # the finest that puts some samples in quite another order than the level below does
    # The counted excesses as shifts of the limit state, in standard deviations, by source, finest and stopping level.
    _shifts: dict[tuple[str, int, int], float] = field(default_factory=dict)

    def count(self, draws: NormalSource, level: int) -> int:
        """The number of samples from `draws` that have been asked for on this level, and on no finer one."""
        margins = self.margins.get((draws.tag, level))
        return 0 if margins is None else margins.shape[1]

    def carry(self, draws: NormalSource, level: int, count: int, trial: bool = False) -> None:
        """Solve the first `count` samples of a stream on all levels up to `level`, and widen a test that is wrong.

        A stream that shows a new mode is made longer, since a few outliers do not show how far the others reach. On a
        `trial`, a failed solve is left out whatever the policy, since the estimate does not need that level.
        """
        if count <= self.count(draws, level) and (trial or level not in self.failed_trials):
            return
        if self._check(draws, level, count, trial) and self.reordering_level == level:
            self._check(draws, level, _LENGTHENING * count, trial)

    def carry_stretched(self, draws: NormalSource, level: int, count: int) -> None:
        """The same for samples that are stretched out to the limit state, where a model may fail or behave oddly.

        They are far less likely than real failures, so only those that the test would have misjudged count against it.
        """
        if count > self.count(draws, level):
            self._widen(draws, self._solve(draws, level, count, trial=True), misjudged_only=True)

    def _check(self, draws: NormalSource, level: int, count: int, trial: bool) -> bool:
        margins = self._solve(draws, level, count, trial)
        self.failed_trials.pop(level, None)
        if trial and (failed := self.count(draws, level) - margins.shape[1]):
            self.failed_trials[level] = failed
        if not self.spread and not draws.tag and np.isfinite(margins[-1]).all() and margins.size:
            self.spread = float(np.diff(np.quantile(margins[-1], [0.25, 0.75]))[0]) / _QUARTILES
        reordering = [n for n in range(1, level + 1) if steps.reordered(margins[n - 1], margins[n])]
        self.reordering_level = max([self.reordering_level, *reordering])
        return self._widen(draws, margins)

    def _solve(self, draws: NormalSource, level: int, count: int, trial: bool) -> Array:
        keep, screens = max(KEPT, 1 << math.ceil(math.log2(count))), self.screens(level)
        sampler = OutputSampler(
            replace(draws, sobol=False), "carried", level, 0, self.extrapolation, screens, keep, trial
        )
        outputs = self.runner.sample({sampler: count})[sampler].values[: level + 1]
        self.margins[draws.tag, level] = self.quantity.sign * (outputs - self.quantity.threshold)
        return _solved(self.margins[draws.tag, level])

    def _widen(self, draws: NormalSource, margins: Array, misjudged_only: bool = False) -> bool:
        """Find the samples that move further than the test allows, and count them as a bias or else widen the test.

        Returns whether it was widened.
        """
        finest, before = len(margins) - 1, self.criterion
        sizes = np.abs(steps.change(margins[:-1], margins[1:]))
        for level in reversed(range(self.criterion.first_stop, finest)):
            moved = np.abs(steps.change(margins[level], margins[level + 1 :]))  # to each finer level
            allowed = self.criterion.error(sizes[:level]) + self._resolution(margins[level], finest)
            crossed = (margins[level] < 0) != (margins[-1] < 0)
            if misjudged_only:
                wrong = crossed & (np.abs(margins[level]) > allowed)
            else:  # an output that becomes infinite on its own side of the threshold is no surprise
                wrong = (moved[-1] > allowed) & (crossed | np.isfinite(margins[-1]))
            if not wrong.any():
                continue
            self.refutations[finest] = max(self.refutations.get(finest, 0), int(wrong.sum()))
            moved, allowed = moved[:, wrong], allowed[wrong]
            excesses, first_seen = moved[-1] - allowed, level + 1 + np.argmax(moved > allowed, axis=0)
            if misjudged_only or not self._count_as_bias((draws.tag, finest, level), excesses, first_seen):
                factor = _WIDENING_FOR_JUMPS if (moved[-1] > 2 * allowed).any() else _WIDENING
                self.criterion = self.criterion.widened(level, rounded(factor * float(excesses.max())))
        return self.criterion != before

    def _reached(self, tag: str, level: int) -> int:
        """The number of solved samples from one source that have been carried to this level or further."""
        return sum(_solved(rows).shape[1] for (own, top), rows in self.margins.items() if own == tag and top >= level)

    def _count_as_bias(self, key: tuple[str, int, int], excesses: Array, first_seen: IntArray) -> bool:
        """Count some samples' excesses over the test as a bias, if all such biases stay small. Returns whether so.

        Widening the test for one near miss in a thousand samples could multiply the fine solves for no gain. Each
        sample stands for its share of those that reached the level on which its excess was `first_seen`.
        """
        if not excesses.max() < _SMALL_SHIFT * self.spread:
            return False
        reached = {level: self._reached(key[0], level) for level in set(first_seen.tolist())}
        shifts = self._shifts | {key: float((excesses / [reached[level] for level in first_seen]).sum()) / self.spread}
        probability = min(self.probability or _RAREST, 0.5)
        # Until the probability is known, an absolute tolerance is taken at its strictest: for a certain failure.
        tolerance = self.tolerance(probability) if self.probability else self.tolerance(1.0) * probability
        if _bias_of(shifts, probability) > _COUNTED_SHARE * tolerance:
            return False
        self._shifts = shifts
        return True

    def counted_bias(self, probability: float) -> float:
        """The bias from the samples that stop too early, by too little to widen the test for."""
        return _bias_of(self._shifts, probability) if self._shifts and 0 < probability < 1 else 0.0

    def _resolution(self, margins: Array, level: int) -> Array | float:
        """How far two outputs may differ for no other reason than that bounds stood in for their solves."""
        if self.screens(level) is None:
            return 0.0
        outputs = self.quantity.sign * margins + self.quantity.threshold
        return np.asarray(2 * CLOSE * np.abs(np.nan_to_num(outputs, posinf=0.0, neginf=0.0)))

    def deepest(self, draws: NormalSource, fewest: int = FEWEST_WORTHWHILE) -> Array | None:
        """The margins (levels, n) of the stream from `draws` that goes furthest with at least `fewest` samples."""
        levels = [level for tag, level in self.margins if tag == draws.tag and self.count(draws, level) >= fewest]
        return _solved(self.margins[draws.tag, max(levels)]) if levels else None

    def table(self) -> list[dict[str, Any]]:
        """For each level, the samples of the inputs' own law that reached it, and the share that may be missed."""
        rows = []
        for level in sorted(top for tag, top in self.margins if not tag):
            reached = self._reached("", level)
            unseen = 1 - (1 - _CONFIDENCE) ** (1 / reached) if reached else 1.0
            refuting = self.refutations.get(level, 0)
            rows.append({"level": level, "samples": reached, "refuting": refuting, "unseen_share": unseen})
        return rows


def _bias_of(shifts: Mapping[tuple[str, int, int], float], probability: float) -> float:
    """The change of a normal tail under small shifts. Each source of samples measures them, and the largest counts."""
    totals = [sum(shift for key, shift in shifts.items() if key[0] == tag) for tag, _, _ in shifts]
    return max(totals) * math.exp(-(float(ndtri(probability)) ** 2) / 2) / math.sqrt(2 * math.pi)


def _solved(margins: Array) -> Array:
    return margins[:, ~np.isnan(margins).any(axis=0)]
