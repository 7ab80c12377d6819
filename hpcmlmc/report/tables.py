"""A result's tables as text, the same on a terminal and on a page."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from hpcmlmc import _format as fmt
from hpcmlmc.report import design, facts, sensitivity
from hpcmlmc.report.labels import LABELS, NoLabel, TableLabel
from hpcmlmc.runtime.result import Result, result_from

_QUANTILE_STRIDE = 3  # every third point of a distribution function is enough to read, and the figure has all


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are ready to print, with a note that explains it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    is_in_summary: bool = True
    is_numeric: bool = True  # or else its cells are text, which is aligned to the left

    @classmethod
    def from_columns(cls, title: str, columns: dict[str, list[str]], note: str = "") -> "TextTable":
        """Make a table from each column's heading and cells."""
        return cls(title, list(columns), [list(cells) for cells in zip(*columns.values(), strict=True)], note)


def tabular_details(result: Result) -> dict[str, list[dict[str, Any]]]:
    """Pick out the details that are lists of rows, other than a sweep's runs."""
    return {
        key: value
        for key, value in result.details.items()
        if key != "runs" and isinstance(value, list) and value and isinstance(value[0], dict)
    }


def shown_columns(rows: list[dict[str, Any]]) -> list[str]:
    """List the keys of the columns that hold single values."""
    return [key for key, value in rows[0].items() if not isinstance(value, list | dict)]


def _detail_table(key: str, rows: list[dict[str, Any]]) -> TextTable:
    label = LABELS.get(key)
    if not isinstance(label, TableLabel):
        label = TableLabel(key, {})
    columns = shown_columns(rows)
    header = [label.columns.get(column, column) for column in columns]
    cells = [[facts.value_text(row.get(column)) for column in columns] for row in rows]
    return TextTable(label.title, header, cells, label.note, label.is_in_summary)


def _runs(sweep: Result) -> TextTable:
    rows = []
    for point in sweep.runs:
        for name, run in facts.by_name(result_from(point)).items():
            state = "unchecked" if facts.is_unchecked(run) else run.state
            rows.append([str(point["given"]), name, fmt.number(run.estimate, run.rmse), facts.interval(run), state])
    headings = [sweep.sweep, "Quantity", "Estimate", "95% interval", "State"]
    columns = dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True))
    if not any(columns["Quantity"]):
        del columns["Quantity"]
    return TextTable.from_columns("Runs", columns)


def _distribution(result: Result) -> TextTable:
    columns = (result.cdf[name][::_QUANTILE_STRIDE] for name in ("probability", "value", "low", "high"))
    rows = [
        [f"{100 * probability:.4g}%", *(fmt.number(value, result.rmse) for value in values)]
        for probability, *values in zip(*columns, strict=True)
    ]
    return TextTable("Distribution", ["Probability of a lower value", "Value", "95% band from", "to"], rows)


def _index_cells(row: dict[str, Any], key: str) -> list[str]:
    value, error = (math.nan if row[each] is None else row[each] for each in (key, f"{key}_error"))
    return [fmt.number(value, error), fmt.error(error)]


def _indices(result: Result, table: TextTable) -> TextTable:
    """Rank the inputs, and give each index the digits that its error leaves."""
    rows = sensitivity.ranked(result)
    return replace(
        table, rows=[[row["input"], *_index_cells(row, "first"), *_index_cells(row, "total")] for row in rows]
    )


def detail_tables(result: Result) -> dict[str, TextTable]:
    """Make the tables of the details, by their keys. A sweep's runs or a distribution's quantiles come first."""
    tabular = tabular_details(result).items()
    found = {key: _detail_table(key, rows) for key, rows in tabular if not isinstance(LABELS.get(key), NoLabel)}
    if rows := design.variable_rows(result):
        header = ["Variable", "Value", "Allowed range"]
        found = {"design_variables": TextTable("The design", header, rows, is_numeric=False)} | found
    if "indices" in found:
        found["indices"] = _indices(result, found["indices"])
    if "sweep" in result.details:
        return {"runs": _runs(result)} | found
    if result.details.get("cdf"):
        return {"cdf": _distribution(result)} | found
    return found


def _levels_note(result: Result) -> str:
    sampled = [row for row in result.levels if row.samples]
    sentences = []
    if len(sampled) > 1:
        sentences.append("The first level gives a rough answer, and each later one a correction to it.")
    if any(row.screened for row in result.levels):
        sentences.append("A solve is avoided where proven bounds on the output are enough.")
    if result.converged and 0 < len(sampled) < len(result.levels):
        sentences.append("A level with no samples of its own served only to steer or check the run.")
    return " ".join(sentences)


def levels_table(result: Result) -> TextTable:
    """Make the table of the work on each level and its part in the answer, without the columns that are empty."""
    levels = result.levels
    columns = {
        "Level": [str(row.level) for row in levels],
        "Samples": [f"{row.samples:,}" for row in levels],
        "Solves": [f"{row.solves:,}" for row in levels],
        "Solves avoided": [f"{row.screened:,}" for row in levels],
        "Contribution": [
            fmt.number(row.mean, math.sqrt(row.variance / row.samples)) if row.samples else "-" for row in levels
        ],
        "Variance per sample": [fmt.error(row.variance) if row.samples else "-" for row in levels],
        "Time per solve": [fmt.duration(row.seconds) for row in levels],
    }
    if not any(row.screened for row in levels):
        del columns["Solves avoided"]
    if not any(row.samples for row in levels):
        del columns["Samples"]
    for name, values in (("Contribution", "mean"), ("Variance per sample", "variance")):
        if not any(row.samples and not math.isnan(asdict(row)[values]) for row in levels):
            del columns[name]
    return TextTable.from_columns("Levels", columns, _levels_note(result))
