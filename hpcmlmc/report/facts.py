"""A result's answer, errors, details and costs as lines of text, the same on a terminal and on a page."""

import math
from typing import Any, Literal

from hpcmlmc import _format as fmt
from hpcmlmc.report import design, sensitivity
from hpcmlmc.report.labels import LABELS, OF_THE_ANSWER, LineLabel
from hpcmlmc.runtime.result import Result, result_from

Lines = list[tuple[str, str]]
"""Each line's label and text."""

STATE_TEXTS = {
    "converged": "converged",
    "short": "NOT CONVERGED: it ended short of its tolerance",
    "stopped": "NOT CONVERGED: it stopped early, and the same command resumes it",
    "running": "NOT CONVERGED: it is still running",
    "failed": "NOT CONVERGED: it failed",
}

_LEAST_SAVING = 0.95  # a smaller one is shown as a loss, and a larger one rounds to 1.0 or more
_ONE_SIDED_BOUNDS = ("lower_bound", "upper_bound")


def is_probability(result: Result) -> bool:
    """Tell whether the estimate is a probability. A result keeps only its quantity's name, such as "P(load < 1 N)"."""
    return result.quantity.startswith("P(")


def by_name(result: Result) -> dict[str, Result]:
    """Return the result of each named quantity, or else the only one under an empty name."""
    return dict(result.details.get("results", {"": result}))


def every_result(result: Result) -> list[Result]:
    """Return the result of each quantity, and in a sweep of each at each value."""
    runs = map(result_from, result.runs) if "sweep" in result.details else [result]
    return [each for run in runs for each in by_name(run).values()]


def is_unchecked(result: Result) -> bool:
    """Tell whether a finished figure has no tolerance or no error, so that "converged" would say nothing of it."""
    has_test = math.isfinite(result.rmse) and not math.isnan(result.tolerance)
    return result.converged and not math.isnan(result.estimate) and not has_test


def state(result: Result) -> str:
    """Say how the run has ended."""
    if result.converged and any(is_unchecked(result_from(run)) for run in result.details.get("runs", [])):
        return "UNCHECKED: it finished, but some of its runs have no tolerance or no error estimate"
    if result.converged and any(map(is_unchecked, result.details.get("results", {}).values())):
        return "UNCHECKED: it finished, but some of its quantities have no tolerance or no error estimate"
    if not is_unchecked(result):
        return design.state(result) or STATE_TEXTS[result.state]
    return f"UNCHECKED: it finished, but has no {'tolerance' if math.isfinite(result.rmse) else 'error estimate'}"


def headline(result: Result) -> str:
    """Give the answer in one line."""
    if "sweep" in result.details:
        return f"{result.quantity or 'The estimate'}, against {result.sweep}"
    if "results" in result.details:
        return f"The quantities {result.quantity}" if len(result.results) > 1 else f"The quantity {result.quantity}"
    if math.isnan(result.estimate):
        return f"{result.quantity}: no estimate yet"
    if result.estimate == 0 and is_probability(result) and result.interval[1] > 0:
        return f"{result.quantity} < {fmt.error(result.interval[1])}, with 95% confidence"
    caveat = ", unchecked" if is_unchecked(result) else ""
    if result.details.get("indices"):
        return f"{sensitivity.what_matters_most(result)}{caveat}"
    error = result.std_error if math.isnan(result.rmse) else result.rmse
    return f"{result.quantity} = {fmt.number(result.estimate, error)}{caveat}"


def interval(result: Result) -> str:
    """Give the 95% interval, or a dash if the error is not known."""
    if not math.isfinite(result.rmse):
        return "-"
    low, high = (fmt.number(end, result.rmse) for end in result.interval)
    return f"{low} to {high}"


def data_range(result: Result) -> Lines:
    """List the range that test data leave, if there are any."""
    if "data_interval" not in result.details:
        return []
    if result.data_interval is None:
        return [("From the test data", "a range that is not known")]
    low, high = result.data_interval
    text = f"a 95% range of {fmt.span(low, high, result.estimate)}, apart from the numerical error"
    return [("From the test data", f"{text}. It is rough, and may be wider" if result.data_interval_is_rough else text)]


def has_surrogate(result: Result) -> bool:
    """Say whether the answer is a surrogate's, whose own error is then part of `std_error`."""
    return "surrogate_error" in result.details


def name_of_std_error(result: Result) -> str:
    """Name the part of the error that is not the bias."""
    return "Surrogate and sampling error" if has_surrogate(result) else "Sampling error"


def errors(result: Result) -> Lines:
    """List the error and its two parts, if they are known."""
    if not math.isfinite(result.rmse):
        return [(name_of_std_error(result), fmt.error(result.std_error))] if math.isfinite(result.std_error) else []
    wanted = f", for a tolerance of {fmt.error(result.tolerance)}" if result.tolerance > 0 else ""
    bias = fmt.error(result.bias)
    if result.bias == 0 and len(result.levels) == 1:
        bias += ", since this one level is taken as exact"
    return [
        ("RMS error", f"{fmt.error(result.rmse)}{fmt.share(result.rmse, result.estimate)}{wanted}"),
        (name_of_std_error(result), fmt.error(result.std_error)),
        ("Bias", bias),
    ]


def value_text(value: object) -> str:
    """Write a single value of a detail or of a table's cell."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return fmt.number(value) if isinstance(value, float) else str(value)


def _phrase(label: LineLabel, value: str | float) -> str:
    if isinstance(value, str):
        return label.phrases.get(value, label.wording.format(value))
    return label.wording.format(label.digits(value) if label.digits else value_text(value))


def _field_line(name: str, field: dict[str, Any], is_summary: bool) -> tuple[str, str]:
    text = f"{field['variance_kept']:.1%} of its variance is kept, by {field['normals']:,} random variables"
    if not is_summary:
        text += f", in the {field['representation']} representation"
    return f"Random field {name}", text


def details(result: Result, is_summary: bool = False, part: Literal["answer", "numerics", "all"] = "all") -> Lines:
    """List the single values that the method and the model have added. A summary leaves out the specialist's."""
    lines = []
    for key, value in result.details.items():
        label = LABELS.get(key, LineLabel(key))
        if part == ("numerics" if key in OF_THE_ANSWER else "answer"):
            continue
        if key == "fields":
            lines += [_field_line(name, field, is_summary) for name, field in value.items()]
        elif key == "references":
            lines += [(name, f"{fmt.number(number)}, for comparison") for name, number in value.items()]
        elif isinstance(label, LineLabel) and isinstance(value, str | int | float):
            if key in _ONE_SIDED_BOUNDS:
                value = fmt.number(float(value), result.rmse)
            if label.is_in_summary or not is_summary:
                lines.append((label.label, _phrase(label, value)))
    return lines


def _saving(factor: float) -> str:
    if factor > _LEAST_SAVING:
        comparison = f"{fmt.error(factor)} times cheaper than"
    else:
        comparison = f"none: {fmt.error(1 / factor)} times the cost of"
    return f"{comparison} plain Monte Carlo at this accuracy, by the model's cost estimates"


def method_and_costs(result: Result, is_summary: bool = False) -> Lines:
    """List the method, the details, and what the run has cost and saved."""
    lines = [("Method", f"{result.method}, solver {result.solver}"), *details(result, is_summary, "numerics")]
    lines.append(("Time", f"{fmt.duration(result.wall_seconds)}, and {fmt.duration(result.cpu_seconds)} of CPU"))
    if result.saving > 0:
        lines.append(("Saving", _saving(result.saving)))
    return lines
