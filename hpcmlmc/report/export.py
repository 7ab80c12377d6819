"""A run's tables and figures as files."""

import csv
import io
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

from hpcmlmc._toml import toml_value
from hpcmlmc.report.design import is_design
from hpcmlmc.report.tables import tabular_details
from hpcmlmc.runtime.result import Result, plain
from hpcmlmc.runtime.solves.columns import columns_of
from hpcmlmc.runtime.storage.record import Record

_POINT = ("given", "value")


def _cell(value: Any) -> Any:
    """Quote a text that starts like a formula, which a spreadsheet would run."""
    if value == "-Infinity":
        return value
    formula = isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r"))
    return f"'{value}" if formula else value


def _encoded(text: str) -> bytes:
    """Encode a CSV file. Text that is not ASCII gets a byte order mark, by which Excel knows UTF-8."""
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="replace")


def to_csv(rows: Iterable[Mapping[str, Any]]) -> bytes:
    """Write rows as CSV."""
    text, table = io.StringIO(), plain(list(rows))
    writer = csv.writer(text)
    header = list(dict.fromkeys(key for row in table for key in row))
    writer.writerows(map(_cell, row) for row in (header, *(map(row.get, header) for row in table)))
    return _encoded(text.getvalue())


def _flat(value: Any) -> Any:
    return toml_value(value) if isinstance(value, list | dict) else value


def _summary(result: dict[str, Any], leave_out: tuple[str, ...] = ()) -> dict[str, Any]:
    row = {key: value for key, value in result.items() if not isinstance(value, list | dict) and key not in leave_out}
    low, high = result["interval"]
    row |= {"interval_low": low, "interval_high": high}
    if ends := result.get("data_interval"):
        row |= {"data_interval_low": ends[0], "data_interval_high": ends[1]}
    return row | {"warnings": "\n".join(result["warnings"])}


def _solves_csv(record: Record) -> bytes:
    """Write the kept solves, with every digit. A value that is not known is an empty cell."""
    text, columns = io.StringIO(), columns_of(record.solves)
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    cells = [[value if value == value else None for value in column.tolist()] for column in columns.values()]
    writer.writerows(zip(*cells, strict=True))
    return _encoded(text.getvalue())


def _of_details(result: Result) -> dict[str, list[dict[str, Any]]]:
    return {
        name: [{key: _flat(value) for key, value in row.items()} for row in rows]
        for name, rows in tabular_details(result).items()
        if name.isidentifier()  # since it names a file
    }


def _tables(record: Record) -> dict[str, list[dict[str, Any]]]:
    """Return the tables of a record that has one quantity, by name."""
    result, kept = record.result, record.artifacts.get("outputs", {})
    data = result.to_dict()
    cdf = data.get("cdf", {})
    values = kept.get("values", [])
    tables = {
        "summary": [_summary(data)],
        "levels": [asdict(row) for row in result.levels],
        "history": record.history,
        "cdf": [dict(zip(cdf, row, strict=True)) for row in zip(*cdf.values(), strict=True)],
        "sweep": [
            {result.sweep: _flat(run["value"])} | _summary(run, leave_out=_POINT) for run in data.get("runs", [])
        ],
        "samples": [
            {"index": index, "level": kept["level"], "output": value, "weight": weight}
            for index, (value, weight) in enumerate(zip(values, kept.get("weights", [1.0] * len(values)), strict=True))
        ],
    }
    return tables | _of_details(result)


def files(record: Record, figure_format: str | None) -> dict[str, bytes]:
    """Make the contents of the exported files, by file name. That of a named quantity has its name in front."""
    data, parts = record.result.to_dict(), record.by_quantity()
    tables = {
        f"{name}-{key}" if name else key: rows for name, part in parts.items() for key, rows in _tables(part).items()
    }
    if "" not in parts:
        tables["summary"] = [{"name": name} | tables.pop(f"{name}-summary")[0] for name in parts]
        tables |= _of_details(record.result) if is_design(record.result) else {}
    documents = {
        "study": record.study,
        "versions": record.versions,
        "history": record.history,
        "sittings": record.segments,
    }
    found = {"result.json": json.dumps(data | documents, indent=2).encode() + b"\n"}
    found |= {f"{name}.csv": to_csv(rows) for name, rows in tables.items() if rows}
    if record.solves.bytes:
        found["solves.csv"] = _solves_csv(record)
    if figure_format:
        from hpcmlmc.report.figures import draw

        found |= {
            f"{name}.{figure_format}": drawn.image(figure_format)
            for name, drawn in draw(record).items()
            if re.fullmatch(r"[\w-]+", name)
        }
    return found
