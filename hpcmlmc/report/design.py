"""What a design's run has found, in words and as a table that are the same on a terminal and on a page."""

import re

from hpcmlmc import _format as fmt
from hpcmlmc.runtime.result import Result

_VERDICTS = {
    "confirmed": "This design meets {target}, by an independent check.",
    "cut short": "This design meets {target}, by an independent check. A better one may exist.",
    "out of reach": "No design in the ranges meets {target}. This one is the nearest.",
    "unconfirmed": "This design is NOT confirmed to meet {target}.",
    "unfinished": "The search has not finished, and this design is NOT confirmed to meet {target}.",
}
_STATES = {
    "cut short": "NOT CONVERGED: the search ran out of solves",
    "out of reach": "NOT MET: widen the ranges, or add a variable",
    "unconfirmed": "NOT CONFIRMED: the warnings say why",
}
_PARAMETERS = {"mean": "mean", "median": "median", "std": "standard deviation", "cv": "coefficient of variation"}


def is_design(result: Result) -> bool:
    """Tell whether a result is that of a design."""
    return "design_goal" in result.details


def _outcome(result: Result) -> str:
    return str(result.details.get("design_outcome", "confirmed" if result.meets_target else "unconfirmed"))


def targets(result: Result) -> dict[str, float]:
    """Return a design's targets by their quantities' names. An older run file has them only in its trials."""
    of_trials = {row.get("quantity", ""): row["target"] for row in result.details.get("design_trials", [])}
    return dict(result.details.get("design_targets", of_trials))


def verdict(result: Result) -> str:
    """Say whether the design meets its targets, or nothing if the result is no design's."""
    if not is_design(result):
        return ""
    return _VERDICTS[_outcome(result)].format(target="all the targets" if len(targets(result)) > 1 else "the target")


def state(result: Result) -> str:
    """Say how a design has ended short, which it can do with a probability that is within its tolerance."""
    return _STATES.get(_outcome(result), "") if is_design(result) and result.state == "short" else ""


def is_threshold(key: str) -> bool:
    """Tell whether a variable is a limit on an output, and no key of the model."""
    return not key.startswith("model.")


def parts_of(key: str) -> tuple[str, str]:
    """Split a model's key into its input's name and, if it has a plain name, the parameter of its distribution."""
    name = key.removeprefix("model.").removeprefix("inputs.")
    owner, _, last = name.rpartition(".")
    return (owner, _PARAMETERS[last]) if owner and last in _PARAMETERS else (name, "")


def variable_name(key: str) -> str:
    """Name a variable as the table of the inputs does, and not by its place in the study."""
    if is_threshold(key):
        owner = re.sub(r"^(quantity|quantities)\.|\.?(below|above)$", "", key)
        return f"the limit of {owner}" if owner else "the limit"
    name, parameter = parts_of(key)
    return f"the {parameter} of {name}" if parameter else name


def goal(result: Result) -> str:
    """Say what is minimised or maximised, with each variable, the mass or a function under its plain name."""
    verb, _, formula = result.design_goal.partition(" ")
    keys = {row["variable"] for row in result.details.get("design_variables", [])}
    if formula not in keys and (function := re.fullmatch(r".*:(\w+)", formula)):
        return f"{verb} {function[1]}"
    for key in sorted(keys, key=len, reverse=True):
        formula = re.sub(rf"(?<!\S){re.escape(key)}(?![^\s,])", variable_name(key).replace("\\", r"\\"), formula)
    return f"{verb} {formula}"


def objective(result: Result) -> list[tuple[str, str]]:
    """List the objective's value, unless it is a variable, whose own row has all its digits."""
    if "objective" not in result.details or result.design_goal.partition(" ")[2] in result.details.get("design", ()):
        return []
    return [("Objective", f"{fmt.number(result.objective)} ({goal(result).partition(' ')[2]})")]


def variable_rows(result: Result) -> list[list[str]]:
    """List each variable's key, value and range, and say if an end of the range holds it back."""
    rows = []
    for row in result.details.get("design_variables", []):
        end = {row["low"]: ", at its lower end", row["high"]: ", at its upper end"}.get(row["value"], "")
        rows.append([row["variable"], row["value"], f"{row['low']} to {row['high']}{end}"])
    return rows
