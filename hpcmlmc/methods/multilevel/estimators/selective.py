"""The estimator of a failure probability under selective refinement, and its choice of samples to carry."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

from hpcmlmc._types import Array
from hpcmlmc.methods import screening
from hpcmlmc.methods.multilevel.estimators.base import FEW_SOLVES, IndexSet, Scheme, Streams
from hpcmlmc.methods.multilevel.estimators.probability import ProbabilityEstimator
from hpcmlmc.methods.multilevel.selective_refinement import indicators
from hpcmlmc.methods.multilevel.selective_refinement.carried import FEWEST_WORTHWHILE, CarriedSamples
from hpcmlmc.methods.multilevel.selective_refinement.conditions import EventCheck
from hpcmlmc.methods.multilevel.selective_refinement.criterion import Criterion, EventCriterion
from hpcmlmc.methods.multilevel.selective_refinement.criterion_check import CriterionCheck
from hpcmlmc.methods.normal_source import NormalSource
from hpcmlmc.methods.options import Problem, SelectiveSampling
from hpcmlmc.methods.samplers import OutputSampler
from hpcmlmc.runtime import summary as rows
from hpcmlmc.runtime.blocks import round_down
from hpcmlmc.runtime.sampler import LevelRefused, Planned, Runner, Sampler
from hpcmlmc.sampling.mixture import Gaussian, Mixture

_COST_SHARE = 0.2  # a judgement: the share of a run's cost for carrying samples beyond those that it must carry
_FEWEST_FAILURES = 4  # which give a reliability index to about 0.2
_STRETCHED_INDEX = 1.2  # a judgement: the reliability index after stretching, at which one sample in nine fails
_STRETCHED_SHARE = 0.5  # a judgement: stretched samples for each one from the inputs' own distribution
# A judgement: the share of `max_solves` for the first carried samples. All checks together take about three times as
# much.
_SHARE_OF_SOLVES = 0.05
_FURTHER_SHARE = 0.1  # a judgement: the share of `max_solves` for carrying samples beyond those that must be
_NEAREST = 0.25  # a judgement: the share of the stretched samples that are taken to lie near the limit state


def _nearest(margins: Array) -> Array:
    """Return the margins (levels, n) of the samples that lie nearest to the threshold on the finest level."""
    return margins[:, np.argsort(np.abs(margins[-1]), kind="stable")[: round(_NEAREST * margins.shape[1])]]


class SelectiveEstimator(ProbabilityEstimator):
    """Estimates a probability from samples that are refined only while they lie near the threshold."""

    selective = True

    def __init__(self, problem: Problem, options: SelectiveSampling, runner: Runner) -> None:
        super().__init__(problem, options, runner)
        self.first_stop = max(self.base, 1)
        self.nominal_draws = NormalSource(problem.seed)
        self.most_carried = min(options.carried_samples, options.max_samples or options.carried_samples)
        self._wants_carried = self.most_carried > 0
        if options.max_solves:
            affordable = _SHARE_OF_SOLVES * self.solves_allowed / (self.first_stop + 2)
            self.most_carried = min(self.most_carried, round_down(affordable, large_batches=True))
        self._deepest_possible = self.model.max_level
        self._stretched: NormalSource | None = None
        self._check: EventCheck | None = None

    def run_pilot(self) -> None:
        """Also start the refinement test as the pilot has calibrated it."""
        super().run_pilot()
        if self._check is None:
            event = self.pilot.criterion
            criteria = event.conditions if isinstance(event, EventCriterion) else (event,)
            carried = partial(CarriedSamples, self.runner, self.quantity, self.extrapolation, self.screens)
            checks = (
                CriterionCheck(carried(i, bool(self.options.max_solves)), each, self._tolerance_of_a_check)
                for i, each in enumerate(criteria)
            )
            self._check = EventCheck(tuple(checks), event)

    def _tolerance_of_a_check(self, probability: float) -> float:
        """Share the tolerance among the conditions, since the biases that their checks count may add up."""
        return self.options.tolerance(probability) / len(self.quantity.conditions)

    @property
    def check(self) -> EventCheck:
        """The refinement test, as the pilot and the carried samples have left it."""
        assert self._check, "`review` runs the pilot before any round that needs it"
        return self._check

    def criterion(self, level: int, alone: bool) -> Criterion | None:
        return self.check.criterion if level > 1 and not alone else None

    def schemes(self, form: Scheme | Literal["auto"], choices: tuple[Scheme, ...]) -> tuple[Scheme, ...]:
        """Return the schemes that a run may choose from. With few solves, a correction's noise outweighs its gain."""
        if form != "auto":
            return (form,)
        shares = self.options.shares_solves and self.problem.budget_share < 1  # level 0's stream, with a mean
        return (
            ("one-term",) if self.solves_allowed < FEW_SOLVES and self.solves_every_sample and not shares else choices
        )

    def fewest_carried(self, level: int) -> int:
        """Return the samples that must be carried to a level that the estimate uses. Each level costs the same."""
        share = self.model.cost(min(self.first_stop + 1, level)) / self.model.cost(level)
        return math.ceil(self.most_carried * min(share, 1.0))

    def review(self, data: Streams, wanted: Mapping[int, int]) -> None:
        """Carry the samples that this round's levels need and its cost allows."""
        finest = max(wanted)
        if finest < 2 or not self.compares_levels:  # no sample can skip a level yet
            return
        self.run_pilot()
        if not self.pilot.criterion.spares_any or finest <= self.first_stop or not self.most_carried:
            return
        probability = self.rough_probability(data)
        for level in range(self.first_stop + 1, finest + 1):
            self.check.carry(self.nominal_draws, level, self.fewest_carried(level), probability)
        self._carry_stretched(probability)
        if self.ratio(data, finest) < self.pilot.criterion.ratio:  # a slow start may not last
            few = min(FEWEST_WORTHWHILE, self.most_carried)
            if self._stretched and not self.draws.density:
                self.check.carry_stretched(self._stretched, finest, round(few / _NEAREST))
            else:
                self.check.carry(self.draws, finest, few, probability)
        first_check = self.most_carried * self._cost_of_carrying(self.first_stop + 1)
        self._carry_further(finest, max(_COST_SHARE * self._planned_cost(data, wanted), first_check), probability)
        self.least_level = max([self.least_level, *self.check.refutations])

    def expected_checks(self, finest: int, seconds: float) -> dict[Sampler, int]:
        if self._check is None or not (self.pilot.criterion.spares_any and self.most_carried):
            return {}
        carried, budget, found = self.check.checks[0].carried, _COST_SHARE * seconds, dict[Sampler, int]()
        for level in range(self.first_stop + 1, finest + 1):
            fewest, each = self.fewest_carried(level), self._cost_of_carrying(level)
            count = min(self.most_carried, fewest + int(budget / each))
            found[carried.sampler(self.nominal_draws, level, count, trial=False)] = count
            budget -= (count - fewest) * each
        return found

    def stopping_bias(self, finest: int, estimate: float) -> float:
        return self.check.counted_bias(estimate) if finest > 1 and self.compares_levels else 0.0

    def rough_probability(self, data: Streams) -> float | None:
        """Return the probability of failure, once some stream has seen enough failures to tell its magnitude."""
        for stream in data.values():
            if (failures := stream.summary[indicators.FINE]).effective_size >= _FEWEST_FAILURES:
                return failures.mean
        return None

    def _carry_stretched(self, probability: float | None) -> None:
        """Check the test near a rare failure, which few samples of the inputs' own distribution come close to."""
        if self._stretched or not probability:
            return
        index, level = -float(ndtri(min(probability, 0.5))), self.first_stop + 1
        stretch = round(2 * index / _STRETCHED_INDEX) / 2  # in halves, so that noise seldom changes the stream
        if stretch > 1:
            wide = Gaussian.round(np.zeros(self.model.dimension(level)), stretch)
            self._stretched = NormalSource(self.problem.seed, density=Mixture(np.ones(1), (wide,)))
            self.check.carry_stretched(self._stretched, level, math.ceil(_STRETCHED_SHARE * self.most_carried))

    def _planned_cost(self, data: Streams, wanted: Mapping[int, int]) -> float:
        """Predict the declared seconds of the streams once they have these counts."""
        return sum(
            stream.sampler.spent(self.model, stream.summary)
            + max(wanted.get(level, 0) - stream.summary.samples, 0) * stream.sampler.cost(self.model)
            for level, stream in data.items()
        )

    def _carry_further(self, finest: int, budget: float, probability: float | None) -> None:
        """Spend a budget on carrying more samples, to the coarser levels first, and on past the finest one in use."""
        for level in range(self.first_stop + 2, self._deepest_possible + 1):
            each = self._cost_of_carrying(level)
            if level > finest and not self.unscreened:
                budget -= sum(
                    step.cost(self.model) for step in screening.preparation(self.model, self.problem.seed, level)
                )
            paid_for = self.fewest_carried(level) if level <= finest else 0
            count = min(self.most_carried, round_down(paid_for + max(budget, 0.0) / each, large_batches=True))
            spent = count * sum(range(self.first_stop + 3, level + 2))  # solves, on this level and the ones before
            if count < min(FEWEST_WORTHWHILE, self.most_carried) or spent > _FURTHER_SHARE * self.solves_allowed:
                return
            try:  # in long steps only, since each is a barrier
                if count == self.most_carried or count >= 2 * self.check.count(self.nominal_draws, level):
                    self.check.carry(self.nominal_draws, level, count, probability, trial=level > finest)
            except LevelRefused:
                self._deepest_possible = level - 1
                return
            if level in self.check.unsolved_trials:
                self._deepest_possible = level - 1
            if count < self.most_carried or level > self._deepest_possible:
                return
            budget -= (count - paid_for) * each

    def _cost_of_carrying(self, level: int) -> float:
        screens = None if self.unscreened else screening.Screens({})
        return OutputSampler(self.nominal_draws, "carried", level, 0, self.extrapolation, screens).cost(self.model)

    @property
    def first_regular_step(self) -> int:
        """The first regular step, which counts from the last level on which a new mode appears."""
        return super().first_regular_step + max(self.check.reordering_level - self.base, 0)

    def coupled_margins(self) -> list[Array]:
        """Prefer samples near the limit state, since the mode that governs there may converge more slowly."""
        for draws in (self.draws if self.draws.density else self._stretched, self.nominal_draws):
            margins = self.check.deepest(draws) if draws else []
            if margins and min(map(len, margins)) > self.first_regular_step + 1:
                return list(map(_nearest, margins)) if draws is self._stretched else margins
        return super().coupled_margins()

    def solves(self, data: Streams, level: int, alone: bool) -> dict[int, float]:
        if alone or level < 2:
            return super().solves(data, level, alone)
        reach = dict.fromkeys(range(min(self.first_stop, level) + 1), 1.0)
        for n in range(self.first_stop + 1, level + 1):
            # The chance of reaching level n, smoothed by one pseudo-count whose prior falls by the ratio per level.
            reached, samples = 0.0, 0
            if any(stream >= n for stream in data):
                summary = data[self._largest_stream(data, n)].summary
                reached, samples = summary.work[[rows.SOLVES, rows.SCREENED], n].sum(), summary.samples
            reach[n] = (reached + 1) / (samples + self.pilot.criterion.ratio / reach[n - 1])
        return reach

    def planned(self, stream: Planned, data: Streams) -> Planned:
        if self.unscreened and stream.more and stream.level > stream.like.level:
            solves = dict(stream.solves)
            for finest in range(stream.like.level + 1, stream.level + 1):
                for level in range(finest + 1):
                    solves[level] += self.fewest_carried(finest) / stream.more
            stream = replace(stream, solves=solves)
        return super().planned(stream, data)

    def report(self, data: Streams, index_set: IndexSet) -> tuple[dict[str, Any], list[str]]:
        details, warnings = super().report(data, index_set)
        if index_set[-1] < 2 or not self.compares_levels:
            return details, warnings
        if not self.pilot.criterion.spares_any:
            warnings.append(
                "The output is often infinite, or exactly the same on two levels, so a sample's error cannot be "
                "estimated and none was spared a finer level. Does the model use its level?"
            )
        warnings += [
            f"The model could not solve {unsolved:,} samples that were carried on to level {level} as a check. The "
            "estimate does not use that level, so they count neither as failures nor as safe."
            for level, unsolved in self.check.unsolved_trials.items()
        ]
        if carried_rows := self.check.rows(self.nominal_draws):
            details["carried_samples"] = carried_rows
        elif (
            self._wants_carried
            and self.options.max_solves
            and self.pilot.criterion.spares_any
            and index_set[-1] > self.first_stop
        ):
            warnings.append("The solves were too few to check for a failure mode that only a finer mesh shows.")
        if (level := self.check.reordering_level) > self.first_stop:
            warnings.append(
                f"Level {level} changes some samples far more than the coarser levels suggest, like a failure mode "
                "that only a finer mesh shows. The run has allowed for this, so the estimate includes it."
            )
        return details, warnings
