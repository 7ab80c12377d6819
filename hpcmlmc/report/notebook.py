"""A result, and a run's progress, as HTML for a notebook's cell. It takes the notebook's own colours and fonts."""

import base64
from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from hpcmlmc.report import answer, design, drivers, facts
from hpcmlmc.report.markup import Markup, tag
from hpcmlmc.report.tables import TextTable, detail_tables, levels_table
from hpcmlmc.runtime.result import Result

if TYPE_CHECKING:
    from hpcmlmc.report.canvas import CaptionedFigure

_LEFT = "text-align: left"
_MOST_ROWS = 32  # a judgement: about one screen


def _lines(lines: Iterable[tuple[str, str]]) -> Markup:
    return tag(
        "table", *(tag("tr", tag("th", label, style=_LEFT), tag("td", text, style=_LEFT)) for label, text in lines)
    )


def _table(table: TextTable) -> Markup:
    rows = (tag("tr", *(tag("td", cell) for cell in row)) for row in table.rows)
    heading = tag("tr", *(tag("th", cell) for cell in table.header))
    return tag("div", tag("p", tag("b", table.title)), tag("table", heading, *rows))


def _answer(result: Result, name: str) -> Markup:
    tables = [table for table in detail_tables(result).values() if table.is_in_summary]
    more = partial(facts.details, part="numerics") if name else facts.method_and_costs  # costs are given once
    driven = drivers.drivers_table(result)
    return tag(
        "div",
        tag("p", answer.question(result)),
        tag("h4", f"{name}: {facts.headline(result)}" if name else facts.headline(result)),
        _lines([("State", facts.state(result)), *answer.lines(result)]),
        _table(driven) if driven else None,
        _lines([*facts.errors(result), *more(result, is_summary=True)]),
        *(_table(table) for table in tables if len(table.rows) <= _MOST_ROWS),
    )


def summary_html(result: Result, title: str | None) -> str:
    """Show each quantity's answer, and then the solves and the warnings."""
    whole = [("State", facts.state(result)), *facts.method_and_costs(result, is_summary=True)]
    has_own_tables = design.is_design(result) and "results" in result.details
    return tag(
        "div",
        tag("h3", title) if title else None,
        tag("h4", design.verdict(result)) if design.is_design(result) else None,
        *(_table(table) for table in detail_tables(result).values() if has_own_tables and table.is_in_summary),
        *(_answer(each, name) for name, each in facts.by_name(result).items()),
        tag("div", tag("h4", "The whole run"), _lines(whole)) if "results" in result.details else None,
        _table(levels_table(result)) if result.levels else None,
        *(tag("p", tag("b", "Warning: "), warning) for warning in result.warnings),
    )


class Figures(dict[str, Any]):
    """Matplotlib figures by name. A notebook shows any one of them, or all with their captions, without pyplot."""

    def __init__(self, drawn: Mapping[str, "CaptionedFigure"]) -> None:
        super().__init__({name: each.figure for name, each in drawn.items()})
        self._drawn = drawn
        for name, figure in self.items():
            figure._repr_png_ = partial(drawn[name].image, "png")

    def _repr_html_(self) -> str:
        parts = []
        for name, each in self._drawn.items():
            source = f"data:image/png;base64,{base64.b64encode(each.image('png')).decode()}"
            parts += [tag("p", tag("b", f"{name}: "), each.caption), tag("img", src=source, style="max-width: 100%")]
        return tag("div", *parts)


def progress_html(notes: Iterable[str], line: str, share_done: float) -> str:
    """Show the messages so far, a bar for the work in hand, and the answer so far."""
    bar = tag("progress", value=f"{share_done:.3f}", max="1")
    return tag("div", *(tag("div", note) for note in notes), tag("div", bar, f" {line}"))
