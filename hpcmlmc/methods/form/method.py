"""`type = "form"`: design points, their series system, and the checks of what they say."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import ndtr

from hpcmlmc._errors import StudyError
from hpcmlmc._pictures import exhibit_of
from hpcmlmc._schema import BadKey, Count, Flag, Real
from hpcmlmc.methods.errands import Agent, Errand
from hpcmlmc.methods.form import series, telling
from hpcmlmc.methods.form.analysis import Analysis, index_of, modes_of
from hpcmlmc.methods.form.check import Sampled, check
from hpcmlmc.methods.form.envelope import Envelope, trace
from hpcmlmc.methods.form.exploring import Plan
from hpcmlmc.methods.form.scouting import Scouts
from hpcmlmc.methods.form.search import Rules, length
from hpcmlmc.methods.form.series import DesignPoint
from hpcmlmc.methods.limit_state import LimitState, OnLimitState
from hpcmlmc.methods.options import Problem
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.methods.refinement import finer_margins
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Runner
from hpcmlmc.sampling.streams import normals

_FEWEST_EFFECTIVE = 20  # samples of a check that can be believed
_NOTABLE = 0.1  # share of the estimate, above which an error is warned of


def _is_quick(model: Model, level: int) -> bool:
    """Whether scouts, curvatures and the check may take many solves.

    A function of one sample that does not state its cost may well wrap a slow solver.
    """
    return model.cost(level) < (1e-5 if getattr(model, "guesses_cost", False) else 1e-3)


class Form(OnLimitState):
    """The first-order reliability method, with a second-order correction and a check by sampling.

    It needs no tolerance. With one, the check is sampled to half of it, and stands in for an estimate that misses it.
    """

    type: Literal["form"] = "form"
    quantities: ClassVar[tuple[Any, ...]] = (Probability,)
    design_points: Annotated[Count, Field(ge=1, le=100)] = 8
    """The most that are looked for, for each mode of a system. With 1, only the search from the medians is made."""
    sorm: Flag = True
    """Correct each design point's probability for its curvatures."""
    verify: Flag = True
    """Measure the estimate's error, by importance sampling around the design points."""
    step: Annotated[Real, Field(ge=1e-9, le=0.5)] = 1e-3
    """Of finite differences, in standard deviations. Raise it for a solver with noise or few digits."""
    max_iterations: Annotated[Count, Field(ge=1, le=10_000)] = 100
    """Of one search."""
    envelope: Envelope | None = None
    """Also find the pairs of two loads that have a given reliability index."""

    @model_validator(mode="after")
    def _has_a_tolerance(self) -> Self:
        if self.rel_tol or self.abs_tol:
            self._one_of("rel_tol", "abs_tol")
            if not self.verify:
                raise BadKey("verify", "cannot be false with a tolerance, since only the check measures the error.")
        return self

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if reason := getattr(problem.model, "not_smooth", None):
            raise BadKey("type", f'is "form", which needs a smooth output, but {reason}. Use "subset".')
        if self.envelope:
            if not hasattr(problem.model, "fixing"):
                raise BadKey("envelope", "needs a model with named inputs.")
            try:
                problem.model.fixing(dict.fromkeys(self.envelope.inputs, 0.0))
            except ValueError as error:
                raise BadKey("envelope.inputs", str(error)) from None

    def plan(self, problem: Problem, level: int) -> Plan:
        quick = _is_quick(problem.model, level)
        own = getattr(problem.model, "has_gradient", hasattr(problem.model, "gradient"))
        rules = Rules(self.step, self.max_iterations, own)
        return Plan(
            rules, Scouts(problem.seed, 256 if quick else 64), self.design_points, self.sorm * (300 if quick else 40)
        )

    def run(self, problem: Problem, runner: Runner) -> Result:
        return _Run(self, problem, runner, LimitState.of(problem, self.level_of(problem))).result()


def analyse(options: Form, problem: Problem, runner: Runner, state: LimitState) -> tuple[Analysis, Agent]:
    agent, output = Agent(runner, state.level, problem.output).judged(problem.model, state.dimension)
    return Analysis.of(modes_of(problem, state), options.plan(problem, state.level), agent, output), agent


def with_parts(result: Result, problem: Problem, runner: Runner) -> Result:
    """A sampling method's probability for a system, with the governing part and each part's own from design points."""
    whole = getattr(problem.model, "main_output", "")
    is_system = isinstance(problem.quantity, Probability) and problem.output == whole
    if not is_system or "parts" in result.details or math.isnan(result.estimate) or not problem.model.dimension(0):
        return result
    runner.publish(result)
    options = Form(sorm=_is_quick(problem.model, 0))
    about = analyse(options, problem, runner, LimitState.of(problem, 0))[0].about_parts()
    source = {"parts_from": f"{'SORM' if options.sorm else 'FORM'} on level 0"} if about else {}
    return replace(result, details=result.details | about | source)


def _scale(probability: float) -> float:
    """What the errors of a probability are relative to."""
    return min(probability, max(1 - probability, 0.01))


def _gradient_error(state: LimitState, point: DesignPoint, seed: int) -> Errand[float]:
    """Of a model's own gradient, relative to its size, by central differences in three random directions."""
    steps = normals(seed, "directions", 0, 3, state.dimension)
    steps *= 0.01 / np.linalg.norm(steps, axis=1)[:, None]
    ahead, behind = np.split((yield from state.at(point.point + np.vstack([steps, -steps]))), 2)
    misfit = (ahead - behind) / (2 * point.slope) + steps @ point.alpha
    return length(misfit) / 0.01 * math.sqrt(state.dimension / 3)


@dataclass
class _Run:
    options: Form
    problem: Problem
    runner: Runner
    state: LimitState

    def result(self) -> Result:
        options, problem, state = self.options, self.problem, self.state
        analysis, agent = analyse(options, problem, self.runner, state)
        if unsolved := analysis.unsolved():
            advice = 'There is no estimate. The methods "subset" and "importance" need no design point.'
            return Result(state="short", warnings=(*unsolved, advice), details=analysis.about_parts())
        points = analysis.points
        if options.plan(problem, state.level).rules.own_gradient:
            error = agent.spread(_gradient_error(state.calling(trial=True), points[0], problem.seed))
            if error > 0.05:
                raise StudyError(f"The model's gradient is {error:.0%} off finite differences at the design point.")

        result = self._approximation(analysis)
        self.runner.exhibit("method", lambda: exhibit_of(*telling.pictures(result.details, options.envelope)))
        self.runner.publish(result)
        if options.envelope:
            result = self._with_envelope(result, options.envelope, agent)
        if (bias := self._level_bias(points[0], agent)) > _NOTABLE:
            note = f"Level {state.level} is coarse: its probability is about {bias:.0%} off that of an exact model."
            result = replace(result, warnings=(*result.warnings, f"{note} Choose a finer one with method.level."))
        if not options.verify:
            return self._unverified(result)

        quick = _is_quick(problem.model, state.level)
        usual = min(2**19, 2**24 // state.dimension) if quick else 4096
        budget = options.max_samples or (32 * usual if options.tolerance(1.0) else usual)
        for sampled in check(state, points, problem.seed, self.runner, partial(self._aim, quick), budget):
            checked = self._judged(result, analysis, sampled, bias)
            if sampled.plan:
                self.runner.publish(replace(checked, state="running"), partial(list, [sampled.plan]))
        return checked

    def _unverified(self, result: Result) -> Result:
        first, second = result.form_probability, result.estimate
        note = f"The curvatures take the probability from {first:.2g} to {second:.2g}, so neither can be trusted."
        return replace(
            result,
            state="converged",
            warnings=result.warnings + (note,) * (not first / 3 <= second <= 3 * first),
            details=result.details | {"check": "off, so the error is unknown"},
        )

    def _aim(self, quick: bool, probability: float) -> float:
        return self.options.tolerance(probability) / 2 or (0.01 if quick else 0.1) * _scale(probability)

    def _approximation(self, analysis: Analysis) -> Result:
        points, options = analysis.points, self.options
        first, second = series.probability(points, second_order=False), series.probability(points)
        details: dict[str, Any] = {
            "beta": points[0].beta,
            "system_beta": index_of(second) if len(points) > 1 else points[0].index(True),
        }
        details |= {"estimate_from": "SORM" if options.sorm else "FORM", "form_probability": first}
        details |= {"sorm_probability": second} if options.sorm else {}
        reasons = [p.second for p in points if isinstance(p.second, str) and p.probability() > 0.01 * second]
        warnings = [f"A design point has no SORM correction: {why}." for why in dict.fromkeys(reasons) if options.sorm]
        if points[0].beta < 0:
            warnings.append("The model fails with every input at its median, so β is negative.")
        about = analysis.about_parts() | telling.about_points(self.problem.model, self.state.level, analysis)
        return Result(second, warnings=tuple(warnings), details=details | about)

    def _with_envelope(self, result: Result, envelope: Envelope, agent: Agent) -> Result:
        plan, modes = self.options.plan(self.problem, self.state.level), modes_of(self.problem, self.state)
        rows = trace(envelope, self.state, modes, plan, agent)
        missing = sum(math.isnan(row[envelope.inputs[0]]) for row in rows)
        note = (
            f"The envelope has no point in {missing} of its {len(rows)} directions: no load there has "
            f"β = {envelope.beta:g}, or its search failed."
        )
        return replace(
            result, details=result.details | {"envelope": rows}, warnings=result.warnings + (note,) * bool(missing)
        )

    def _level_bias(self, point: DesignPoint, agent: Agent) -> float:
        """The relative change of the governing point's probability on an exact model."""
        if not self.options.has_bias(self.problem):
            return 0.0
        change = agent.spread(finer_margins(self.problem, self.state, point.point[None]))[0]
        return float(abs(ndtr(-point.beta - change / point.slope) / ndtr(-point.beta) - 1))

    def _judged(self, result: Result, analysis: Analysis, sampled: Sampled, level_bias: float) -> Result:
        """The approximation's bias is its distance to the check, and its sampling error is how well that is known.

        Where the check shows it to be further off than the tolerance, the check's own estimate takes its place.
        """
        estimate, found, nearest = result.estimate, sampled.probability, analysis.points[0]
        (low, high), gap = sampled.interval, abs(estimate - found)
        warnings, details = list(result.warnings), dict(result.details)
        if not analysis.is_system and nearest.beta > 0 and nearest.probability(second_order=False) < low / 2:
            warnings.append(
                f"One design point misses most of the probability: β = {nearest.beta:.3f} stands for "
                f"{nearest.probability(second_order=False):.2g}, and sampling finds {found:.2g}."
            )
        shift, tolerance = level_bias * found, self.options.tolerance(found)
        refuted = gap > max(3 * sampled.std_error, _NOTABLE * _scale(found))
        if sampled.unsolved:
            warnings.append(
                f"The model failed on some of the check's samples, which lie far out. They stand for a probability of "
                f"{sampled.unsolved:.1g}, and count as failures of the structure."
            )
        if refuted:
            warnings.append(
                f"The design points give {estimate:.3g}, which the check refutes, so the estimate is the check's, and "
                "β and all else from them is in doubt. It was sampled around them, so confirm it with method.type = "
                '"importance" or "subset".'
            )
        if refuted or math.hypot(sampled.std_error, gap + shift) > tolerance > 0:
            estimate, gap = found, 0.0
            details |= {"estimate_from": "importance sampling", "system_beta": index_of(found)}
        missed = math.hypot(sampled.std_error, gap + shift) > tolerance > 0
        if blind := sampled.effective < _FEWEST_EFFECTIVE:
            warnings.append(
                f"The check rests on {sampled.effective:.1f} effective samples, so the error is not known, and may be "
                'large. Raise method.max_samples, or use method.type = "subset".'
            )
        elif missed and sampled.plan is None:
            cause = "the level's bias" if shift > sampled.std_error else "the check's budget (method.max_samples)"
            warnings.append(f"The tolerance was missed because of {cause}.")
        details |= {"check_probability": found, "check_std_error": sampled.std_error, "check_samples": sampled.samples}
        return replace(
            result,
            estimate=estimate,
            std_error=sampled.std_error,
            bias=gap + shift,
            interval=(max(min(low, estimate) - shift, 0.0), min(max(high, estimate) + shift, 1.0)),
            tolerance=tolerance or math.nan,
            state="short" if missed or blind else "converged",
            warnings=tuple(warnings),
            details=details,
        )
