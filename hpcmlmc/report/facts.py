"""A result in words and tables, the same on a terminal and on a page."""

import math
import re
from typing import Any

from hpcmlmc import _format as fmt
from hpcmlmc.runtime.result import Result, result_from

_INITIALS = ("cv", "form", "sorm")
STATE_TEXTS = {
    "converged": "converged",
    "short": "NOT CONVERGED: it ended short of its tolerance",
    "stopped": "NOT CONVERGED: it stopped early, and the same command resumes it",
    "running": "NOT CONVERGED: it is still running",
    "failed": "NOT CONVERGED: it failed",
}


def is_unchecked(result: Result) -> bool:
    """Whether a finished figure has no tolerance or no error, so that "converged" would say nothing of it."""
    has_test = math.isfinite(result.rmse) and not math.isnan(result.tolerance)
    return result.converged and not math.isnan(result.estimate) and not has_test


def state(result: Result) -> str:
    """How the run has ended, in words."""
    if result.converged and any(is_unchecked(result_from(run)) for run in result.details.get("runs", [])):
        return "UNCHECKED: it finished, but some of its runs have no tolerance or no error estimate"
    if not is_unchecked(result):
        return STATE_TEXTS[result.state]
    return f"UNCHECKED: it finished, but has no {'tolerance' if math.isfinite(result.rmse) else 'error estimate'}"


def headline(result: Result) -> str:
    if "sweep" in result.details:
        return f"{result.quantity or 'The estimate'}, against {result.sweep}"
    if math.isnan(result.estimate):
        return f"{result.quantity}: no estimate yet"
    if result.estimate == 0 and result.quantity.startswith("P(") and result.interval[1] > 0:
        return f"{result.quantity} < {fmt.error(result.interval[1])}, with 95% confidence"
    caveat = ", unchecked" if is_unchecked(result) else ""
    return f"{result.quantity} = {fmt.number(result.estimate, result.rmse)}{caveat}"


def errors(result: Result) -> list[tuple[str, str]]:
    if not math.isfinite(result.rmse):
        return []
    low, high = (fmt.number(end, result.rmse) for end in result.interval)
    exact = result.bias == 0 and len(result.levels) == 1
    wanted = f", for a tolerance of {fmt.error(result.tolerance)}" if result.tolerance > 0 else ""
    return [
        ("95% interval", f"{low} to {high}"),
        ("RMS error", f"{fmt.error(result.rmse)}{fmt.share(result.rmse, result.estimate)}{wanted}"),
        ("Sampling error", fmt.error(result.std_error)),
        ("Bias", fmt.error(result.bias) + ", since this one level is taken as exact" * exact),
    ]


def _label(key: str) -> str:
    """A symbol such as E1, nu12 or sigma_x keeps its form."""
    if not re.fullmatch("[a-z]{2,}(_[a-z]{2,})*", key):
        return key
    text = " ".join(word.upper() if word in _INITIALS and key != "form" else word for word in key.split("_"))
    return text[0].upper() + text[1:]


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return fmt.number(value) if isinstance(value, float) else "-" if value is None else str(value)


def details(result: Result) -> list[tuple[str, str]]:
    """What the method has added, as far as it fits on a line."""
    lines = []
    for key, value in result.details.items():
        label = _label(key)
        if key == "fields":
            about = "{representation}, {normals:,} normals, {variance_kept:.1%} of the variance"
            lines += [(f"Field {name}", about.format(**field)) for name, field in value.items()]
        elif key == "references":
            lines += [(name, fmt.number(number)) for name, number in value.items()]
        elif key in ("lower_bound", "upper_bound"):
            lines.append((label, f"{fmt.number(value, result.rmse)}, one-sided with 95% confidence"))
        elif isinstance(value, str | int | float) and key != "sweep":
            lines.append((label, _text(value)))
    return lines


def costs(result: Result) -> list[tuple[str, str]]:
    lines = [("Method", f"{result.method}, solver {result.solver}"), *details(result)]
    lines.append(("Time", f"{fmt.duration(result.wall_seconds)}, and {fmt.duration(result.cpu_seconds)} of CPU"))
    if result.saving > 0:
        ratio = (
            f"{fmt.error(result.saving)} times over"
            if result.saving > 0.95
            else f"none: {fmt.error(1 / result.saving)} times the cost of"
        )
        lines.append(("Saving", f"{ratio} plain Monte Carlo at this accuracy, by the model's declared costs"))
    return lines


def listings(result: Result) -> dict[str, list[dict[str, Any]]]:
    """The details that are tables: lists of rows, each a dict."""
    return {
        key: value
        for key, value in result.details.items()
        if key != "runs" and isinstance(value, list) and value and isinstance(value[0], dict)
    }


def _listing(rows: list[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    columns = [key for key, value in rows[0].items() if not isinstance(value, list | dict)]
    return [_label(key) for key in columns], [[_text(row.get(key)) for key in columns] for row in rows]


def tables(result: Result) -> dict[str, tuple[list[str], list[list[str]]]]:
    """A sweep's runs or a distribution's quantiles, and the tables among the details, by title."""
    found = {_label(key): _listing(rows) for key, rows in listings(result).items()}
    if "sweep" in result.details:
        runs = [(str(run["given"]), result_from(run)) for run in result.runs]
        rows = [
            [
                given,
                fmt.number(run.estimate, run.rmse),
                dict(errors(run)).get("95% interval", "-"),
                "unchecked" if is_unchecked(run) else run.state,
            ]
            for given, run in runs
        ]
        return {"Runs": ([result.sweep, "Estimate", "95% interval", "State"], rows)} | found
    if cdf := result.details.get("cdf"):
        columns = zip(*(cdf[name][::3] for name in ("probability", "value", "low", "high")), strict=True)
        rows = [[f"{100 * p:.4g}%", *(fmt.number(value, result.rmse) for value in values)] for p, *values in columns]
        return {"Distribution": (["Probability", "Quantile", "Band from", "to"], rows)} | found
    return found


def levels(result: Result) -> tuple[list[str], list[list[str]]]:
    header = ["Level", "Samples", "Solves", "Screened", "Mean", "Variance", "Time a solve"]
    rows = [
        [
            str(row.level),
            f"{row.samples:,}",
            f"{row.solves:,}",
            f"{row.screened:,}",
            fmt.number(row.mean, math.sqrt(row.variance / row.samples)) if row.samples else "-",
            fmt.error(row.variance) if row.samples else "-",
            fmt.duration(row.seconds),
        ]
        for row in result.levels
    ]
    unused = [3] * (not any(row.screened for row in result.levels))
    unused += [1, 4, 5] * (not any(row.samples for row in result.levels))
    header, *rows = ([cell for i, cell in enumerate(cells) if i not in unused] for cells in (header, *rows))
    return header, rows
