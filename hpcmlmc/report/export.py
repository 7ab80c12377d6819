"""A run's tables and figures as files."""

import csv
import io
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

from hpcmlmc._toml import toml_value
from hpcmlmc.runtime.record import Record
from hpcmlmc.runtime.result import plain

_SWEPT = ("estimate", "rmse", "std_error", "bias", "converged", "cpu_seconds")


def _cell(value: Any) -> Any:
    """A spreadsheet would run a text that starts like a formula."""
    formula = isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r"))
    return f"'{value}" if formula else value


def to_csv(rows: Iterable[Mapping[str, Any]]) -> bytes:
    text, table = io.StringIO(), plain(list(rows))
    writer = csv.writer(text)
    writer.writerows([_cell(value) for value in row] for row in (table[0], *(row.values() for row in table)))
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig", errors="replace")


def files(record: Record, figure_format: str | None) -> dict[str, bytes]:
    """Their contents by name."""
    result, kept = record.result, record.exhibits.get("outputs", {})
    data = result.to_dict()
    summary = {key: value for key, value in data.items() if not isinstance(value, list | dict)}
    summary |= dict(zip(("interval_low", "interval_high"), result.interval, strict=True))
    summary["warnings"] = "\n".join(result.warnings)
    cdf = data.get("cdf", {})
    values = kept.get("values", [])
    tables = {
        "summary": [summary],
        "levels": [asdict(row) for row in result.levels],
        "history": record.history,
        "cdf": [dict(zip(cdf, row, strict=True)) for row in zip(*cdf.values(), strict=True)],
        "sweep": [
            {result.sweep: toml_value(run["value"]) if isinstance(run["value"], list | dict) else run["value"]}
            | {key: run[key] for key in _SWEPT}
            for run in data.get("runs", [])
        ],
        "samples": [
            {"index": index, "level": kept["level"], "output": value, "weight": weight}
            for index, (value, weight) in enumerate(zip(values, kept.get("weights", [1.0] * len(values)), strict=True))
        ],
    }
    documents = {name: getattr(record, name) for name in ("study", "versions", "history", "sittings")}
    found = {"result.json": json.dumps(data | documents, indent=2).encode() + b"\n"}
    found |= {f"{name}.csv": to_csv(rows) for name, rows in tables.items() if rows}
    if figure_format:
        from hpcmlmc.report.figures import draw

        found |= {f"{name}.{figure_format}": drawn.image(figure_format) for name, drawn in draw(record).items()}
    return found
