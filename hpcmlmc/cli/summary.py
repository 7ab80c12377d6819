"""A result as text."""

import textwrap
from collections.abc import Iterable
from pathlib import Path

from hpcmlmc import _format as fmt
from hpcmlmc.report import facts
from hpcmlmc.runtime.result import Result

_MOST_ROWS = 32


def listing(lines: Iterable[tuple[str, str]]) -> str:
    pairs = list(lines)
    width = max(len(label) for label, _ in pairs)
    return "\n".join(f"  {label:{width}}  {text}" for label, text in pairs)


def warnings(messages: Iterable[str]) -> str:
    wrapper = textwrap.TextWrapper(110, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrapper.fill(f"Warning: {message}") for message in messages)


def tables(result: Result) -> list[str]:
    """A long one is left to the report, unless it is the answer itself."""
    return [
        f"  {title}\n{textwrap.indent(fmt.table(header, rows), '    ')}"
        if len(rows) <= _MOST_ROWS or title == "Runs"
        else f"  {title}: {len(rows):,} rows, which --json, report and export give"
        for title, (header, rows) in facts.tables(result).items()
    ]


def summary(result: Result, path: Path) -> str:
    parts = [
        facts.headline(result) + "\n" + listing([("State", facts.state(result)), *facts.errors(result)]),
        *tables(result),
        textwrap.indent(fmt.table(*facts.levels(result)), "  ") if result.levels else "",
        listing([*facts.costs(result), ("Run file", str(path))]),
        warnings(result.warnings),
    ]
    return "\n\n".join(filter(None, parts))
