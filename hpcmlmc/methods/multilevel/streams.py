"""The streams of samples of a multilevel run, and the rounds that lengthen them within the run's budgets."""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from hpcmlmc._errors import RunError
from hpcmlmc.methods.budget import Budget, EndsShort
from hpcmlmc.methods.multilevel.allocation import within_budget
from hpcmlmc.methods.multilevel.estimate import MultilevelEstimate
from hpcmlmc.methods.multilevel.estimators.base import (
    FEW_SOLVES,
    IndexSet,
    MultilevelEstimator,
    Scheme,
    Stream,
    first_level,
    index_set_of,
)
from hpcmlmc.methods.multilevel.forecast import forecast
from hpcmlmc.methods.multilevel.outlook import outlook
from hpcmlmc.methods.samplers import CoupledSampler, lowest_solved
from hpcmlmc.runtime.blocks import is_quick, round_down, round_up
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import OutOfSolves
from hpcmlmc.runtime.summary import REPEATED, SOLVES, Summary
from hpcmlmc.sampling.sobol import REPLICATES

_GIVE_UP_SAMPLES = 1e4, 1e7  # the range in which a run with nothing to go by gives up, whatever a sample costs

# These are judgements, which say how `max_solves` is spent.
_WARM_UP_SHARE = 0.3  # for the warm-up of the levels that every run needs
_GROWTH, _LONGEST_STEP = 3, 0.6  # a round takes at most this multiple of those spent, and this share of those left
_LAST_ROUND, _FEWEST_IN_A_ROUND = 0.1, 8  # the share and the number below which one round takes all that are left
_MARGIN = 3  # standard deviations, by which a round whose solves are random stays within them
_PARTS = 2**16  # of a round's increases, among which a cut chooses


def _with_margin(seen: float, most: int, have: int, more: int) -> float:
    """Bound the solves of `more` samples, of a kind of which `have` samples took `seen`, and each at `most` so many."""
    expected = seen * more / have
    return expected + _MARGIN * math.sqrt(expected * most * (1 + more / have))


class SingleLevel(NamedTuple):
    """Names a level that is sampled alone, and its bias."""

    level: int
    bias: float


class Round(NamedTuple):
    """Holds the levels of the next estimate, and the samples that each stream is to have by then."""

    index_set: IndexSet
    counts: dict[int, int]


class StreamSet:
    """Holds the samples that a run has so far, by each stream's finest level, and runs its rounds."""

    def __init__(
        self,
        estimator: MultilevelEstimator,
        schemes: tuple[Scheme, ...],
        single: SingleLevel | None,
        reserve: float = 0.0,
    ) -> None:
        """Begin with no samples. The streams leave a `reserve` of solves unspent."""
        self.estimator, self.options, self.sobol = estimator, estimator.options, estimator.draws.sobol
        self.schemes, self.scheme = schemes, schemes[0]
        self.single = single if estimator.model.max_level else SingleLevel(0, 0.0)
        self.max_level = self.single.level if self.single else estimator.model.max_level
        self.budget = Budget(self.options.max_samples)
        self.data: dict[int, Stream] = {}
        self.latest: MultilevelEstimate | None = None
        self.least_error = math.inf  # the least standard error that any round has ended with
        self._reserve = reserve
        self.full_warmup = self.whole(max(self.options.warmup, estimator.fewest_samples(alone=False)))
        self.warmup = self._cut_to_solves(self.full_warmup)
        seconds = estimator.least_sample_seconds(self.single.level if self.single else 0)
        self.give_up_samples = int(self.budget.give_up_samples(seconds, *_GIVE_UP_SAMPLES))
        if self.options.max_solves and estimator.solves_every_sample:  # the user has said how long to try
            self.give_up_samples = max(self.give_up_samples, self.options.max_solves)
        self._discarded = 0  # samples of streams that had to start again

    @property
    def min_level(self) -> int:
        """The coarsest level on which the run may end."""
        return self.max_level if self.single else self.estimator.least_level

    def count(self, level: int) -> int:
        """Return the samples that a stream has."""
        return self.data[level].summary.samples if level in self.data else 0

    def whole(self, count: float) -> int:
        """Round a count up to one that a stream can have, which for Sobol points is a power of two."""
        return max(REPLICATES, 1 << (math.ceil(count) - 1).bit_length()) if self.sobol else round_up(count)

    def rounded_down(self, count: float) -> int:
        """Round a count down to one that a stream can have."""
        whole = round_down(count, is_quick(self.estimator.model))
        return 1 << whole.bit_length() >> 1 if self.sobol else whole

    def _index_set(self, finest: int) -> IndexSet:
        return (self.max_level,) if self.single else index_set_of(self.scheme, finest)

    def _warm_up_solves(self) -> int:
        """Return the most solves of one sample in each of the streams that every run needs."""
        solved = (
            (0 if self.estimator.selective else first_level(level, self._is_alone(level)), level)
            for level in self._index_set(self.min_level)
        )
        return sum(level + 1 - lowest_solved(first, self.estimator.extrapolation) for first, level in solved)

    def _cut_to_solves(self, start: int) -> int:
        """Cut the samples with which a stream starts, so that the warm-up takes only its share of `max_solves`."""
        if (most := _WARM_UP_SHARE * self.estimator.solves_allowed / self._warm_up_solves()) >= start:
            return start
        return max(self.rounded_down(most), round_up(2, is_quick(self.estimator.model)))

    @property
    def can_compare_levels(self) -> bool:
        """Whether `max_solves` allows for the least warm-up of the levels that the bias is judged from."""
        estimator = self.estimator
        if self.single or not self.options.max_solves:
            return True
        # Several quantities share their solves only if all of them decide alike.
        fewest = estimator.fewest_solves if estimator.problem.budget_share == 1 else MultilevelEstimator.fewest_solves
        needed = self.warmup * self._warm_up_solves() + estimator.pilot_solves()
        return self.options.max_solves >= fewest and needed <= estimator.solves_allowed

    def first_round(self) -> Round:
        """Plan the warm-up of levels 0 and 1 or of the single level, or with few solves of all that a run needs."""
        return self._warm_up(self._index_set(self.min_level if self.estimator.solves_allowed < FEW_SOLVES else 1))

    def _warm_up(self, index_set: IndexSet) -> Round:
        """Start the streams that have no samples, and leave the others as they are."""
        fewest = self._cut_to_solves(self.whole(self.estimator.fewest_samples(alone=True)))
        starts = dict.fromkeys(index_set, self.warmup) | {index_set[0]: max(self.warmup, fewest)}
        wanted = self.within_sample_budget(Round(index_set, {n: self.count(n) or start for n, start in starts.items()}))
        if min(wanted.counts.values()) < 2:
            return Round(index_set, {level: self.count(level) or 2 for level in index_set})
        return wanted

    def within_sample_budget(self, wanted: Round) -> Round:
        """Cut a round's increases in proportion, so that they fit `max_samples`."""
        have = {level: self.count(level) for level in self.data}
        counts = {level: int(min(count, self.estimator.most_samples)) for level, count in wanted.counts.items()}
        budget = self.budget.limit() - self._discarded
        return Round(wanted.index_set, within_budget(have, counts, budget, self.sobol, is_quick(self.estimator.model)))

    def solves_left(self) -> float:
        """Return the solves that these streams may still take."""
        return max(self.estimator.runner.solves_left() - self._reserve, 0)

    def next_step(self, spent: float = math.inf) -> float:
        """Return the solves for the next round after those `spent`, which leave room to correct its allocation."""
        left = self.solves_left()
        if left <= max(_LAST_ROUND * self.estimator.solves_allowed, _FEWEST_IN_A_ROUND):
            return left
        return min(max(_GROWTH * spent, _LAST_ROUND * left), _LONGEST_STEP * left)

    def _stream_solves(self, level: int, count: int) -> float:
        """Bound the solves that would bring a stream to a count, with a margin for refinement and retries."""
        sampler, model, have = self._sampler(level), self.estimator.model, self.count(level)
        if count <= have or not (expected := self.estimator.runner.solves_needed({sampler: count})):
            return 0.0
        more, most = count - have, sampler.uncertain_solves()
        if not have:
            return math.ceil(expected + most * more)
        work = self.data[level].summary.work
        surplus = max(work[SOLVES].sum() - sum(sampler.expected_solves(model, 0, have).values()), 0.0)
        refining = min(_with_margin(surplus + 1, most, have, more), most * more)
        return math.ceil(expected + refining + _with_margin(work[REPEATED].sum(), 1, have, more))

    def solves_for(self, counts: Mapping[int, int]) -> float:
        """Bound the solves of a round. Those that another quantity has made are free."""
        return sum(self._stream_solves(level, count) for level, count in counts.items())

    def _most(self, least: int, most: int, fits: Callable[[int], bool]) -> int:
        """Find the greatest count in a range that a stream can have and that `fits`, or else the least."""
        beyond = bisect_left(range(least + 1, most + 1), True, key=lambda count: not fits(self.rounded_down(count)))
        return max(self.rounded_down(least + beyond), least)

    def paid_for(self, level: int) -> int:
        """Return the samples that a stream can have with no new solve, since another quantity has made them."""
        if self.estimator.problem.budget_share == 1:
            return self.count(level)
        most = int(min(self.options.max_solves or 0, self.estimator.most_samples))
        return self._most(self.count(level), most, lambda count: not self._stream_solves(level, count))

    def affordable(self, wanted: dict[int, int]) -> dict[int, int]:
        """Cut a round's increases in proportion until they fit `max_solves`, and give what is left over to any."""
        if not self.options.max_solves or self.solves_for(wanted) <= (left := self.solves_left()):
            return wanted
        have = {level: min(self.paid_for(level), count) for level, count in wanted.items()}

        def cut(parts: int) -> dict[int, int]:
            return {n: self.rounded_down(have[n] + (count - have[n]) * parts / _PARTS) for n, count in wanted.items()}

        counts = cut(bisect_left(range(1, _PARTS), True, key=lambda parts: self.solves_for(cut(parts)) > left))

        def fits(level: int, count: int) -> bool:
            return self.solves_for(counts | {level: count}) <= left

        for level in wanted:
            counts[level] = self._most(counts[level], wanted[level], partial(fits, level))
        return counts

    def _is_alone(self, level: int) -> bool:
        return level == 0 or self.single is not None

    def _sampler(self, level: int) -> CoupledSampler:
        return self.estimator.sampler(level, self._is_alone(level))

    def _discard_outdated(self) -> bool:
        """Drop the streams whose samplers a review has changed, and say whether there were any."""
        outdated = [level for level, stream in self.data.items() if stream.sampler.key != self._sampler(level).key]
        self._discarded += sum(self.data.pop(level).summary.samples for level in outdated)
        return bool(outdated)

    def sample(self, wanted: Round) -> MultilevelEstimate:
        """Run a round, and return the estimate after it. A stream starts again if the estimator changes its sampler."""
        self.estimator.review(self.data, wanted.counts)
        if self._discard_outdated():
            wanted, self.latest = self._warm_up(wanted.index_set), None
        index_set, counts = wanted.index_set, self.affordable(wanted.counts)
        if counts != wanted.counts and (min(counts.values()) < 2 or all(counts[n] <= self.count(n) for n in counts)):
            raise OutOfSolves
        samplers = {level: self._sampler(level) for level in counts}

        def read(summaries: Mapping[str, Summary]) -> MultilevelEstimate | None:
            found = {n: Stream(s, summaries[s.key]) for n, s in samplers.items() if s.key in summaries}
            data = self.data | {n: stream for n, stream in found.items() if stream.summary[0].count > 1}
            if not set(index_set) <= set(data):
                return None
            return MultilevelEstimate(
                self.estimator, data, index_set, self.scheme, self.single.bias if self.single else None
            )

        def assess(summaries: Mapping[str, Summary]) -> Result | None:
            return estimate.result() if (estimate := read(summaries)) else None

        summaries = self.estimator.runner.sample({samplers[n]: count for n, count in counts.items()}, assess)
        current = read({sampler.key: summary for sampler, summary in summaries.items()})
        if current is None and self.warmup < self.full_warmup:
            # One failed solve can spoil a warm-up that the budget has cut, so those streams go on if they can.
            spoilt = {n: self.whole(2 * counts[n]) for n, s in samplers.items() if summaries[s][0].count < 2}
            more = Round(index_set, counts | spoilt)
            is_warm_up = 0 < max(spoilt.values(), default=0) <= self.full_warmup
            if is_warm_up and self.affordable(self.within_sample_budget(more).counts) == more.counts:
                return self.sample(more)
            raise EndsShort("The model failed on too many of the few samples that method.max_solves allows.")
        if current is None:
            raise RunError("The model failed on all, or all but one, of a level's samples, or gave infinite outputs.")
        if not math.isfinite(current.inflated_error):
            raise RunError("The model's outputs are too large for their variance to be computed. Rescale them.")
        self.data, self.latest = dict(current.data), current
        self.least_error = min(self.least_error, current.std_error or math.inf)
        self.estimator.runner.attach("outputs", partial(self.estimator.outputs, current.data, index_set))
        return current

    def publish(self, current: MultilevelEstimate) -> None:
        """Make an estimate the answer so far, with a forecast once there are enough levels for one."""
        runner, known = self.estimator.runner, (current, self.max_level, self.warmup)
        has_forecast = current.finest >= self.min_level
        runner.publish(current.result(), partial(forecast, *known) if has_forecast else None)
        runner.expect(partial(outlook, *known) if has_forecast else None)
