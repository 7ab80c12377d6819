"""For a run that `max_solves` has ended: what its tolerance would take, and which method would suit the budget better.

The forecasts are rules of thumb from the methods' benchmarks. They are good to a factor of about three.
"""

import math
from dataclasses import replace

from hpcmlmc.methods.automatic import FEW_INPUTS
from hpcmlmc.methods.options import Method, Problem, Sampling, Tolerance
from hpcmlmc.methods.quantities import Mean, Probability, Sensitivity
from hpcmlmc.methods.surrogate.sizes import usual_solves
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.result import Result

_WORTH_A_CHANGE = 2.0  # the factor by which another method must be cheaper
_UNSEEN = 1e-4  # the probability that is assumed of a failure which the run has not seen
_USUAL_TOLERANCE = 0.1  # relative, where there is none, or an absolute one has no estimate to go with it
_GRADIENTS = 8  # of a search for a design point, with its line searches
_SURROGATE_SOLVES = 1000  # up to which a surrogate gains more for a statistic than Sobol points do


def _solves_by_method(problem: Problem, probability: float, tolerance: float) -> dict[str, float]:
    """Forecast the solves that each method takes for a probability, to a relative tolerance."""
    model, can = problem.model, capabilities_of(problem.model)
    inputs, stages, samples = model.dimension(0), 1 + math.ceil(-math.log10(probability)), tolerance**-2
    solves = {
        "mlmc-sr" if model.max_level else "mc": samples * (1 - probability) / probability,
        "subset": stages * (300 + 20 * samples),
    }
    if inputs <= FEW_INPUTS:
        solves["importance"] = stages * (500 + 2 * samples)
    if not can.not_smooth:
        solves["form"] = 2 * _GRADIENTS * (inputs + 1) + stages * samples
    if inputs <= FEW_INPUTS and not can.not_smooth:
        solves["surrogate"] = (
            sum(usual_solves(inputs, model.max_level + 1)) * max(_USUAL_TOLERANCE / tolerance, 1.0) ** 0.5
        )
    if can.reduction:
        solves["importance"] = 200 + can.reduction.solves_to_build
    return solves


def _rounded(solves: float) -> float:
    return float(f"{solves:.1g}")


def _about(solves: float) -> str:
    return f"{_rounded(solves):,.0f}"


def _for_a_probability(method: Tolerance, problem: Problem, result: Result, budget: int) -> str:
    is_seen = 0 < result.estimate < 1
    probability = result.estimate if is_seen else min(_UNSEEN, 1 / budget)
    tolerance = method.tolerance(probability) / probability if is_seen or method.rel_tol else _USUAL_TOLERANCE
    tolerance = min(tolerance, 1.0) if tolerance > 0 else _USUAL_TOLERANCE
    solves = _solves_by_method(problem, probability, tolerance)
    own = solves.get(method.type, min(solves.get("mc", math.inf), solves.get("mlmc-sr", math.inf)))
    best = min(solves, key=solves.__getitem__)
    if best != method.type and _WORTH_A_CHANGE * solves[best] < own:
        if_smooth = ", if the output is smooth" if best in ("form", "surrogate") else ""
        advice = f'method.type = "{best}" would suit this budget better{if_smooth}'
        advice += f": it would take roughly {_about(solves[best])} solves."
    else:
        advice = "No other method is likely to do much better with this budget."
    search = _GRADIENTS * (problem.model.dimension(0) + 1)
    if solves[best] > budget >= search and "form" in solves and method.type != "form":
        advice += f' "form" with verify = false gives an unchecked figure from roughly {_about(search)}.'
    return advice


def _for_a_statistic(method: Tolerance, problem: Problem) -> str:
    if method.type == "mc" and problem.model.max_level:
        return 'method.type = "mlmc" would make most of the same number of solves on coarse levels, in far less time.'
    if isinstance(problem.quantity, Sensitivity):
        return "Each input costs solves, so joining the minor ones in quantity.groups would stretch this budget."
    is_random = isinstance(method, Sampling) and method.sampling == "random"
    if (
        problem.model.dimension(problem.model.max_level) <= FEW_INPUTS / 2
        and (method.max_solves or 0) <= _SURROGATE_SOLVES
    ):
        return 'If the output is smooth, method.type = "surrogate" would suit this budget better.'
    if is_random and isinstance(problem.quantity, Mean) and problem.model.dimension(0) <= FEW_INPUTS:
        return 'If the output is smooth, method.sampling = "sobol" would suit this budget better.'
    return "No other method is likely to do much better with this budget."


def with_advice(method: Method, problem: Problem, result: Result) -> Result:
    """Add a warning to a result that `max_solves` has ended short."""
    has_run_out = result.state == "short" and any("method.max_solves" in warning for warning in result.warnings)
    if not (has_run_out and method.max_solves and isinstance(method, Tolerance)):
        return result
    if method.type == "surrogate":  # which says itself why it is short, and whose error follows no rate
        return result
    if isinstance(problem.quantity, Probability):
        advice = _for_a_probability(method, problem, result, method.max_solves)
    else:
        advice = _for_a_statistic(method, problem)
    if result.std_error > result.tolerance > 0:
        needed = sum(row.solves for row in result.levels) * (result.std_error / result.tolerance) ** 2
        if _rounded(needed) > method.max_solves:  # or else the budget went to other quantities, checks or retries
            advice = f"At this rate the tolerance would take roughly {_about(needed)} solves. {advice}"
    return replace(result, warnings=(*result.warnings, advice))
