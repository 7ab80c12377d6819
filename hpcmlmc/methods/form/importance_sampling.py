"""Importance sampling around the design points checks FORM: it measures how far the approximation is off."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, stdtrit

from hpcmlmc._types import Array
from hpcmlmc.methods.form import series
from hpcmlmc.methods.form.hlrf import length
from hpcmlmc.methods.form.series import DesignPoint
from hpcmlmc.methods.importance import cross_entropy
from hpcmlmc.methods.limit_state import LimitState, condition_share
from hpcmlmc.methods.normal_source import NormalSource, RandomSampler
from hpcmlmc.methods.options import Problem
from hpcmlmc.methods.speed import LARGE_BATCH_SECONDS
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime import blocks
from hpcmlmc.runtime.failing_samples import failing_among
from hpcmlmc.runtime.sampler import OutOfSolves, Planned, Rows, Runner, Solve
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.sampling.mixture import Gaussian, Mixture
from hpcmlmc.stats.normal import Z95

# All these are judgements, unless they say otherwise.
_FIRST = 256  # samples, which give about 15% around one design point
_FEWEST_EFFECTIVE = 50  # samples that the check goes on to, so that its own error is known
_NEGLIGIBLE = 1e-4  # weight over the approximate probability, below which a sample is not solved
_FEW_FAIL = 0.25  # the probability below which it is better to count failures, even though the medians fail
_FIT_STAGES, _FIT_SAMPLES, _FIT_SHARE = 4, 1024, 0.1  # of the cross-entropy method, which gains a decade a stage
_FIT_SOLVES = (_FIT_STAGES + 1) * _FIRST  # that the shortest fit takes, with a first round after it
_BEYOND, _SKIPPED, _UNSOLVED, _FAILS, _HOLDS = range(5)
_UNDERFLOW = 1e-200  # a probability whose weights are too near the end of the floats to be screened
_RULE_OF_THREE = 3  # an event that n samples have not shown has a probability below 3/n, with 95% confidence
_SAMPLES_A_DEGREE = 3.0  # effective ones, for each degree of freedom: a few large weights make the variance
_OVERSHOOT = 1.1  # so that a round seldom falls just short
_LARGEST_SHORTFALL = 1e6  # of the standard error over its aim, so that its square stays a float
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 8  # in one round
_STEP_SHARE = 0.25  # of the solves that are left, which leaves three times as many for a step's retries
_SHORTEST_SPAN = 8  # samples in the scheduler's shortest large batch, so that rounding down leaves some growth


@dataclass(frozen=True, eq=False)
class _DensitySampler(RandomSampler):
    """This samples one limit state from a density, under the study's policy for unsolved samples."""

    state: LimitState

    def has_large_batches(self, model: Model) -> bool:
        return model.cost(self.level) < LARGE_BATCH_SECONDS

    def block_levels(self, model: Model) -> list[int]:
        return [self.level]


@dataclass(frozen=True, eq=False)
class _MarginSampler(_DensitySampler):
    """Its value is a sample's margin."""

    summarised = 0

    @property
    def key(self) -> str:
        return f"{self.stream}{self.draws.tag} margins"

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        indices = np.arange(start, stop)
        outputs = solve(self.level, self.normals(solve.model, start, stop), indices)
        return Rows(indices, self.state.margin(outputs)[None])


@dataclass(frozen=True, eq=False)
class DesignPointSampler(_DensitySampler):
    """Its three values are a sample's weight if it is on the counted side, if it is skipped, and if it is left out.

    A wide density puts some samples so far out that they cannot matter, and that a model may have no answer there.
    Those whose weight is below `least_weight` are not solved. With the `conditions` of an `any`, its further values
    are the weight if the sample fails, and if each condition holds.
    """

    counts_safe: bool
    least_weight: float
    conditions: int = 0
    keep = 0

    @property
    def key(self) -> str:
        side = "safe" if self.counts_safe else "failure"
        shares = " with shares" if self.conditions else ""
        return f"{self.stream}{self.draws.tag} counts={side} above={self.least_weight:.0e}{shares}"

    @property
    def is_pilot(self) -> bool:
        return False

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        indices, (normals, weights) = np.arange(start, stop), self.draw(solve.model, start, stop)
        assert weights is not None
        solved, margins = weights >= self.least_weight, np.full(len(indices), np.nan)
        holds = np.zeros((1 + self.conditions if self.conditions else 0, len(indices)), dtype=bool)
        if self.conditions:
            each = solve.margins(self.level, normals[solved], indices[solved])
            margins[solved] = solve.target.combine(each)
            holds[0], holds[1:, solved] = margins < 0, each < 0
        else:
            margins[solved] = self.state.margin(solve(self.level, normals[solved], indices[solved]))
        beyond = margins >= 0 if self.counts_safe else margins < 0
        values = np.where([beyond, solved & np.isnan(margins), ~solved, *holds], weights, 0.0)
        return Rows(indices, values, failing=failing_among(indices, weights, margins))


@dataclass(frozen=True)
class CheckEstimate:
    """This is the check's estimate of the failure probability on its level."""

    probability: float
    std_error: float
    samples: int
    effective: float  # the samples of equal weight that would say as much
    bounds: tuple[float, float]  # on the estimate, whatever the samples that have no output would have given
    skipped: float  # the probability of the samples that the failure policy left out
    plan: Planned | None  # unless it is finished
    shares: tuple[dict[str, float], ...] = ()  # of the conditions of an `any`, if a failure has been seen
    is_cut_short: bool = False  # by `max_solves`, so that it may rest on very few failures

    @property
    def cautious_error(self) -> float:
        """The standard error for tests and intervals. That of a check which is cut short is widened, as by Student."""
        degrees = max(self.effective / _SAMPLES_A_DEGREE, 2.0)
        return self.std_error * (float(stdtrit(degrees, 0.975)) / Z95 if self.is_cut_short else 1.0)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval, with the bounds. Weights are skewed as counts are, so its upper end is a log-normal's."""
        (low, high), reach = self.bounds, Z95 * self.cautious_error
        above = high * math.exp(reach / high) if reach < high else high + (math.e - 1) * reach
        return max(low - reach, 0.0), min(above, 1.0)


def _density(points: Sequence[DesignPoint], regions: Sequence[Array], origin_fails: bool) -> Mixture:
    chances = [1 - p.probability() if origin_fails else p.probability() for p in points]
    shares = np.maximum([*chances, *(ndtr(-length(centre)) for centre in regions)], 1e-300)
    centres = [p.point if origin_fails == (p.beta < 0) else 0.0 * p.point for p in points]
    parts = tuple(Gaussian.round(centre) for centre in (*centres, *regions))
    return cross_entropy.defensive_mixture(
        Mixture(shares / shares.sum(), parts), points[0].beta ** 2 + len(points[0].point) - 1
    )


def sampler_around(
    state: LimitState, points: Sequence[DesignPoint], problem: Problem, regions: Sequence[Array] = ()
) -> DesignPointSampler:
    """Make the sampler around the design points and other `regions`. It counts the side away from the medians."""
    origin_fails, approximate = points[0].beta < 0, series.probability(points)
    beyond = 1 - approximate if origin_fails else approximate
    least_weight = 10.0 ** math.floor(math.log10(_NEGLIGIBLE * beyond)) if beyond > _UNDERFLOW else 0.0
    draws = NormalSource(problem.seed, density=_density(points, regions, origin_fails))
    return DesignPointSampler(draws, "check", state.level, state, origin_fails, least_weight, _with_shares(problem))


def _with_shares(problem: Problem) -> int:
    """Return the number of conditions whose shares must be sampled."""
    return 0 if problem.target.needs_all else len(problem.target.margins)


def _fitted(state: LimitState, problem: Problem, runner: Runner, budget: int) -> DesignPointSampler:
    """Make a sampler for failures that the design points say nothing of, by the cross-entropy method."""
    count = blocks.round_down(min(_FIT_SAMPLES, max(budget // (2 * _FIT_STAGES), _FIRST)), large_batches=True)
    origin = Gaussian.round(np.zeros(state.dimension))
    draws = NormalSource(problem.seed, density=Mixture(np.ones(1), (origin,)))
    for stage in range(_FIT_STAGES):
        sampler = _MarginSampler(draws, f"check-fit-{stage}", state.level, state)
        margins = runner.sample({sampler: count})[sampler].values[0]
        normals, weights = sampler.draw(problem.model, 0, count)
        assert weights is not None
        failing, fewest = int((margins < 0).sum()), int(_FIT_SHARE * count)
        lowest = np.argsort(margins, kind="stable")[: max(failing, fewest)]
        draws = NormalSource(problem.seed, density=cross_entropy.fit(normals[lowest], weights[lowest]))
        if failing >= fewest:
            break
    return DesignPointSampler(draws, "check", state.level, state, False, 0.0, _with_shares(problem))


def _shares(sampler: DesignPointSampler, summary: Summary) -> Iterator[dict[str, float]]:
    """Yield each condition's share. A sample in which it holds fails, so the product of the two values is a square."""
    if not (sampler.conditions and (fails := summary[_FAILS]).mean > 0):
        return
    for holds in (summary[_HOLDS + number] for number in range(sampler.conditions)):
        share = holds.mean / fails.mean
        scatter = (1 - 2 * share) * (holds.variance + holds.mean**2) + share**2 * (fails.variance + fails.mean**2)
        yield condition_share(holds.mean, fails.mean, scatter / summary.samples, fails.effective_size)


def _estimate(sampler: DesignPointSampler, summary: Summary) -> CheckEstimate:
    seen, skipped = summary[_BEYOND], summary[_SKIPPED].mean
    low, high = seen.mean, seen.mean + skipped + summary[_UNSOLVED].mean
    beyond = min(low / max(1 - skipped, 1e-300), high)  # among the samples that were not left out
    if sampler.counts_safe:
        low, beyond, high = 1 - high, 1 - beyond, 1 - low
    low, probability, high = np.clip([low, beyond, high], 0.0, 1.0).tolist()
    # With nothing seen, only the samples from the model's own law give a bound: 3/n, with 95% confidence.
    error = seen.std_error if seen.mean > 0 else _RULE_OF_THREE / (Z95 * cross_entropy.DEFENSIVE * summary.samples)
    shares = tuple(_shares(sampler, summary))
    return CheckEstimate(probability, error, summary.samples, seen.effective_size, (low, high), skipped, None, shares)


def _needed_samples(current: CheckEstimate, seen: float, aim: Callable[[CheckEstimate], float]) -> float:
    """Return the samples that the aim takes, or 0 if it is met. `seen` is the probability of the counted side."""
    wanted = min(aim(current), seen / math.sqrt(_FEWEST_EFFECTIVE)) if seen > 0 else current.std_error / 2
    if not current.std_error > wanted:
        return 0.0
    return _OVERSHOOT * current.samples * min(current.std_error / max(wanted, 1e-300), _LARGEST_SHORTFALL) ** 2


def _sampled(sampler: DesignPointSampler, runner: Runner, last: Summary | None, count: int) -> Summary:
    """Go on from the `last` summary to `count` samples, or as far as `max_solves` allows once retries are paid for.

    A round that runs out of solves is lost, so the end of a budget is spent in steps.
    """
    with suppress(OutOfSolves):
        while (have := last.samples if last else 0) < count:
            step = blocks.round_down(min(have + _STEP_SHARE * runner.solves_left(), count), large_batches=True)
            last = runner.sample({sampler: max(step, blocks.round_up(have + 1, large_batches=True))})[sampler]
    if last is None:
        raise OutOfSolves
    return last


def _rounds(
    sampler: DesignPointSampler, runner: Runner, aim: Callable[[CheckEstimate], float], budget: int
) -> Iterator[CheckEstimate]:
    """Yield the estimate after each round. The last has no plan: it meets the aim, or has spent the budget."""
    is_limited, budget = runner.solves_left() <= budget, int(min(budget, runner.solves_left()))
    count, level, summary = min(_FIRST, budget), sampler.level, None
    while True:
        wanted = max(blocks.round_down(count, large_batches=True), 1)
        summary = _sampled(sampler, runner, summary, wanted)
        current, samples = _estimate(sampler, summary), summary.samples
        need = min(_needed_samples(current, summary[_BEYOND].mean, aim), budget)
        is_spent = need == budget and blocks.round_down(budget, large_batches=True) <= samples
        has_run_out = bool(need) and samples < wanted
        if not need or is_spent or has_run_out:
            yield replace(current, is_cut_short=has_run_out or (is_spent and is_limited))
            return
        yield replace(current, plan=Planned(level, need, need - samples, {level: 1.0}, sampler))
        count = min(max(int(need), int(_LEAST_GROWTH * samples) + _SHORTEST_SPAN), _MOST_GROWTH * samples, budget)


def check(
    sampler: DesignPointSampler, problem: Problem, runner: Runner, aim: Callable[[CheckEstimate], float], budget: int
) -> Iterator[CheckEstimate]:
    """Yield the estimate after each round, until its standard error is what `aim` asks of it.

    With many inputs the medians may fail while few samples do. One minus the safe share then has no digits left, and
    the design points, which bound the safe side, are no guide. So the check starts again, and counts failures.
    """
    for sampled in _rounds(sampler, runner, aim, budget):
        few_may_fail = sampled.interval[0] < _FEW_FAIL and sampled.effective > 0
        left = int(min(budget - sampled.samples, runner.solves_left()))
        if sampler.counts_safe and few_may_fail and left >= _FIRST and runner.solves_left() >= _FIT_SOLVES:
            yield from _rounds(_fitted(sampler.state, problem, runner, left), runner, aim, left)
            return
        yield sampled
