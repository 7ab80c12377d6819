"""What the multilevel loop needs to know about a kind of quantity."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from hpcmlmc.methods.multilevel.terms import Term
from hpcmlmc.methods.normal_source import NormalSource
from hpcmlmc.methods.options import Problem, Sampling
from hpcmlmc.methods.samplers import CoupledSampler, lowest_solved
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime import summary as rows
from hpcmlmc.runtime.sampler import Planned, Runner, Sampler
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.stats.normal import Z95
from hpcmlmc.stats.trend import RateEstimate

_T95 = 2.039513  # the 97.5% quantile of Student's t, for the 32 replicates of Sobol points

FEW_SOLVES = 3000
"""A judgement: with fewer solves than this, a run starts on all the levels that it needs, and in its simplest form."""


@dataclass(frozen=True)
class Stream:
    """Pairs a sampler with the summary of its samples so far."""

    sampler: Any
    summary: Summary


Streams = Mapping[int, Stream]
"""The streams so far, by their finest level."""

IndexSet = tuple[int, ...]
"""The levels of a telescoping sum: the quantity on the first, plus the difference to each next one."""


Scheme = Literal["all-levels", "two-level", "one-term"]
"""Which levels a telescoping sum uses. Studies and results call it `form`."""


def index_set_of(scheme: Scheme, finest: int) -> IndexSet:
    """Return the levels between which a scheme takes its corrections."""
    return {"all-levels": tuple(range(finest + 1)), "two-level": (0, finest), "one-term": (finest,)}[scheme]


class MultilevelEstimator(ABC):
    """Says which samples one kind of quantity needs on each level, and turns their summaries into terms.

    A stream is `alone` if it samples the quantity on one level, as the first term does, and not a correction. Only
    `review` and `sampler` may ask the runner for work.
    """

    selective = False  # whether every stream starts on level 0, so that a scheme may leave levels out
    most_samples = math.inf  # that one stream may have
    fewest_solves = 100  # a judgement: with fewer, the noise of the corrections leaves an estimate of no use
    variance_order = 2  # a correction's variance falls as this power of the error ratio

    def __init__(self, problem: Problem, options: Sampling, runner: Runner) -> None:
        self.problem, self.options = problem, options
        self.runner = runner
        self.model = problem.model
        self.base = capabilities_of(problem.model).converges_from  # the first level that the finer ones refine
        self.draws = NormalSource(problem.seed, options.sampling == "sobol")
        self.extrapolation = self.model.error_ratio if options.extrapolate else None
        # One correction may be small by chance, so the bias is judged from two.
        self.least_level = min(self.base + 2, self.model.max_level)
        self.compares_levels = True  # unless the solves are too few, so that one level is sampled with no checks
        # The solves by which the first stages are sized. A method that shares its solves is run again on those of the
        # other quantities, and must then ask for the same stages.
        self.solves_allowed = math.inf
        if options.max_solves:
            own = options.max_solves * problem.budget_share
            self.solves_allowed = own if options.shares_solves else runner.solves_left()

    def with_options(self, options: Sampling) -> Self:
        """Return an estimator with another budget, which keeps this one's pilot, screens and count of solves."""
        other = copy.copy(self)
        other.options = options
        return other

    @property
    def solves_every_sample(self) -> bool:
        """Whether each sample takes a solve, as it does unless bounds stand in for it."""
        return True

    def pilot_solves(self) -> int:
        """Return the solves that must be made before the first correction that the bias rests on."""
        return 0

    @property
    def first_regular_step(self) -> int:
        """The first level whose step from the level below falls at the rate of the later ones."""
        return self.base + (2 if self.extrapolation else 1)

    def review(self, data: Streams, wanted: Mapping[int, int]) -> None:  # noqa: B027 (most estimators check nothing)
        """Check what the samplers rest on, before a round brings the streams to these counts.

        This may change the samplers, whose streams then start again, and may raise `least_level`.
        """

    def expected_checks(self, finest: int, seconds: float) -> dict[Sampler, int]:
        """Return the samples that `review` will have asked for, in a run that ends on this level at this cost."""
        return {}

    def least_sample_seconds(self, level: int) -> float:
        """Return the declared cost of the cheapest sample on a level."""
        return self.model.cost(level)

    def fewest_samples(self, alone: bool) -> int:
        """Return the minimum number of samples for a usable variance."""
        return 2

    @abstractmethod
    def sampler(self, level: int, alone: bool) -> CoupledSampler:
        """Return the sampler of a level's stream. This builds the level's screens, if it needs any."""

    @abstractmethod
    def term(self, data: Streams, coarse: int | None, fine: int) -> Term:
        """Estimate the quantity on `fine` less that on `coarse`, from the stream of `fine`."""

    def correction(self, data: Streams, level: int) -> tuple[int, Term]:
        """Return the stream that knows most of a level's correction, and that correction."""
        return level, self.term(data, level - 1, level)

    def part(self, data: Streams, stream: int, level: int) -> Term:
        """Estimate a level's correction, or on level 0 the quantity, from a stream that solves on that level."""
        return self.term(data, level - 1 if level else None, level)

    @abstractmethod
    def ratio(self, data: Streams, finest: int) -> float:
        """Estimate the factor by which the bias falls per level."""

    def trend(self, data: Streams, finest: int, likely: float) -> RateEstimate:
        """Return the conservative error ratio for the bias, with its evidence."""
        return RateEstimate.taken(likely)

    def bias_scales(self, data: Streams, estimate: float, corrections: list[Term]) -> list[float]:
        """Return the factors that turn the corrections into a sequence that falls by the error ratio."""
        return [1.0] * len(corrections)

    def stopping_bias(self, finest: int, estimate: float) -> float:
        """Return the bias from samples that selective refinement has stopped too early. No finer level reduces it."""
        return 0.0

    @abstractmethod
    def plain_variance(self, data: Streams, index_set: IndexSet, estimate: float) -> float:
        """Return the variance of one sample of plain Monte Carlo."""

    def estimate(self, data: Streams, index_set: IndexSet, terms: list[Term]) -> float:
        """Add the terms of the telescoping sum up to the quantity."""
        return math.fsum(term.mean for term in terms)

    def interval(
        self, data: Streams, index_set: IndexSet, estimate: float, std_error: float, bias: float
    ) -> tuple[float, float]:
        """Return the 95% interval, with the whole bias on each side."""
        reach = (_T95 if self.draws.sobol else Z95) * std_error + bias
        return estimate - reach, estimate + reach

    def diagnostics(self, data: Streams, index_set: IndexSet) -> dict[int, str]:
        """Find the streams whose error cannot be believed yet, whatever its size, and say why of each."""
        return {}

    def why_no_error(self, data: Streams, index_set: IndexSet) -> str | None:
        """Say why the samples are too few for any sampling error to be stated, if they are."""
        return None

    def degrees_of_freedom(self, data: Streams, terms: list[Term]) -> float:
        """Return the degrees of freedom of the sampling error, by Satterthwaite's formula."""
        if not (total := sum(term.estimator_variance for term in terms)):
            return math.inf
        noise = [max(term.variance_cv**2 / 2, 1 / max(term.samples - 1, 1)) for term in terms]
        return max(1 / sum((t.estimator_variance / total) ** 2 * n for t, n in zip(terms, noise, strict=True)), 1.0)

    def unknown_part(self, data: Streams, index_set: IndexSet, estimate: float) -> float:
        """Return the most by which the samples that were skipped could move the estimate, if that can be bounded."""
        return 0.0

    @abstractmethod
    def outputs(self, data: Streams, index_set: IndexSet) -> dict[str, Any]:
        """Return the kept outputs of one stream, with their weights, to show their distribution."""

    def conclusions(
        self, data: Streams, index_set: IndexSet, estimate: float, std_error: float, bias: float
    ) -> dict[str, Any]:
        """Return the details for the result that follow from its errors."""
        return {}

    def report(self, data: Streams, index_set: IndexSet) -> tuple[dict[str, Any], list[str]]:
        """Return the other details for the result, and its warnings."""
        return {}, []

    def solve_cost(self, data: Streams, level: int) -> float:
        """Return the cost of one solve: as declared, or if the user prefers, as measured."""
        return measured_cost(self.model, data, level) if self.options.cost == "measured" else self.model.cost(level)

    def solves(self, data: Streams, level: int, alone: bool) -> dict[int, float]:
        """Return the solves by level that a sample of a stream is expected to take."""
        lowest = lowest_solved(first_level(level, alone), self.extrapolation)
        return dict.fromkeys(range(lowest, level + 1), 1.0)

    def cost(self, data: Streams, level: int, alone: bool) -> float:
        """Return the expected cost of one sample of a stream."""
        return sum(count * self.solve_cost(data, n) for n, count in self.solves(data, level, alone).items())

    def planned(self, stream: Planned, data: Streams) -> Planned:
        """Adjust a forecast, which assumes full solves, for screening and for checks."""
        return stream

    @staticmethod
    def purpose(level: int, alone: bool) -> str:
        """Return the part of a stream's name that keeps it independent of the other streams on its level."""
        return "single" if alone and level else "level"


def measured_cost(model: Model, data: Streams, level: int) -> float:
    """Return the seconds of one solve, from those measured on the nearest timed level, or else as declared."""
    for timed in range(level, -1, -1):
        work = [s.summary.work[:, timed] for s in data.values() if s.sampler.level >= timed]
        if (count := sum(column[rows.TIMED] for column in work)) > 0:
            seconds = sum(column[rows.SECONDS] for column in work) / count
            return float(seconds * model.cost(level) / model.cost(timed))
    return model.cost(level)


def first_level(level: int, alone: bool) -> int:
    """Return the coarsest level of a stream's term: its own if it is sampled alone, and otherwise the one below."""
    return level if alone else level - 1


def pairs(index_set: IndexSet) -> list[tuple[int | None, int]]:
    """Return the coarse and the fine level of each term."""
    return list(zip((None, *index_set[:-1]), index_set, strict=True))
