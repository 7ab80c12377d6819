"""The layout of a result on a terminal."""

import textwrap
from collections.abc import Callable, Iterable
from pathlib import Path

from hpcmlmc import _format as fmt
from hpcmlmc.report import answer, design, drivers, facts
from hpcmlmc.report.labels import OF_THE_ANSWER
from hpcmlmc.report.tables import TextTable, detail_tables, levels_table
from hpcmlmc.runtime.result import Result

TEXT_WIDTH = 110  # a judgement: the widest tables are about as wide
_MOST_ROWS = 32  # a judgement: about one screen


def listing(lines: Iterable[tuple[str, str]]) -> str:
    """Align labels and their texts in two columns."""
    pairs = list(lines)
    width = max(len(label) for label, _ in pairs)
    return "\n".join(f"  {label:{width}}  {text}" for label, text in pairs)


def warnings(messages: Iterable[str]) -> str:
    """Wrap each warning as a paragraph."""
    wrapper = textwrap.TextWrapper(TEXT_WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrapper.fill(f"Warning: {message}") for message in messages)


def _to_the_left(table: TextTable) -> str:
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in (table.header, *table.rows))


def titled(table: TextTable) -> str:
    """Set a table and its note under its title."""
    cells = fmt.table(table.header, table.rows) if table.is_numeric else _to_the_left(table)
    lines = [cells, *textwrap.wrap(table.note, TEXT_WIDTH - 4)]
    return f"  {table.title}\n" + textwrap.indent("\n".join(lines), "    ")


def tables(result: Result, is_summary: bool = False, is_wanted: Callable[[str], bool] = bool) -> list[str]:
    """Lay out the tables of the details whose keys are wanted. Those that are left out are named in a last line."""
    shown, left_out = [], []
    for key, table in detail_tables(result).items():
        if not is_wanted(key):
            continue
        is_too_long = len(table.rows) > _MOST_ROWS and key != "runs"  # a sweep's runs are the answer itself
        if is_too_long or (is_summary and not table.is_in_summary):
            left_out.append(table.title[0].lower() + table.title[1:])
        else:
            shown.append(titled(table))
    if left_out:
        text = f"Also in {'the report and ' if is_summary else ''}--json: {'; '.join(left_out)}."
        shown.append(textwrap.indent(textwrap.fill(text, TEXT_WIDTH, break_on_hyphens=False), "  "))
    return shown


def _wrapped(text: str, first: str = "  ", others: str = "  ") -> str:
    return textwrap.fill(text, TEXT_WIDTH, initial_indent=first, subsequent_indent=others, break_on_hyphens=False)


def _answer(result: Result, name: str = "") -> list[str]:
    """Lay out one quantity's question and answer, and what drives it."""
    headline = ", ".join(filter(None, [facts.headline(result), answer.odds(result)]))
    lines = [answer.question(result), design.verdict(result)]
    lines += tables(result, True, {"design_variables"}.__contains__)
    if "results" not in result.details:
        lines.append(f"{name}: {headline}" if name else headline)
    lines.append(listing([("State", facts.state(result)), *answer.lines(result)]))
    table = drivers.drivers_table(result)
    driven = titled(table) if table else _wrapped(drivers.why_none(result))
    others = tables(result, True, (OF_THE_ANSWER - {"design_variables"}).__contains__)
    return ["\n".join(filter(None, lines)), driven, *others]


def _limits(result: Result) -> str:
    items = (_wrapped(text, "  - ", "    ") for text in answer.not_covered(result))
    return "\n".join([_wrapped(answer.covered(result), "", ""), *items])


def _numerics(result: Result, heading: str, lines: facts.Lines, levels: str = "") -> list[str]:
    others = tables(result, True, lambda key: key not in OF_THE_ANSWER)
    return [f"{heading}\n{listing(lines)}" if lines else "", levels, *others]


def summary(result: Result, path: Path | None, title: str | None = None) -> str:
    """Lay a run out in its report's order: the answers, what their errors leave out, the warnings and the numerics."""
    closing = [*facts.errors(result), *facts.method_and_costs(result, is_summary=True)]
    closing += [("Run file", str(path))] if path else []
    levels, named = titled(levels_table(result)) if result.levels else "", result.details.get("results", {})
    answers = _answer(result) if not named or design.is_design(result) else []
    numerics = []
    for name, each in named.items():
        answers += _answer(each, name)
        own = [*facts.errors(each), *facts.details(each, is_summary=True, part="numerics")]
        numerics += _numerics(each, f"Numerics of {name}", own)
    if named:
        numerics += _numerics(result, "The whole run", [("State", facts.state(result)), *closing], levels)
    else:
        numerics = _numerics(result, "Numerics", closing, levels)
    return "\n\n".join(filter(None, [title, *answers, _limits(result), warnings(result.warnings), *numerics]))
