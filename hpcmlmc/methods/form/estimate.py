"""FORM's answer and its error come from the approximation, its check, and the level's error."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hpcmlmc.methods.form import reporting, series
from hpcmlmc.methods.form.analysis import Analysis, index_of, mode_of_condition
from hpcmlmc.methods.form.hlrf import SearchOptions, central_step
from hpcmlmc.methods.form.importance_sampling import CheckEstimate
from hpcmlmc.methods.form.levels import LevelError
from hpcmlmc.methods.form.options import FormOptions
from hpcmlmc.methods.limit_state import LimitState, certain_shares
from hpcmlmc.methods.options import Problem
from hpcmlmc.runtime.result import FailurePlane, Result

NOTABLE = 0.1
"""The share of the estimate above which an error is warned of. A judgement: it moves a β of 3 by 0.03."""

_FEWEST_EFFECTIVE = 20  # a judgement: with fewer effective samples, the check's own error is not known
_SIGNIFICANT = 3.0  # standard errors of the check, so that one exact approximation in 370 gives way to it by chance
_LEAST_SAFE = 0.01  # a judgement: a safe share below this is not wanted to more digits
_MOST_SORM_FACTOR = 3  # a judgement: a larger correction shows that the expansion does not hold
_MINOR_POINT = 0.01  # a judgement: a design point with this share of the probability needs no warning


def scale_of(probability: float) -> float:
    """Return what a probability's errors are relative to: itself, or the safe share if that is smaller."""
    return min(probability, max(1 - probability, _LEAST_SAFE))


def _approximate_shares(problem: Problem, analysis: Analysis, whole: float) -> list[dict[str, float]]:
    """Return each condition's share by its own design points, which has no error until it is checked."""
    count = len(problem.target.margins)
    if problem.target.needs_all:
        return certain_shares(count)
    own = ([point for point in analysis.all_points if point.mode == mode_of_condition(n)] for n in range(count))
    return [{"share": min(series.probability(points) / whole, 1.0)} for points in own]


def _checked_shares(sampled: CheckEstimate, error: LevelError, *, is_extrapolated: bool) -> list[dict[str, float]]:
    """Return the check's shares. A condition's error on this level counts in its share's, as far as it is its own."""
    rows, whole = [], sampled.probability
    for number, row in enumerate(sampled.shares):
        share, change = row["share"], 0.0
        if share and whole and len(error.shares):
            own = error.of_mode(mode_of_condition(number)).extrapolated(share * whole)
            change = min(own / error.extrapolated(whole), 1.0) - share
        rows.append({"share": share + is_extrapolated * change, "share_error": math.hypot(row["share_error"], change)})
    return rows


def approximation(options: FormOptions, problem: Problem, state: LimitState, analysis: Analysis) -> Result:
    """Return the probability that the design points give, by FORM or SORM, with their details."""
    points, has_sorm = analysis.points, options.has_sorm(problem)
    first, second = series.probability(points, second_order=False), series.probability(points)
    details: dict[str, Any] = {
        "beta": points[0].beta,
        "system_beta": index_of(second) if len(points) > 1 else points[0].index(True),
    }
    details |= {"estimate_from": "SORM" if has_sorm else "FORM", "form_probability": first}
    details |= {"sorm_probability": second} if has_sorm else {}
    reasons = [
        p.sorm_factor for p in points if isinstance(p.sorm_factor, str) and p.probability() > _MINOR_POINT * second
    ]
    warnings = [f"A design point has no SORM correction: {why}." for why in dict.fromkeys(reasons) if has_sorm]
    if points[0].beta < 0:
        warnings.append("The model fails with every input at its median, so β is negative.")
    if analysis.noise:
        details["step"] = central_step(SearchOptions(options.step, noise=analysis.noise), state.dimension)
        warnings.append(
            f"The output has rounding or noise, which moves the limit state by {analysis.noise:.1g} standard "
            f"deviations. So differences were taken over {details['step']:.2g} of them."
        )
    if options.has_bias(problem):
        details["level"] = state.level
    if problem.target.margins and second:
        details["conditions"] = _approximate_shares(problem, analysis, second)
    about = analysis.about_parts() | reporting.about_points(problem.model, state.level, analysis)
    planes = tuple(FailurePlane(point.point, point.alpha, point.probability()) for point in points)
    return Result(second, warnings=tuple(warnings), details=details | about, _planes=planes)


def unchecked(result: Result, why: str) -> Result:
    """Finish an approximation that has no check, and so no error."""
    first, second, warnings = result.form_probability, result.estimate, list(result.warnings)
    if not first / _MOST_SORM_FACTOR <= second <= _MOST_SORM_FACTOR * first:
        warnings.append(
            f"The curvatures take the probability from {first:.2g} to {second:.2g}, so neither can be trusted."
        )
    warnings.append(f"This figure is unchecked: {why}, nothing has measured its error.")
    details = result.details | {"check": "off, so the error is unknown"}
    return replace(result, state="converged", warnings=tuple(warnings), details=details)


def _distance(approximate: float, sampled: CheckEstimate) -> float:
    """Return how far an approximation lies outside the check's bounds."""
    return max(sampled.bounds[0] - approximate, approximate - sampled.bounds[1], 0.0)


def is_off(approximate: float, sampled: CheckEstimate) -> bool:
    """Say whether the check shows an approximation to be off."""
    return _distance(approximate, sampled) > _SIGNIFICANT * sampled.cautious_error


def _findings(approximate: float, analysis: Analysis, sampled: CheckEstimate) -> list[str]:
    """Write warnings of what the check has shown about the design points, and of the samples that it left out."""
    found, nearest, (low, high), warnings = sampled.probability, analysis.points[0], sampled.bounds, []
    first_order = nearest.probability(second_order=False)
    if not analysis.is_system and nearest.beta > 0 and first_order < sampled.interval[0] / 2:
        warnings.append(
            f"One design point misses most of the probability: β = {nearest.beta:.3f} stands for "
            f"{first_order:.2g}, and sampling finds {found:.2g}."
        )
    if sampled.skipped:
        warnings.append(f"Whatever the skipped samples would have given, the check lies in [{low:.4g}, {high:.4g}].")
    if is_off(approximate, sampled) and _distance(approximate, sampled) > NOTABLE * scale_of(found):
        warnings.append(
            f"The design points give {approximate:.3g}, which the check by sampling refutes. The estimate is the "
            "check's, and β and the sensitivities are unreliable. "
            'Confirm the estimate with method.type = "importance" or "subset".'
        )
    return warnings


def _shortfall(sampled: CheckEstimate, level_bias: float, level_advice: str, budget_key: str) -> str:
    """Name the largest cause of an error above the tolerance, and say what to do about it."""
    undecided = sampled.bounds[1] - sampled.bounds[0]
    if level_bias >= max(sampled.std_error, undecided):
        return f"The tolerance was missed because of the level's bias. {level_advice}"
    if undecided > sampled.std_error:
        return "The tolerance was missed because of the samples that have no output, which may or may not be failures."
    return f"The tolerance was missed because of the check's budget (method.{budget_key})."


def checked(
    result: Result,
    analysis: Analysis,
    sampled: CheckEstimate,
    error: LevelError,
    tolerance_of: Callable[[float], float],
    level_advice: str,
    budget_key: str,
) -> Result:
    """Choose the better of the approximation in `result` and its check, and give it its error and its state.

    The approximation stands unless the check shows it to be off, or it would miss the tolerance. Its distance to the
    check is a part of its bias. A level's error that is within the tolerance is extrapolated away, and still counted
    in full. `budget_key` names the key that limits the check.
    """
    found, (low, high), (least, most) = sampled.probability, sampled.interval, sampled.bounds
    warnings, details = [*result.warnings, *_findings(result.estimate, analysis, sampled)], dict(result.details)
    level_bias = min(error.bias(found or result.estimate), 1.0)
    factor = error.extrapolated(found) / found if 0 < level_bias <= tolerance_of(found) and found else 1.0
    std_error = factor * sampled.std_error

    def bias_of(figure: float) -> float:
        return factor * max(most - figure, figure - least) + level_bias

    def meets_tolerance(figure: float) -> bool:
        return math.hypot(std_error, bias_of(figure)) <= tolerance_of(factor * figure)

    figure = result.estimate
    if is_off(figure, sampled) or (meets_tolerance(found) and not meets_tolerance(figure)):
        figure = found
        details["estimate_from"] = "importance sampling"
    if not is_off(result.estimate, sampled):
        low, high = min(low, result.estimate - sampled.std_error), max(high, result.estimate + sampled.std_error)
    estimate = min(factor * figure, 1.0)
    if estimate != result.estimate:
        details["system_beta"] = index_of(estimate)
    if factor != 1:
        details["level_factor"] = factor
    if sampled.shares:
        details["conditions"] = _checked_shares(sampled, error, is_extrapolated=factor != 1)
    if sampled.skipped:
        details["bounds"] = factor * least, min(factor * most, 1.0)
    details |= {"check_probability": found, "check_std_error": sampled.std_error, "check_samples": sampled.samples}

    if is_too_few := sampled.effective < _FEWEST_EFFECTIVE:
        warnings.append(
            f"The check rests on {sampled.effective:.1f} effective samples, so the error is not known, and may be "
            f'large. Raise method.{budget_key}, or use method.type = "subset".'
        )
    elif not meets_tolerance(figure) and sampled.plan is None:
        warnings.append(_shortfall(sampled, level_bias, level_advice, budget_key))
    return replace(
        result,
        estimate=estimate,
        std_error=std_error,
        bias=bias_of(figure),
        interval=(max(factor * low - level_bias, 0.0), min(factor * high + level_bias, 1.0)),
        tolerance=tolerance_of(estimate),
        state="converged" if meets_tolerance(figure) and not is_too_few else "short",
        warnings=tuple(warnings),
        details=details,
    )
