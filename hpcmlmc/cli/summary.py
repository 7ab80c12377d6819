"""A result as text."""

import textwrap
from collections.abc import Iterable
from pathlib import Path

from hpcmlmc import _format as fmt
from hpcmlmc.report import facts
from hpcmlmc.runtime.result import Result


def listing(lines: Iterable[tuple[str, str]]) -> str:
    pairs = list(lines)
    width = max(len(label) for label, _ in pairs)
    return "\n".join(f"  {label:{width}}  {text}" for label, text in pairs)


def warnings(messages: Iterable[str]) -> str:
    wrapper = textwrap.TextWrapper(110, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrapper.fill(f"Warning: {message}") for message in messages)


def summary(result: Result, path: Path) -> str:
    parts = [
        facts.headline(result) + "\n" + listing([("State", facts.VERDICTS[result.state]), *facts.errors(result)]),
        *(textwrap.indent(fmt.table(*table), "  ") for table in facts.tables(result)),
        textwrap.indent(fmt.table(*facts.levels(result)), "  ") if result.levels else "",
        listing([*facts.costs(result), ("Run file", str(path))]),
        warnings(result.warnings),
    ]
    return "\n\n".join(filter(None, parts))
