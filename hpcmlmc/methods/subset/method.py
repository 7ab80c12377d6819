"""Subset simulation, arranged so that its error is that of independent samples.

A pilot fixes the stages. Then each new sample that passes a stage starts a Markov chain, whose states may pass the next
(Botev and Kroese, 2012). The descendants of one sample are a family. Families are independent, so their scatter holds
all correlation, within chains and between stages, and the estimate has no bias.
"""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from hpcmlmc._pictures import Chart, Picture, Series, exhibit_of
from hpcmlmc._schema import Real
from hpcmlmc._types import Array, IntArray
from hpcmlmc.methods.allocation import MOST_BIAS
from hpcmlmc.methods.draws import fingerprint
from hpcmlmc.methods.errands import Agent, Job
from hpcmlmc.methods.hierarchy import Z95
from hpcmlmc.methods.limit_state import LimitState, OnLimitState
from hpcmlmc.methods.multilevel import HOPELESS, PATIENCE
from hpcmlmc.methods.options import Problem, Samples
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.methods.refinement import finer_margins
from hpcmlmc.methods.subset.chains import Stage, generator, propose, stages, worth_solving
from hpcmlmc.methods.subset.guides import Guides
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.blocks import round_down
from hpcmlmc.runtime.failures import first_failure
from hpcmlmc.runtime.result import Level, Result
from hpcmlmc.runtime.sampler import Planned, Rows, Runner, Sampler, Solve
from hpcmlmc.runtime.summary import Summary

_FEWEST_EFFECTIVE = 25  # families that an estimate must rest on
_CROWD = 8  # times a cohort's size, above which its members are thinned


@dataclass(frozen=True, eq=False)
class Families(Sampler):
    """A sample is a cohort of families, which are solved together.

    Its values are the mean square of a family's estimate, and the mean estimates of each stage and of failure.
    """

    seed: int
    state: LimitState
    stages: tuple[Stage, ...]
    direction: Array
    guides: Guides
    output: str | None
    cohort: int = 1
    keep = 0

    @property
    def level(self) -> int:  # type: ignore[override]
        return self.state.level

    @property
    def stream(self) -> str:
        return f"families-{self.level}"

    @cached_property
    def key(self) -> str:
        numbers = np.array([astuple(stage) for stage in self.stages], dtype=float)
        digest = fingerprint(numbers, self.direction, self.guides.points, self.guides.slope)
        return f"{self.stream} of {self.cohort} stages={digest}"

    @property
    def solves(self) -> float:
        """Of a family, on average."""
        return 1 + sum(stage.solved * (1 - 1 / stage.length) for stage in self.stages)

    def block_levels(self, model: Model) -> list[int]:
        return [self.level]

    def cost(self, model: Model) -> float:
        return self.cohort * self.solves * model.cost(self.level)

    def normals(self, model: Model, start: int, stop: int) -> Array:
        return first_failure(self, model, start // self.cohort, self.output)

    def _rank(self, solve: Solve, u: Array, family: IntArray) -> Array:
        return self.guides.rank(u, self.state.margin(solve(self.level, u, family)))

    def _cohort(self, solve: Solve, index: int) -> list[float]:
        random, first = generator(self.seed, self.stream, index), index * self.cohort
        u, family = random.standard_normal((self.cohort, self.state.dimension)), first + np.arange(self.cohort)
        g = self._rank(solve, u, family)
        weight, passed = 1 / self.cohort, []
        for stage in self.stages:
            inside = np.flatnonzero(g < stage.cut)
            passed.append(weight * len(inside))
            if (crowding := len(inside) * stage.length / max(_CROWD * self.cohort, 4096)) > 1:
                inside, weight = inside[random.random(len(inside)) < 1 / crowding], weight * crowding
            chains, margins, family = [u[inside]], [g[inside]], family[inside]
            for _ in range(stage.length - 1 if len(inside) else 0):
                proposal = propose(chains[-1], stage.step, random)
                tried = worth_solving(chains[-1], proposal, stage, self.direction, random)
                values = np.full(len(inside), np.inf)
                values[tried] = self._rank(solve, proposal[tried], family[tried])
                refused = ~(values < stage.cut)
                proposal[refused], values[refused] = chains[-1][refused], margins[-1][refused]
                chains.append(proposal)
                margins.append(values)
            u, g, family = np.concatenate(chains), np.concatenate(margins), np.tile(family, len(chains))
            weight /= stage.length
        each = np.bincount(family[g < 0] - first) * weight
        return [self.cohort * float(each @ each), *passed, float(each.sum())]

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        return Rows(np.arange(start, stop), np.array([self._cohort(solve, i) for i in range(start, stop)]).T)


class Subset(OnLimitState):
    """Subset simulation, for a rare failure that depends on very many inputs."""

    type: Literal["subset"] = "subset"
    quantities: ClassVar[tuple[Any, ...]] = (Probability,)
    policies: ClassVar[tuple[str, ...]] = ("stop", "count")
    stage_probability: Annotated[Real, Field(ge=0.02, le=0.5)] = 0.1
    """The share of a stage's samples that pass on to the next."""
    fit_samples: Annotated[Samples, Field(ge=100, le=10**5)] = 300
    """Samples in each stage of the pilot that fixes the stages."""

    def run(self, problem: Problem, runner: Runner) -> Result:
        level = self.level_of(problem)
        while True:
            state = LimitState.of(problem, level)
            agent, output = Agent(runner, level, problem.output).judged(problem.model, 50)
            origin = float(state.margin(np.array(output)))
            (pilot,) = agent.do(Job(stages, (state, problem.seed, self.fit_samples, self.stage_probability, origin)))
            rough = pilot["reached"] * pilot["failing"]
            bias = _relative_bias(problem, state, pilot, agent) if self.has_bias(problem) and rough else 0.0
            if level == problem.model.max_level or bias * rough <= self.tolerance(rough) / math.sqrt(2):
                return _Estimation(self, problem, runner, state, pilot, bias).run()
            level += 1


def _relative_bias(problem: Problem, state: LimitState, pilot: dict[str, Any], agent: Agent) -> float:
    """An exact model would move the limit state, and the pilot says how fast the probability grows with the margin."""
    margins = np.array(pilot["margins"])
    margins = margins[np.isfinite(margins)]
    low, high = np.clip(np.array([0.5, 2.0]) * pilot["failing"], [0.02, 0.1], [0.8, 0.95])
    gap = np.diff(np.quantile(margins, [low, high]))[0] if len(margins) else 0.0
    changes = agent.spread(finer_margins(problem, state, np.array(pilot["near"])))
    if not (gap > 0 and np.isfinite(changes).all()):  # an output with steps, which either keeps its value or does not
        return float(np.mean(changes != 0))
    factors = np.exp(np.clip(-changes * math.log(high / low) / gap, -5, 5))
    return float(abs(factors.mean() - 1) + factors.std() / math.sqrt(len(factors)))


@dataclass
class _Estimation:
    options: Subset
    problem: Problem
    runner: Runner
    state: LimitState
    pilot: dict[str, Any]
    relative_bias: float

    def __post_init__(self) -> None:
        problem, state = self.problem, self.state
        found = tuple(Stage(**stage) for stage in self.pilot["stages"])
        size = min(0.02 / (problem.model.cost(state.level) * (1 + len(found))), 2**18 / state.dimension, 2048)
        size = min(size, (self.options.max_samples or math.inf) / 4)
        guides = Guides(np.array(self.pilot["guides"]["points"]), self.pilot["guides"]["slope"])
        direction, cohort = np.array(self.pilot["direction"]), 1 << int(math.log2(max(size, 1)))
        self.sampler = Families(problem.seed, state, found, direction, guides, problem.output, cohort)

    def _result(self, summary: Summary) -> Result:
        sampler, families = self.sampler, summary.samples * self.sampler.cohort
        *passed, estimate = (summary[1 + n].mean for n in range(len(sampler.stages) + 1))
        variance = max(summary[0].mean - estimate**2, 0.0) * families / max(families - 1, 1)
        one = 1 / math.prod(stage.length for stage in sampler.stages) / families  # the weight of a single failure
        std_error, bias = math.sqrt(variance / families + one**2), self.relative_bias * estimate
        # The estimate is skewed as a count is, so the interval is even in its logarithm.
        reach = math.exp(Z95 * std_error / estimate) if estimate else 1.0
        high = estimate * reach if estimate else max(4 * one, min([1.0, *filter(None, passed)]) * bool(passed))
        outputs = [self.state.threshold + self.state.sign * stage.cut for stage in sampler.stages]
        rows = [
            {"stage": n + 1, "threshold": output, "probability": chance}
            for n, (output, chance) in enumerate(
                zip([*outputs, self.state.threshold], [*passed, estimate], strict=True)
            )
        ]
        plain = self.problem.model.cost(self.state.level) * estimate * (1 - estimate) / std_error**2
        return Result(
            estimate, std_error, bias, (max(estimate / reach - bias, 0.0), min(high + bias, 1.0)),
            self.options.tolerance(estimate), levels=(Level(self.state.level, families, 0, estimate, variance),),
            details={
                "effective_sample_size": families * estimate**2 / summary[0].mean if estimate else 0.0,
                "guides": len(sampler.guides.points),
                "stages": rows,
                "plain_cost": plain,
            },
        )  # fmt: skip

    def _picture(self, result: Result) -> dict[str, Any]:
        x, y = ([row[key] for row in result.stages if row["probability"]] for key in ("threshold", "probability"))
        curve = [Series("Stages", x, y, "dotted line"), Series("Failure", x[-1:], y[-1:], "marks")][
            : 1 + (result.estimate > 0)
        ]
        side = "lower" if self.state.sign > 0 else "higher"
        label = "Probability of the stage" if result.guides else f"Probability of a {side} value"
        chart = Chart("From common to rare", "Threshold on the output", label, curve, log="y")
        return exhibit_of(
            Picture("stages", "Each stage's chains start from the samples that passed the last.", [chart])
        )

    def run(self) -> Result:
        options, sampler = self.options, self.sampler
        cost = self.problem.model.cost(sampler.level) * sampler.solves
        patience = options.max_samples or int(
            np.clip(PATIENCE / cost, 1e4, 1e6 if self.pilot["failing"] or not sampler.stages else 1e4)
        )
        count = math.ceil(min(2 * options.fit_samples, patience) / sampler.cohort)

        def assess(summaries: Mapping[str, Summary]) -> Result | None:
            return self._result(summaries[sampler.key]) if sampler.key in summaries else None

        while True:
            summary = self.runner.sample({sampler: count}, assess)[sampler]
            result, count = self._result(summary), summary.samples
            self.runner.exhibit("method", partial(self._picture, result))
            too_coarse = result.bias > MOST_BIAS * result.tolerance
            allowed = math.sqrt(result.tolerance**2 - result.bias**2) if not too_coarse else result.bias / 3
            effective = result.effective_sample_size
            growth = max((result.std_error / allowed) ** 2, _FEWEST_EFFECTIVE / effective) if effective else 4.0
            if growth <= 1 and too_coarse:
                note = f"The bias on level {sampler.level} is too much for the tolerance. Raise model.max_level."
                return replace(result, state="short", warnings=(note,))
            if growth <= 1:
                return replace(result, state="converged")

            limit = round_down((options.max_samples or (HOPELESS if effective >= 10 else patience)) / sampler.cohort)
            if count >= limit or (count * growth > limit and effective > 100 and not options.max_samples):
                return replace(result, state="short", warnings=(self._why_short(result, count * growth),))
            solves = {sampler.level: sampler.cohort * sampler.solves}
            plan = Planned(sampler.level, count * growth, count * (growth - 1), solves, sampler)
            self.runner.publish(result, partial(list, [plan]))
            # The need is only known to about 2/√effective, and samples beyond it would be wasted.
            cautious = min(growth / (1 + 2 / math.sqrt(max(effective, 1))), max(4.0, effective / 4))
            count = min(math.ceil(count * max(cautious, min(1.02 * growth, 1.3))), limit)

    def _why_short(self, result: Result, cohorts: float) -> str:
        if not result.estimate:
            last = result.stages[-2]["threshold"] if len(result.stages) > 1 else None
            got = f"The stages came as far as an output of {last:.6g}" if last is not None else "The output is flat"
            return f"No failure was seen. {got}. The upper end of the interval is a bound on the probability."
        if self.options.max_samples:
            return f"The budget of {self.options.max_samples:,} samples (method.max_samples) ran out."
        need = cohorts * self.sampler.cohort
        return f"The tolerance would take about {need:.1e} samples. Set method.max_samples to set out."
