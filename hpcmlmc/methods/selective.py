"""The hierarchy of a failure probability under selective refinement, whose test is checked as the run goes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from hpcmlmc._types import Array
from hpcmlmc.methods import screening
from hpcmlmc.methods.carried import COST_SHARE, FEWEST_WORTHWHILE, CarriedSamples
from hpcmlmc.methods.draws import Draws
from hpcmlmc.methods.hierarchy import Chain, Data
from hpcmlmc.methods.ladder import Selection
from hpcmlmc.methods.options import Problem, SelectiveSampling
from hpcmlmc.methods.outputs import Outputs
from hpcmlmc.methods.probabilities import Probabilities
from hpcmlmc.runtime import summary as rows
from hpcmlmc.runtime.blocks import round_down
from hpcmlmc.runtime.sampler import LevelRefused, Planned, Runner


class SelectiveProbabilities(Probabilities):
    """A probability whose samples are refined only while they lie near the threshold (Dodwell et al., Algorithm 2)."""

    selective = True

    def __init__(self, problem: Problem, options: SelectiveSampling, runner: Runner) -> None:
        super().__init__(problem, options, runner)
        self.first_stop = max(self.base, 1)
        self.own_law = Draws(problem.seed)
        self.most_carried = min(options.carried_samples, options.max_samples or options.carried_samples)
        if options.max_solves:
            affordable = COST_SHARE * options.max_solves / (self.first_stop + 2)
            self.most_carried = min(self.most_carried, round_down(affordable, coarse=True))
        self._deepest_possible = self.model.max_level

    @cached_property
    def carried(self) -> CarriedSamples:
        """The samples that check the refinement test, which starts as the pilot has it."""
        return CarriedSamples(self.runner, self.quantity, self.pilot.selection, self.extrapolation, self.screens)

    def selection(self, level: int, alone: bool) -> Selection | None:
        return self.carried.selection if level > 1 and not alone else None

    def fewest_carried(self, level: int) -> int:
        """The samples that must be carried to a level that the estimate uses. Each level gets the same spending."""
        share = self.model.cost(min(self.first_stop + 1, level)) / self.model.cost(level)
        return math.ceil(self.most_carried * min(share, 1.0))

    def review(self, data: Data, wanted: Mapping[int, int]) -> None:
        """Carry the samples that this round's levels need and its cost allows."""
        finest = max(wanted)
        if finest < 2 or not self.pilot.selection.spares_any or finest <= self.first_stop or not self.most_carried:
            return
        for level in range(self.first_stop + 1, finest + 1):
            self.carried.carry(self.own_law, level, self.fewest_carried(level))
        if self.ratio(data, finest) < self.pilot.selection.ratio:  # a slow start may not last
            self.carried.carry(self.draws, finest, min(FEWEST_WORTHWHILE, self.most_carried))
        first_check = self.most_carried * self._cost_of_carrying(self.first_stop + 1)
        self._carry_further(finest, max(COST_SHARE * self._planned_cost(data, wanted), first_check))
        self.least_level = max([self.least_level, *self.carried.refutations])

    def _planned_cost(self, data: Data, wanted: Mapping[int, int]) -> float:
        """The declared seconds of the streams once they have these counts."""
        return sum(
            stream.sampler.spent(self.model, stream.summary)
            + max(wanted.get(level, 0) - stream.summary.samples, 0) * stream.sampler.cost(self.model)
            for level, stream in data.items()
        )

    def _carry_further(self, finest: int, budget: float) -> None:
        """Spend a budget on carrying more samples, to the coarser levels first, and on past the finest one in use."""
        for level in range(self.first_stop + 2, self._deepest_possible + 1):
            each = self._cost_of_carrying(level)
            if level > finest and not self.unscreened:
                budget -= sum(step.cost(self.model) for step in screening.preparation(self.problem.seed, level))
            paid_for = self.fewest_carried(level) if level <= finest else 0
            count = min(self.most_carried, round_down(paid_for + max(budget, 0.0) / each, coarse=True))
            if count < min(FEWEST_WORTHWHILE, self.most_carried) or count * (level + 1) > COST_SHARE * self.runner.left:
                return
            try:
                if count == self.most_carried or count >= 2 * self.carried.count(self.own_law, level):
                    self.carried.carry(self.own_law, level, count)  # only in long steps, since each is a barrier
            except LevelRefused:
                self._deepest_possible = level - 1
                return
            if count < self.most_carried:
                return
            budget -= (count - paid_for) * each

    def _cost_of_carrying(self, level: int) -> float:
        screens = None if self.unscreened else screening.Screens({})
        return Outputs(self.own_law, "carried", level, 0, self.extrapolation, screens).cost(self.model)

    @property
    def first_regular_step(self) -> int:
        """A level on which a new mode appears starts the hierarchy anew."""
        return super().first_regular_step + max(self.carried.reordering_level - self.base, 0)

    def coupled_margins(self) -> Array:
        for draws in (self.draws, self.own_law):
            if (margins := self.carried.deepest(draws)) is not None and len(margins) > self.first_regular_step + 1:
                return margins
        return super().coupled_margins()

    def solves(self, data: Data, level: int, alone: bool) -> dict[int, float]:
        if alone or level < 2:
            return super().solves(data, level, alone)
        reach = dict.fromkeys(range(min(self.first_stop, level) + 1), 1.0)
        for n in range(self.first_stop + 1, level + 1):
            # The share that reaches a level, as if one more had, among as many more samples as that should take.
            reached, samples = 0.0, 0
            if any(stream >= n for stream in data):
                summary = data[self._witness(data, n)].summary
                reached, samples = summary.work[[rows.SOLVES, rows.SCREENED], n].sum(), summary.samples
            reach[n] = (reached + 1) / (samples + self.pilot.selection.ratio / reach[n - 1])
        return reach

    def planned(self, stream: Planned, data: Data) -> Planned:
        if self.unscreened and stream.more and stream.level > stream.like.level:
            solves = dict(stream.solves)
            for finest in range(stream.like.level + 1, stream.level + 1):
                for level in range(finest + 1):
                    solves[level] += self.fewest_carried(finest) / stream.more
            stream = replace(stream, solves=solves)
        return super().planned(stream, data)

    def report(self, data: Data, chain: Chain) -> tuple[dict[str, Any], list[str]]:
        details, warnings = super().report(data, chain)
        if chain[-1] < 2:
            return details, warnings
        if not self.pilot.selection.spares_any:
            warnings.append(
                "The output is often infinite, or exactly the same on levels 0 and 1, so it cannot tell which samples "
                "lie near the threshold, and none was spared a finer level. Does the model use its level?"
            )
        if table := self.carried.table():
            details["carried_samples"] = table
        if (level := self.carried.reordering_level) > self.first_stop:
            warnings.append(
                f"Level {level} changes some samples far more than the coarser levels suggest, like a mode that only a "
                "finer mesh shows. The refinement test allows for that, so the estimate includes it."
            )
        return details, warnings
