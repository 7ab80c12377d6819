"""What a design's run has found, in words and as a table that are the same on a terminal and on a page."""

from hpcmlmc.runtime.result import Result

_VERDICTS = {
    "confirmed": "This design meets {target}, as an independent run has confirmed.",
    "cut short": "This design meets {target}, as an independent run has confirmed. A better one may exist.",
    "out of reach": "No design in the ranges meets {target}. This one is the nearest.",
    "unconfirmed": "This design is NOT confirmed to meet {target}.",
    "unfinished": "The search has not finished, and this design is NOT confirmed to meet {target}.",
}
_STATES = {
    "cut short": "NOT CONVERGED: the search ran out of solves",
    "out of reach": "NOT MET: widen the ranges, or add a variable",
    "unconfirmed": "NOT CONFIRMED: the warnings say why",
}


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
