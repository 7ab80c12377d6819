"""Where a column is in a sheet, whatever title or notes stand above its header."""

import difflib
import re
from dataclasses import dataclass

from hpcmlmc.testdata.cells import COMMON_UNIT, is_missing, is_number, name_and_unit
from hpcmlmc.testdata.sheets import BadData, Row

_MAX_PREAMBLE = 200  # rows. A judgement: testing machines write a few dozen lines of settings above their tables
_MAX_LISTED = 20  # columns, in a message
_FAULTY_RESULT = re.compile(r"(?i)#.*[!?]|\W*inf|(.*\W)?\d[\d.,]*\W*")
_UNIT_CELL = re.compile(rf"\[[^\[\]]*\]|\([^()]*\)|{COMMON_UNIT}|(?i:[kmg]pa)|in|m|s|kg|rad|mm/mm|[µμ]ε")


@dataclass(frozen=True)
class Heading:
    """A column's place and name, and the rows below them."""

    index: int
    text: str  # as the file has it, and empty if it has no header
    unit: str | None
    header: Row | None
    rows: list[Row]


def _is_text(row: Row) -> bool:
    return not any(map(is_number, row.cells))


def _is_units(row: Row) -> bool:
    return _is_text(row) and any(_UNIT_CELL.fullmatch(cell) for cell in row.cells)


def _heading(rows: list[Row], place: int, index: int) -> Heading:
    header, below = rows[place], rows[place + 1 :]
    unit = name_and_unit(header.cells[index])[1]
    if below and _is_units(below[0]):
        second = below[0].cell(index).strip("[]() ")
        if unit and second != unit and all(re.fullmatch(COMMON_UNIT, text) for text in (unit, second)):
            raise BadData(f"has the unit {unit} on line {header.line}, and {second} below it.")
        if second and not (unit and is_missing(second)):
            unit = second
        below = below[1:]
    return Heading(index, header.cells[index], unit, header, below)


def _header_place(rows: list[Row]) -> int | None:
    """Find the header with no name to go by: the widest row of text above numbers, or the last of several such."""
    best = None
    for place, row in enumerate(rows[:_MAX_PREAMBLE]):
        if not _is_text(row) or (place > 0 and _is_text(rows[place - 1]) and _is_units(row) and _is_all_units(row)):
            continue
        if best is None or len(row.cells) > len(rows[best].cells):
            best = place
            continue
        is_below_title = len(row.cells) == len(rows[best].cells) and all(map(_is_text, rows[best:place]))
        if is_below_title and _has_names(row):
            best = place
    if best is None or all(map(_is_text, rows[best:])):
        return None
    # Text amid the numbers of a file with no header is not one.
    return None if best > 0 and all(map(is_number, rows[0].cells)) else best


def _has_names(row: Row) -> bool:
    """Tell a row of names from a first result that is missing, an error, or a number with words attached."""
    return not any(is_missing(cell) or _FAULTY_RESULT.fullmatch(cell) for cell in row.cells)


def _is_all_units(row: Row) -> bool:
    """Tell a row of units from a header in which one name, such as N, looks like a unit."""
    cells = [cell for cell in row.cells if cell not in ("", "-")]
    return 2 * sum(bool(_UNIT_CELL.fullmatch(cell)) for cell in cells) >= len(cells)


def numeric_headings(rows: list[Row]) -> list[Heading]:
    """Find the columns that have a name above numbers."""
    if (place := _header_place(rows)) is None:
        return []
    headings = (_heading(rows, place, index) for index, cell in enumerate(rows[place].cells) if cell)
    return [h for h in headings if any(is_number(row.cell(h.index)) for row in h.rows[:_MAX_PREAMBLE])]


def _choices(headings: list[Heading]) -> str:
    names = ", ".join(f"{heading.text!r:.60}" for heading in headings[:_MAX_LISTED])
    return f"Its columns of numbers are {names}{', ...' if len(headings) > _MAX_LISTED else '.'}"


def _no_header(rows: list[Row]) -> BadData:
    if all(map(_is_text, rows)):
        return BadData("has no numbers in cells that commas, semicolons or tabs separate.")
    return BadData("has no header. Put a row of names above its numbers.")


def only_column(rows: list[Row]) -> Heading:
    """Find the one column that has numbers."""
    headings = numeric_headings(rows)
    if len(headings) > 1:
        raise BadData(f"has several columns, so one must be named. {_choices(headings)}")
    if headings:
        return headings[0]
    if all(len(row.cells) == 1 for row in rows) and not _is_text(rows[0]):
        return Heading(0, "", None, None, rows)
    raise _no_header(rows)


def _matches(rows: list[Row], name: str) -> list[tuple[int, int]]:
    """List the cells that have this name: exactly if any has, else with or without a unit, else in any letter case."""
    bare, unit = name_and_unit(name)
    cells = [
        (place, index, *name_and_unit(cell))
        for place, row in enumerate(rows[:_MAX_PREAMBLE])
        for index, cell in enumerate(row.cells)
        if cell
    ]
    for exact, spelling in ((True, str), (False, str), (False, str.casefold)):
        found = [
            (place, index)
            for place, index, own, own_unit in cells
            if spelling(own) == spelling(bare)
            and (own_unit == unit if exact else unit is None or _has_unit(_heading(rows, place, index), unit))
            and _heads_numbers(rows, place, index)
        ]
        if found:
            return found
    return []


def _has_unit(heading: Heading, unit: str) -> bool:
    return (heading.unit or "").casefold() == unit.casefold()


def _heads_numbers(rows: list[Row], place: int, index: int) -> bool:
    """Tell a heading from a title with the same word, below which comes the real header."""
    below = [row for row in rows[place + 1 : place + 1 + _MAX_PREAMBLE] if row.cell(index)]
    if below and _is_units(below[0]) and _is_all_units(below[0]):
        below = below[1:]
    if below and len(rows[place].cells) == 1 and _is_text(below[0]):
        return not _has_names(below[0])
    return bool(below)


def named_column(rows: list[Row], name: str) -> Heading:
    """Find a column by its name, which may leave out the unit."""
    found = _matches(rows, name)
    if len(found) == 1:
        return _heading(rows, *found[0])
    if found:
        (first, a), (second, b) = ((rows[place], index) for place, index in found[:2])
        if first is not second:
            raise BadData(f"has {name!r:.60} on lines {first.line} and {second.line}. Keep one table in a file.")
        raise BadData(
            f"has both {first.cells[a]!r:.60} and {first.cells[b]!r:.60} on line {first.line}, "
            f"in columns {a + 1} and {b + 1}. Name one in full, or rename one."
        )
    if not (headings := numeric_headings(rows)):
        raise _no_header(rows)
    nearest = difflib.get_close_matches(name, [heading.text for heading in headings], n=1, cutoff=0.9)
    hint = f"Did you mean {nearest[0]!r:.60}?" if nearest and len(headings) > _MAX_LISTED else _choices(headings)
    raise BadData(f"has no column of numbers called {name!r:.60}. {hint}")
