"""The choice of a method for a study that names none, from its quantity, its model, their costs and its budget.

It rests on declared costs and never on the clock, so the same study always makes the same choice.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from hpcmlmc._format import duration
from hpcmlmc._schema import BadKey
from hpcmlmc.methods.options import Method, Problem, Tolerance
from hpcmlmc.methods.quantities import Mean, Probability, StandardDeviation, Variance
from hpcmlmc.methods.reduced.functionals import functional_of
from hpcmlmc.methods.speed import is_assumed_slow
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.result import Result

# These are judgements, from the benchmark `automatic`.
_SLOW = 5e-4  # seconds of a solve, at which the few thousand that sampling takes outweigh a surrogate's two seconds
_SLOW_FOR_AN_AVERAGE = 5e-3  # the same, for the few hundred that a mean takes
_TIGHT = 0.02  # a relative tolerance, from which Sobol points and extrapolation repay their longer start
_SMALL_BUDGET = 20_000  # solves, below which sampling may not find a rare failure and also estimate it
_FOR_A_SECOND_METHOD = 5000  # solves, with fewer of which it would do no better than the surrogate
_MOST_SURROGATE_INPUTS = 120  # beyond which even a plane and its checks take hundreds of solves
_MOST_AVERAGED_INPUTS = 30  # the same, for an output that must be learnt everywhere
_SOLVES_AN_INPUT = 2  # that a budget must have for a surrogate, besides the 20 of its checks
FEW_INPUTS = 50  # up to which importance sampling fits its density, and Sobol points gain much


class Preference(NamedTuple):
    """A method that would suit, why, and the keys that it is best run with."""

    type: str
    reason: str
    keys: Mapping[str, Any] = {}


def _why_solves_are_dear(problem: Problem, budget: float, slow: float) -> str | None:
    model = problem.model
    if is_assumed_slow(model):
        return "the solver is taken to be slow, as the study gives no model.seconds_per_solve"
    if (seconds := model.cost(capabilities_of(model).converges_from)) >= slow:
        return f"a solve takes about {duration(seconds)}"
    return f"the budget is {budget:,.0f} solves" if budget < _SMALL_BUDGET else None


def _why_solves_are_cheap(problem: Problem) -> str:
    is_guessed = capabilities_of(problem.model).guesses_cost
    return (
        "solves are taken to be quick, as the study gives no model.seconds_per_solve"
        if is_guessed
        else "solves are quick"
    )


def _surrogate(problem: Problem, budget: float, slow: float, most_inputs: int) -> Iterator[Preference]:
    """Prefer a surrogate where solves are dear, and the inputs are few and the same on all levels."""
    model, can = problem.model, capabilities_of(problem.model)
    inputs = model.dimension(model.max_level)
    is_learnable = inputs == model.dimension(can.converges_from) and not can.not_smooth and not can.diverges
    reason = _why_solves_are_dear(problem, budget, slow)
    if reason and is_learnable and 0 < inputs <= min(most_inputs, (budget - 20) / _SOLVES_AN_INPUT):
        yield Preference("surrogate", f"{reason}, and {_inputs(problem)} few enough to learn")


def _inputs(problem: Problem) -> str:
    count = problem.model.dimension(problem.model.max_level)
    return "its one random variable is" if count == 1 else f"its {count:,} random variables are"


def _has_reduced_model(problem: Problem) -> bool:
    can = capabilities_of(problem.model)
    return bool(can.reduction and functional_of(problem.quantity) and problem.output == can.main_output)


def _for_a_probability(problem: Problem, budget: float, *, is_tight: bool) -> Iterator[Preference]:
    model, can = problem.model, capabilities_of(problem.model)
    if _has_reduced_model(problem):
        yield Preference("importance", "it samples the structure's reduced model, and corrects that with full solves")
    has_bounds = can.screening and not can.screening.refusal and not problem.target.margins
    if has_bounds and budget >= _SMALL_BUDGET and model.dimension(model.max_level) <= FEW_INPUTS:
        keys = {"sampling": "sobol", "extrapolate": True, "theta": 0.8} if is_tight else {}
        yield Preference("importance", "the model's bounds stand in for most of its solves", keys)
    yield from _surrogate(problem, budget, _SLOW, _MOST_SURROGATE_INPUTS)
    dear = _why_solves_are_dear(problem, budget, _SLOW)
    if model.dimension(0) <= FEW_INPUTS:
        reason = "it needs no smooth output" if dear else _why_solves_are_cheap(problem)
        yield Preference(
            "importance",
            f"{reason}, and it finds a failure however rare it is",
            {"sampling": "sobol"} if is_tight else {},
        )
    yield Preference("subset", f"{_inputs(problem)} too many to fit a density or a surrogate to")
    yield Preference("mlmc-sr", "it refines only the samples that are near failure")


def _for_a_statistic(problem: Problem, budget: float) -> Iterator[Preference]:
    model, can, quantity = problem.model, capabilities_of(problem.model), problem.quantity
    if _has_reduced_model(problem):
        yield Preference("mlmc", "it samples the structure's reduced model, and corrects that with full solves")
    if (
        can.converges_from > 0
        and can.default_level is not None
        and isinstance(quantity, Mean | Variance | StandardDeviation)
    ):
        yield Preference("control-variates", "the model has a cheap analysis that follows its usual level closely")
    yield from _surrogate(problem, budget, _SLOW_FOR_AN_AVERAGE, _MOST_AVERAGED_INPUTS)
    is_plain = isinstance(quantity, Mean) and not quantity.cdf and model.dimension(model.max_level) <= FEW_INPUTS
    keys = {"sampling": "sobol"} if is_plain and not _why_solves_are_dear(problem, budget, _SLOW_FOR_AN_AVERAGE) else {}
    reason = "it makes most of its solves on coarse levels" if model.max_level else _why_solves_are_cheap(problem)
    yield Preference("mlmc", reason, keys)


@dataclass(frozen=True)
class MethodChoice:
    """A method, and the reason for it. If it ends short with solves to spare, the `next` one takes over."""

    method: Method
    reason: str
    next: "MethodChoice | None" = None

    @property
    def explanation(self) -> str:
        """The choice in a sentence."""
        return f'"{self.method.type}" was chosen, since {self.reason}.'

    def after(self, result: Result, solves_left: float) -> "MethodChoice | None":
        """Return the choice that takes over from this one's result, if any does. None can mend a mesh's error."""
        is_unfit = not result.converged and not result.bias > result.std_error
        return self.next if is_unfit and solves_left >= _FOR_A_SECOND_METHOD else None


def _suits(method: Method, problem: Problem) -> bool:
    try:
        method.check(problem)
    except BadKey:
        return False
    return problem.failures.policy in method.policies


def choose_method(problem: Problem, allowed: Mapping[str, Method]) -> MethodChoice:
    """Choose among the methods that take the study's keys. If none suits, the first one's check says why."""
    first = next(iter(allowed.values()))
    assert isinstance(first, Tolerance)
    budget = min((first.max_solves or math.inf) * problem.budget_share, first.max_samples or math.inf)
    if isinstance(problem.quantity, Probability):
        preferences = _for_a_probability(problem, budget, is_tight=(first.rel_tol or 1.0) <= _TIGHT)
    else:
        preferences = _for_a_statistic(problem, budget)
    others = (Preference(name, "it is the method that takes the study's other keys") for name in allowed)
    suiting = []
    for name, reason, keys in (*preferences, *others):
        if (method := allowed.get(name)) and _suits(method, problem):
            tuned = method.model_copy(update={key: keys[key] for key in keys if key not in method.model_fields_set})
            suiting.append(MethodChoice(tuned if _suits(tuned, problem) else method, reason))
    if not suiting:
        return MethodChoice(first, "")
    best, *rest = suiting
    sampling = next((each for each in rest if each.method.type != "surrogate"), None)
    if best.method.type == "surrogate" and sampling:
        return MethodChoice(
            best.method, best.reason, MethodChoice(sampling.method, "the surrogate could not reach the tolerance")
        )
    return best
