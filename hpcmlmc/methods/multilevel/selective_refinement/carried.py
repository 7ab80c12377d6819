"""Samples that are carried on past the level on which selective refinement would stop them, to check its test.

The refinement test estimates a sample's error from the levels that it has seen (Dodwell et al., 2021, eq. 21). A mode
that only a finer mesh shows leaves no trace on those levels, so only finer solves can find the test wrong.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.multilevel.selective_refinement.pilot import is_moved, negligible_moves
from hpcmlmc.methods.normal_source import NormalSource
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.methods.samplers import OutputSampler, output_sampler_for
from hpcmlmc.methods.screening import CLOSE, Screens
from hpcmlmc.runtime.sampler import KEPT, Runner

FEWEST_WORTHWHILE = 32
"""A judgement: fewer samples would find only a common mode, which is not worth setting up another level for."""

_SHARE_OF_SOLVES_LEFT = 0.25  # a judgement: the most that one check may take


@dataclass
class CarriedSamples:
    """Solves samples on every level up to some level, and keeps the margins of one condition of the event."""

    runner: Runner
    quantity: Probability
    extrapolation: float | None
    screens: Callable[[int], Screens | None]  # of the levels up to this one
    condition: int = 0
    has_budget: bool = False  # whether the run has `max_solves`
    _margins: dict[tuple[str, int], Array] = field(default_factory=dict)  # (levels, n), by density and finest level

    def sampler(self, draws: NormalSource, level: int, count: int, trial: bool) -> OutputSampler:
        """Return the sampler that carries so many samples up to `level`."""
        keep, screens = max(KEPT, 1 << math.ceil(math.log2(count))), self.screens(level)
        return output_sampler_for(self.quantity)(
            replace(draws, sobol=False), "carried", level, 0, self.extrapolation, screens, keep, trial
        )

    def can_afford(self, draws: NormalSource, level: int, count: int, trial: bool) -> bool:
        """Say whether carrying these samples would leave most of the remaining solves to the estimate."""
        if not self.has_budget:
            return True
        needed = self.runner.solves_needed({self.sampler(draws, level, count, trial): count})
        return needed <= _SHARE_OF_SOLVES_LEFT * self.runner.solves_left()

    def solve(self, draws: NormalSource, level: int, count: int, trial: bool) -> Array:
        """Solve the first `count` samples of a stream up to `level`, and return the margins of those that solved.

        On a `trial`, a solver error leaves its sample out, whatever the study's policy.
        """
        sampler = self.sampler(draws, level, count, trial)
        summary = self.runner.sample({sampler: count})[sampler]
        outputs = sampler.by_condition(summary)[self.condition].values[: level + 1]
        self._margins[draws.tag, level] = self.quantity.margin(outputs)
        return _solved(self._margins[draws.tag, level])

    def count(self, draws: NormalSource, level: int) -> int:
        """Count the samples from `draws` that have been asked for on this level, and on no finer one."""
        margins = self._margins.get((draws.tag, level))
        return 0 if margins is None else margins.shape[1]

    def levels(self, draws: NormalSource) -> list[int]:
        """List the levels on which the streams from `draws` end, from the coarsest."""
        return sorted(level for tag, level in self._margins if tag == draws.tag)

    def reached(self, draws: NormalSource, level: int) -> int:
        """Count the solved samples from `draws` that have been carried to this level or further."""
        return sum(_solved(self._margins[draws.tag, top]).shape[1] for top in self.levels(draws) if top >= level)

    def deepest(self, draws: NormalSource) -> Array | None:
        """Return the margins (levels, n) of the stream from `draws` that goes furthest with enough samples."""
        levels = [level for level in self.levels(draws) if self.count(draws, level) >= FEWEST_WORTHWHILE]
        return _solved(self._margins[draws.tag, levels[-1]]) if levels else None

    def resolution(self, margins: Array, level: int) -> Array | float:
        """Return the moves that say nothing: within the width of bounds, or too small to matter to a condition."""
        if self.quantity.is_compound:
            return negligible_moves(self.quantity.conditions[self.condition], margins)
        if self.screens(level) is None:
            return 0.0
        outputs = self.quantity.sign * margins + self.quantity.threshold
        return np.asarray(2 * CLOSE * np.abs(np.nan_to_num(outputs, posinf=0.0, neginf=0.0)))

    def is_moved(self, margins: Array) -> bool:
        """Say whether the levels move these margins (levels, n) enough for the order of the samples to matter."""
        return not self.quantity.is_compound or is_moved(self.quantity.conditions[self.condition], margins)


def _solved(margins: Array) -> Array:
    return margins[:, ~np.isnan(margins).any(axis=0)]
