"""What drives a probability, and a typical failure, as a table that is the same on a terminal and on a page."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from hpcmlmc import _format as fmt
from hpcmlmc.report.answer import with_unit
from hpcmlmc.report.tables import TextTable
from hpcmlmc.runtime.result import Result
from hpcmlmc.stats.normal import Z95

Row = dict[str, Any]

# These are judgements of what fits on a first page.
_SHOWN, _SMALLEST = 5, 0.02
_ROUNDS_TO_NOTHING = 0.005
_WORTH_A_DOUBT = 0.1  # the upper limit of a share, from which an input that has no row is named
_MOST_VALUES = 12  # of one list, in a cell

_SIDES = {"high": "high", "low": "low", "either": "off either way"}


def _number(value: float | None, scale: float = 0.0) -> str:
    """Write a value with three digits, or with more if it lies that close to its mean."""
    return "unknown" if value is None else fmt.number(value, min(abs(value) / 10, scale or math.inf))


def _own_value(row: Row) -> str:
    if "range" in row:
        return " to ".join(_number(end, abs(end - row["mean"])) for end in row["range"])
    return _number(row["value"], abs((row["value"] or 0.0) - row["mean"]) * 2)


def _mean(row: Row) -> str:
    return f"{float(format(row['mean'], '.5g')):,.10g}"


def _cell(rows: Sequence[Row], texts: Sequence[str]) -> str:
    """Join the values of a list under its one unit, or else give each input of a set by name."""
    more = ", …" if len(rows) > _MOST_VALUES else ""
    if len({row["input"].partition("[")[0] for row in rows}) == 1:
        return with_unit(", ".join(texts[:_MOST_VALUES]), rows[0]["unit"]) + more
    named = (f"{row['input']} {with_unit(text, row['unit'])}" for row, text in zip(rows, texts, strict=True))
    return ", ".join(list(named)[:_MOST_VALUES]) + more


def _values(rows: Sequence[Row]) -> list[str]:
    """Write the means of some inputs, and their values in the typical failure."""
    if not rows:
        return ["", ""]
    means, fields = [_mean(row) for row in rows], [row for row in rows if "range" in row]
    is_list = len({(row["input"].partition("[")[0], row["mean"]) for row in rows}) == 1
    mean = with_unit(means[0], rows[0]["unit"]) if is_list else _cell(rows, means)
    if is_list and fields:
        ends = [min(row["range"][0] for row in fields), max(row["range"][1] for row in fields)]
        return [mean, f"a field, from {with_unit(_own_value(rows[0] | {'range': ends}), rows[0]['unit'])}"]
    return [mean, _cell(rows, [_own_value(row) for row in rows])]


def _members(result: Result) -> dict[str, list[Row]]:
    found: dict[str, list[Row]] = {}
    for row in result.details.get("typical_failure", []):
        found.setdefault(row["driver"], []).append(row)
    return found


def leading(result: Result) -> list[Row]:
    """Return the drivers that are worth a row."""
    return [row for row in result.details.get("drivers", [])[:_SHOWN] if row["share"] >= _SMALLEST]


def _share(row: Row) -> str:
    reach = Z95 * (row["share_error"] or 0.0)
    return f"{row['share']:.0%}" + (f" ± {reach:.0%}" if reach >= _ROUNDS_TO_NOTHING else "")


def _typical_note(result: Result) -> str:
    return f"The typical failure is {result.typical_failure_from}."


def _of_the_others(result: Result, words: Callable[[str], str]) -> str:
    """Say what is known of the inputs that have no row. One that too few samples have left at 0 may still matter."""
    if not (others := result.drivers[len(leading(result)) :]):
        return ""
    rest = max(1 - sum(row["share"] for row in leading(result)), 0.0)
    limits = {row["input"]: Z95 * (row["share_error"] or 0.0) for row in others if row["share"] < _SMALLEST}
    doubtful = sorted((name for name in limits if limits[name] >= _WORTH_A_DOUBT), key=lambda name: -limits[name])
    known = f" All other inputs have {rest:.0%}." if rest >= _ROUNDS_TO_NOTHING else ""
    if not doubtful:
        return known or " All other inputs have no share that shows."
    named = ", ".join(f"{words(name)} (up to {limits[name]:.0%})" for name in doubtful[:_SHOWN])
    more = f" and {len(doubtful) - _SHOWN:,} more" if len(doubtful) > _SHOWN else ""
    return f"{known} The run met too few failures to rule out a share for {named}{more}."


def sources(result: Result) -> str:
    """Say which samples the shares and the typical failure come from, if there are shares."""
    return f"The shares are from {result.drivers_from}. {_typical_note(result)}" if leading(result) else ""


def drivers_table(result: Result, *, has_sources: bool = True, words: Callable[[str], str] = str) -> TextTable | None:
    """Make the table of the leading drivers, each with its value in a typical failure. `words` names an input."""
    if not (shown := leading(result)):
        return None
    members = _members(result)
    rows = [
        [row["input"], _share(row), _SIDES.get(row["side"], ""), *_values(members.get(row["input"], []))]
        for row in shown
    ]
    note = "The further an input lies from its usual values in the failures, the larger its share."
    note += _of_the_others(result, words)
    note += f" {sources(result)}" if has_sources else ""
    header = ["Input", "Share", "Fails when", "Mean", "In a typical failure"]
    return TextTable("What drives failure", header, rows, note, is_numeric=False)


def typical_table(result: Result) -> TextTable | None:
    """Make the table of all inputs in the typical failure, unless that of the drivers has them all."""
    members = _members(result)
    if members.keys() <= {row["input"] for row in leading(result)}:
        return None
    rows = [[name, *_values(own)] for name, own in members.items()]
    header = ["Input", "Mean", "In a typical failure"]
    return TextTable("A typical failure", header, rows, _typical_note(result), is_numeric=False)


def why_none(result: Result) -> str:
    """Say why a probability has no drivers, if it has looked for them."""
    reason = result.details.get("drivers_from", "")
    return f"What drives failure is {reason}." if reason and not leading(result) else ""
