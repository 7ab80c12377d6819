"""The parts that a report's pages are made of: lists of facts, tables, figures and sections."""

import base64
from collections.abc import Iterable, Sequence

from hpcmlmc.report.canvas import CaptionedFigure
from hpcmlmc.report.markup import Markup, tag
from hpcmlmc.report.tables import TextTable

_PRINTED_WIDTH = 178  # mm: A4, less the margins in style.css


def fact_list(lines: Iterable[tuple[str, str]]) -> Markup | None:
    """Set labels beside their texts."""
    rows = [tag("tr", tag("th", label), tag("td", text)) for label, text in lines]
    return tag("table", *rows, class_="facts") if rows else None


def grid(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "numbers") -> Markup:
    """Make a table whose header is repeated on each printed page."""
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body, class_=kind), class_="scroll")


def note(text: str) -> Markup | None:
    """Set a remark in small print."""
    return tag("p", text, class_="note") if text else None


def noted_table(table: TextTable | None, *, is_titled: bool = False) -> Markup | None:
    """Set a table over its note."""
    if table is None:
        return None
    cells = grid(table.header, table.rows, "numbers" if table.is_numeric else "columns")
    return tag("div", tag("h3", table.title) if is_titled else None, cells, note(table.note))


def figure(drawn: CaptionedFigure | None, kind: str = "") -> Markup | None:
    """Embed a figure with its caption."""
    if drawn is None:
        return None
    source = "data:image/svg+xml;base64," + base64.b64encode(drawn.image("svg")).decode()
    image = tag("div", tag("img", src=source, alt=drawn.caption))
    width, height = drawn.figure.get_size_inches()
    size = f"--full-size: {_PRINTED_WIDTH * height / width:.0f}mm"
    return tag("figure", image, tag("figcaption", drawn.caption), class_=kind, style=size)


def section(title: str, *parts: str | None) -> Markup | None:
    """Put a heading over some parts, unless there are none."""
    return tag("section", tag("h2", title), *parts) if any(parts) else None
