"""What a reader needs before any numerics, in words: the question, the answer, and what its error does not cover."""

import math
import re
from statistics import NormalDist
from typing import Any

from hpcmlmc import _format as fmt
from hpcmlmc.report import design, facts
from hpcmlmc.report.facts import Lines
from hpcmlmc.runtime.result import Result

# All these are judgements.
_ODDS = 0.2  # the probability below which it is also given as "1 in N"
_TAILS = 1e-3  # a probability that some hundreds of tests could not confirm
_WHOLE_FIELD = 0.995  # of a field's variance, which rounds to all of it


def with_unit(number: str, unit: str) -> str:
    """Write a unit after a number."""
    return f"{number}°" if unit == "degree" else f"{number} {unit}".rstrip()


def _name_and_unit(quantity: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.*) \(([^()]*)\)", quantity)
    return (match[1], match[2]) if match else (quantity, "")


def event(result: Result) -> str:
    """Put a probability's event into words."""
    conditions = re.sub(r" (and|or) ", r" \1 the ", result.quantity[2:-1])
    return "the " + conditions.replace(" < ", " is below ").replace(" > ", " is above ")


def _what_is_held(result: Result) -> str:
    """Name the probability of a design, without the value of a limit that is itself what is sought."""
    if not facts.is_probability(result):
        return "each probability"
    if not any(map(design.is_threshold, result.details.get("design", ()))):
        return f"the probability that {event(result)}"
    if len(parts := re.split(r"(?<= is below | is above )", event(result))) > 2:
        return "the probability of failure"
    return f"the probability that {parts[0]}the limit"


def question(result: Result) -> str:
    """Ask what the run answers. A run of several quantities has no one question, unless it has a design."""
    if design.is_design(result):
        return f"Which design will {design.goal(result)}, and keep {_what_is_held(result)} within its target?"
    if "results" in result.details or not result.quantity:
        return ""
    name = _name_and_unit(result.quantity)[0]
    if "sweep" in result.details and any("results" in run for run in result.runs):
        return f"How do the quantities change with {result.sweep}?"
    if "sweep" in result.details:
        subject = f"probability that {event(result)}" if facts.is_probability(result) else name
        return f"How does the {subject} change with {result.sweep}?"
    if "indices" in result.details:
        return f"Which inputs cause the scatter of the {name.partition(' of the ')[2] or 'output'}?"
    return f"How likely is it that {event(result)}?" if facts.is_probability(result) else f"What is the {name}?"


def odds(result: Result) -> str:
    """Give a small probability as one case in so many, or else nothing."""
    if not (facts.is_probability(result) and 1e-11 < result.estimate < _ODDS):
        return ""
    return f"about 1 in {float(f'{1 / result.estimate:.2g}'):,.0f}"


def value(result: Result) -> str:
    """Give the estimate with its unit, or the bound that stands for it."""
    if math.isnan(result.estimate):
        return "no estimate yet"
    if result.estimate == 0 and facts.is_probability(result) and result.interval[1] > 0:
        return f"below {fmt.error(result.interval[1])}"
    error = result.std_error if math.isnan(result.rmse) else result.rmse
    return with_unit(fmt.number(result.estimate, error), unit(result))


def unit(result: Result) -> str:
    """Return the estimate's unit."""
    return "" if facts.is_probability(result) else _name_and_unit(result.quantity)[1]


def in_words(result: Result) -> str:
    """Give the answer as a sentence."""
    if math.isnan(result.estimate):
        return "There is no estimate yet."
    if result.details.get("indices"):
        return f"{facts.headline(result)}."
    subject = "probability" if facts.is_probability(result) else _name_and_unit(result.quantity)[0]
    more = f", or {odds(result)}" if odds(result) else ", with 95% confidence" if "below" in value(result) else ""
    return f"The {subject} is {value(result)}{more}{', unchecked' if facts.is_unchecked(result) else ''}."


def _reliability(result: Result) -> Lines:
    """Work it out from the estimate, since an older run file does not hold it."""
    if not facts.is_probability(result):
        return []
    index, high, low = (
        f"{0.0 - NormalDist().inv_cdf(p):.2f}" if 0 < p < 1 else None for p in (result.estimate, *result.interval)
    )
    if index and low and high:
        return [("Reliability index β", f"{index}, with a 95% interval of {low} to {high}")]
    bounds = [f"{side} {end} with 95% confidence" for side, end in (("above", low), ("below", high)) if end]
    text = ", and ".join(filter(None, [index, *bounds]))
    return [("Reliability index β", text)] if text else []


def nominal_value(row: dict[str, Any]) -> str:
    """Write a nominal value with enough digits to show its margin."""
    return with_unit(fmt.number(row["value"], abs(row["value"]) / 1e3), row["unit"])


def _margin(row: dict[str, Any]) -> str:
    limit = with_unit(f"{row['threshold']:,.10g}", row["unit"])
    distance = with_unit(fmt.number(abs(row["value"] - row["threshold"])), row["unit"])
    size = distance if row["margin"] is None else f"{100 * abs(row['margin']):,.1f}%"
    side = "above" if row["value"] >= row["threshold"] else "below"
    verdict = "ON THE FAILING SIDE" if row["fails"] else "on the safe side before any scatter"
    return f"{size} {side} the limit of {limit}, {verdict}"


def _nominal(result: Result) -> Lines:
    if reason := result.details.get("no_nominal_values"):
        return [("Nominal value", f"not known: {reason}")]
    lines, finest = [], max((row.level for row in result.levels), default=0)
    for row in result.details.get("nominal_values", []):
        where = f", on level {row['level']}" if finest else ""
        if row["level"] < finest:
            where += f" (the run went up to {finest})"
        lines.append((f"Nominal {row['output']}", f"{nominal_value(row)} with every input at its mean{where}"))
        lines += [("Nominal margin", _margin(row))] if "threshold" in row else []
    return lines


def _one_in(probability: float) -> str:
    return f"{float(f'{1 / probability:.3g}'):,.16g}"


def _targets(result: Result) -> Lines:
    return [
        (f"Target{name and f' of {name}'}", f"a probability of at most {most:g}, or 1 in {_one_in(most)}")
        for name, most in design.targets(result).items()
    ]


def lines(result: Result) -> Lines:
    """List the interval, the reliability index, the nominal value and margin, and the details of the answer itself."""
    has_interval = math.isfinite(result.rmse) and "indices" not in result.details
    interval = [("95% interval", with_unit(facts.interval(result), unit(result)))] if has_interval else []
    own = facts.details(result, part="answer")
    own += design.objective(result)
    return [*interval, *_targets(result), *facts.data_range(result), *_reliability(result), *_nominal(result), *own]


def _takes_solves_as_exact(result: Result) -> bool:
    return not math.isnan(result.estimate) and (len(result.levels) <= 1 or not result.bias > 0)


def covered(result: Result) -> str:
    """Say what the stated error is made of."""
    results = facts.every_result(result)
    if not any(math.isfinite(each.rmse) for each in results):
        return "This run has no estimate of its numerical error. Even one that had would leave out:"
    mesh = "" if all(map(_takes_solves_as_exact, results)) else " and a finite mesh"
    return f"The error is that of the calculation alone, from a finite number of samples{mesh}. It leaves out:"


def not_covered(result: Result) -> list[str]:
    """List what the stated error leaves out, for all of a run's quantities."""
    results = facts.every_result(result)
    found = ["any difference between the model and the real structure, such as a way to fail that the model lacks"]
    found.append("any error in the inputs' distributions, and the scatter of the inputs that are held fixed")
    if any(facts.is_probability(each) and (each.estimate or each.interval[1]) < _TAILS for each in results):
        found[-1] += ". A probability this small rests on the distributions' far tails"
    if any(each.quantity.startswith(("mean ", "median ")) for each in results):
        found.append("the scatter from one structure to the next, since the interval is that of an average")
    if any(map(_takes_solves_as_exact, results)):
        found.append("any error of the solver or its mesh, since the answer takes its finest solves as exact")
    if any(map(facts.has_surrogate, results)):
        found.append("a narrow region of the inputs where the output differs sharply, if no solve has come near it")
    if any("data_interval" in each.details for each in results):
        found.append("the small number of tests that some inputs are fitted to")
    for name, field in results[0].details.get("fields", {}).items() if results else ():
        if (kept := field["variance_kept"]) < _WHOLE_FIELD:
            found.append(f"the {1 - kept:.0%} of the variance of {name} that its random field leaves out")
    return found
