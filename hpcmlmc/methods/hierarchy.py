"""What the multilevel loop needs to know about a kind of quantity, and the simplest kind: a mean."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from hpcmlmc.methods.budget import SolveBudget
from hpcmlmc.methods.draws import Draws
from hpcmlmc.methods.options import Problem, Sampling
from hpcmlmc.methods.outputs import Levels, Outputs
from hpcmlmc.methods.quantities import Mean
from hpcmlmc.methods.terms import Term, continuous_term
from hpcmlmc.models.protocol import converges_from
from hpcmlmc.runtime import summary as rows
from hpcmlmc.runtime.sampler import KEPT, Planned, Runner
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.stats.diagnostics import LevelPair, diagnose
from hpcmlmc.stats.moments import Column
from hpcmlmc.stats.rates import error_ratio
from hpcmlmc.stats.trend import Trend, trend_of

_ORDINARY_KURTOSIS = 10
Z95 = 1.959964
T95 = 2.039513  # Student's, for 32 replicates


@dataclass(frozen=True)
class Stream:
    sampler: Any
    summary: Summary


Data = Mapping[int, Stream]
"""The streams so far, by their finest level."""

Chain = tuple[int, ...]
"""The levels of a telescoping sum: the quantity on the first, plus the difference to each next one."""


Form = Literal["all-levels", "two-level", "one-term"]


def chain_of(form: Form, finest: int) -> Chain:
    return {"all-levels": tuple(range(finest + 1)), "two-level": (0, finest), "one-term": (finest,)}[form]


class Hierarchy:
    """The streams of one quantity on one model, and their reading."""

    selective = False  # whether a stream climbs from level 0, so that a chain may leave levels out
    most_samples = math.inf  # of one stream
    variance_order = 2  # a correction's variance falls as this power of the error ratio

    def __init__(self, problem: Problem, options: Sampling, runner: Runner) -> None:
        self.problem, self.options = problem, options
        self.runner = SolveBudget(runner, problem.model, options.max_solves)
        self.model, self.base = problem.model, converges_from(problem.model)
        self.draws = Draws(problem.seed, options.sampling == "sobol")
        self.extrapolation = self.model.error_ratio if options.extrapolate else None
        # One correction may be small by chance, so the bias is judged from two.
        self.least_level = min(self.base + 2, self.model.max_level)

    def review(self, data: Data, wanted: Mapping[int, int]) -> None:
        """Check what the samplers rest on, before a round brings the streams to these counts.

        This may change the samplers, whose streams then start again, and may raise `least_level`.
        """

    def fewest_samples(self, alone: bool) -> int:
        """That a stream needs before its term means anything."""
        return 2

    def sampler(self, level: int, alone: bool) -> Levels:
        """The stream of the quantity on this level if `alone`, else of its corrections. May itself ask for samples."""
        raise NotImplementedError

    def term(self, data: Data, coarse: int | None, fine: int) -> Term:
        """Q on `fine` less Q on `coarse`, from the stream of `fine`."""
        raise NotImplementedError

    def correction(self, data: Data, level: int) -> tuple[int, Term]:
        """What is known of a level's correction, and the stream that it is known from."""
        return level, self.term(data, level - 1, level)

    def part(self, data: Data, stream: int, level: int) -> Term:
        """A level's correction, or on level 0 the quantity, within a stream that climbs through it."""
        raise NotImplementedError

    def ratio(self, data: Data, finest: int) -> float:
        """The factor by which the bias falls a level."""
        raise NotImplementedError

    def trend(self, data: Data, finest: int, likely: float) -> Trend:
        """As much of that ratio as a bias may rest on, and why."""
        return Trend.taken(likely)

    def bias_scales(self, data: Data, estimate: float, corrections: list[Term]) -> list[float]:
        """The factors that turn the corrections into a sequence that falls by the error ratio."""
        return [1.0] * len(corrections)

    def plain_variance(self, data: Data, chain: Chain, estimate: float) -> float:
        """The variance of one sample of plain Monte Carlo."""
        raise NotImplementedError

    def estimate(self, data: Data, chain: Chain, terms: list[Term]) -> float:
        return math.fsum(term.mean for term in terms)

    def interval(self, data: Data, chain: Chain, estimate: float, std_error: float, bias: float) -> tuple[float, float]:
        reach = (T95 if self.draws.sobol else Z95) * std_error + bias
        return estimate - reach, estimate + reach

    def distrust(self, data: Data, chain: Chain) -> dict[int, str]:
        """The streams whose error cannot be believed yet, whatever its size, and why. More samples may cure that."""
        return {}

    def unknown_part(self, data: Data, chain: Chain, estimate: float) -> float:
        """The most by which the samples that were skipped could move the estimate, if that can be bounded."""
        return 0.0

    def outputs(self, data: Data, chain: Chain) -> dict[str, Any]:
        """The kept outputs of one stream, with their weights, to show their distribution."""
        raise NotImplementedError

    def conclusions(self, data: Data, chain: Chain, estimate: float, std_error: float, bias: float) -> dict[str, Any]:
        """Details for the result that follow from its errors."""
        return {}

    def report(self, data: Data, chain: Chain) -> tuple[dict[str, Any], list[str]]:
        """Details and warnings for the result."""
        return {}, []

    def solve_cost(self, data: Data, level: int) -> float:
        """Of one solve: as declared, or if the user prefers, as measured on the nearest level that has been timed."""
        if self.options.cost == "measured":
            for timed in range(level, -1, -1):
                work = [s.summary.work[:, timed] for s in data.values() if s.sampler.level >= timed]
                if (count := sum(column[rows.TIMED] for column in work)) > 0:
                    seconds = sum(column[rows.SECONDS] for column in work) / count
                    return float(seconds * self.model.cost(level) / self.model.cost(timed))
        return self.model.cost(level)

    def solves(self, data: Data, level: int, alone: bool) -> dict[int, float]:
        """The solves by level that a sample of a stream is expected to take."""
        return dict.fromkeys(range(max(level - (not alone) - bool(self.extrapolation), 0), level + 1), 1.0)

    def cost(self, data: Data, level: int, alone: bool) -> float:
        return sum(count * self.solve_cost(data, n) for n, count in self.solves(data, level, alone).items())

    def planned(self, stream: Planned, data: Data) -> Planned:
        """A forecast that assumes full solves, as this hierarchy would really meet it."""
        return stream

    @staticmethod
    def purpose(level: int, alone: bool) -> str:
        return "single" if alone and level else "level"


class Means(Hierarchy):
    def sampler(self, level: int, alone: bool) -> Levels:
        return Outputs(self.draws, self.purpose(level, alone), level, level - (not alone), self.extrapolation)

    def term(self, data: Data, coarse: int | None, fine: int) -> Term:
        stream = data[fine]
        if coarse is None:
            return continuous_term(stream.summary, stream.sampler.output(fine))
        term = continuous_term(stream.summary, stream.sampler.difference(fine))
        if fine > self.base + 1 + bool(self.extrapolation) and not term.is_well_known and not self.draws.sobol:
            # Giles' safeguard: a few samples may all have missed what makes the variance.
            below = data[coarse].summary[data[coarse].sampler.difference(coarse)].variance
            floor = below / (self.model.error_ratio or 4.0) ** (4 if self.extrapolation else 2) / 2
            return replace(term, safe=max(term.safe, floor / term.samples))
        return term

    def _differences(self, data: Data, finest: int) -> list[Column]:
        levels = range(min(self.base + 1 + bool(self.extrapolation), finest), finest + 1)
        return [data[n].summary[data[n].sampler.difference(n)] for n in levels]

    def ratio(self, data: Data, finest: int) -> float:
        return error_ratio(self._differences(data, finest), self.model.error_ratio, pathwise=False)

    def trend(self, data: Data, finest: int, likely: float) -> Trend:
        trend = trend_of(self._differences(data, finest), likely, self.model.error_ratio, self.options.r)
        if isinstance(self.problem.quantity, Mean) or trend.ceiling == math.inf:
            return trend
        # A ceiling is on a mean's bias. Other statistics of the output fall as the root mean squares behind it do.
        return Trend.taken(min(max(trend.ratio, trend.ceiling_ratio), likely))

    def plain_variance(self, data: Data, chain: Chain, estimate: float) -> float:
        level = max((n for n in chain if data[n].summary.samples >= 200), default=chain[0])
        return data[level].summary[data[level].sampler.output(level)].variance

    def outputs(self, data: Data, chain: Chain) -> dict[str, Any]:
        level = max((n for n in chain if data[n].summary.samples >= 1000), default=chain[0])
        return {"level": level, "values": data[level].summary.values[data[level].sampler.output(level), :KEPT]}

    def report(self, data: Data, chain: Chain) -> tuple[dict[str, Any], list[str]]:
        if len(chain) == 1 or self.draws.sobol:
            return {}, []
        costs = [self.cost(data, level, level == 0) for level in chain]
        return {}, diagnose(
            [level_pair(data[level], cost) for level, cost in zip(chain, costs, strict=True)],
            self.solve_cost(data, chain[-1]),
            self.base,
        )

    def _unmoved(self, data: Data, chain: Chain) -> dict[int, str]:
        """A first correction that is exactly zero so far may be large in a few samples."""
        if len(chain) < 2 or level_pair(data[1], 0.0).correction.mean_square:
            return {}
        enough = data[1].summary.samples >= min(1000, data[0].summary.samples)
        return {} if enough else {1: "Levels 0 and 1 have agreed exactly, in too few samples to trust that."}

    def distrust(self, data: Data, chain: Chain) -> dict[int, str]:
        first = data[chain[0]].summary[0]
        if not first.variance and self.model.dimension(chain[0]):
            return {chain[0]: "The output was the same in every sample, so a rare change in it may have been missed."}
        found = self._unmoved(data, chain)
        for level in chain:
            own = level_pair(data[level], 0.0).correction
            rounding = own.variance < 1e-26 * first.mean_square
            # An output that changes only rarely has corrections that do too, and a short stream may have seen none.
            kurtosis = max(first.kurtosis, 0.0 if rounding else own.kurtosis)
            if kurtosis > _ORDINARY_KURTOSIS and own.count < 6 * kurtosis:
                found[level] = f"Rare samples make most of the variance, and level {level} has seen too few of them."
        return found


def level_pair(stream: Stream, cost: float) -> LevelPair:
    """From a stream of `Outputs` on a level and the one below."""
    sampler, summary = stream.sampler, stream.summary
    fine = summary[sampler.output(sampler.level)]
    if sampler.first == sampler.level:
        return LevelPair(fine, None, fine, cost)
    return LevelPair(fine, summary[sampler.output(sampler.first)], summary[sampler.difference(sampler.level)], cost)


def pairs(chain: Chain) -> list[tuple[int | None, int]]:
    """The coarse and the fine level of each term."""
    return list(zip((None, *chain[:-1]), chain, strict=True))
