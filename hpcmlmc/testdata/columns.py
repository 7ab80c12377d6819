"""One column of a CSV file, as numbers with a unit. What could be read in two ways is refused."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc._units import convert
from hpcmlmc.testdata.cells import Numeral, name_and_unit
from hpcmlmc.testdata.headers import Heading, named_column, numeric_headings, only_column
from hpcmlmc.testdata.results import check_last_rows, result_rows
from hpcmlmc.testdata.sheets import BadData, Row, read_sheet

MAX_VALUES = 100_000  # a judgement: they are read and ranked in seconds

_PURE = ("", "-", "–", "1", "mm/mm")  # how a header says that a column has no unit
_MARK_NAMES = {".": "point", ",": "comma"}
_EVIDENCE_ROWS = 1000  # in which other columns are searched for the decimal mark


@dataclass(frozen=True, eq=False)
class DataColumn:
    """The test results in one column of a file."""

    file: str
    name: str  # as in the header, and empty if there is none
    unit: str | None
    values: Array
    lines: list[int]  # of the values
    left_out: list[int]  # the lines below the header that have something else in this column

    @property
    def title(self) -> str:
        """The column and its file, as the subject of a message."""
        return f"the column {self.name!r:.60} of {self.file}" if self.name else self.file

    def converted(self, unit: str | None, expected: str | None) -> "DataColumn":
        """Return the values, which are in `unit`, in the package's units. `expected` is as for `convert`."""
        if unit is None or (unit in _PURE and not expected):
            return self
        try:
            factor = convert("1 mm/mm" if unit in _PURE else f"1 {unit}", expected)
        except ValueError as error:
            kind = re.match("must be (a[^,]*), which", str(error))
            problem = f"is not {kind[1]}" if kind else "is no known unit of N, mm, s and degrees. Letter case matters"
            raise ValueError(f"is in {unit!r:.40}, which {problem}.") from None
        if factor == 1:
            return replace(self, unit=unit)
        # Rounding makes 135.2 GPa the same float as 135200 MPa, and so the same study.
        values = np.array([float(f"{value * factor:.14g}") for value in self.values.tolist()])
        target = "N, mm, MPa and degrees" if expected is None else expected or "a ratio"
        return replace(self, unit=f"{unit}, converted to {target}", values=values)


def column_names(path: Path) -> list[tuple[str, str]]:
    """List each column of numbers by its name without a unit, and as the header has it."""
    try:
        return [(name_and_unit(each.text)[0], each.text) for each in numeric_headings(read_sheet(path).rows)]
    except BadData as error:
        raise ValueError(f"{path} {error}") from None


def read_column(path: Path, name: str | None = None, decimal: str | None = None) -> DataColumn:
    """Read the column of this name, or the only one. Raise a ValueError that names the file, the cause and its line."""
    try:
        sheet = read_sheet(path)
        heading = only_column(sheet.rows) if name is None else named_column(sheet.rows, name)
        rows = result_rows(heading, sheet.delimiter)
        if not 0 < len(rows) <= MAX_VALUES:
            raise BadData(f"has {len(rows):,} values under {heading.text!r:.60}, and may have 1 to {MAX_VALUES:,}.")
        numerals = [numeral for row in rows if (numeral := Numeral.parse(row.cell(heading.index)))]
        values = _values(heading, rows, numerals, decimal, sheet.delimiter)
        check_last_rows(heading, rows, values)
        unit = _unit(heading, rows, numerals)
    except BadData as error:
        raise ValueError(f"{path} {error}") from None
    lines = [row.line for row in rows]
    left_out = {row.line for row in heading.rows if row.cell(heading.index)} - set(lines)
    return DataColumn(path.name, heading.text, unit, values, lines, sorted(left_out))


def _unit(heading: Heading, rows: list[Row], numerals: list[Numeral]) -> str | None:
    unit = heading.unit if heading.unit not in (None, *_PURE) else numerals[0].unit
    for row, numeral in zip(rows, numerals, strict=True):
        if numeral.unit != numerals[0].unit or numeral.unit not in (None, unit):
            raise BadData(f"has {row.cell(heading.index)!r} on line {row.line}, whose unit is not the whole column's.")
    return unit or heading.unit


def _values(
    heading: Heading, rows: list[Row], numerals: list[Numeral], decimal: str | None, delimiter: str | None
) -> Array:
    def found(place: int) -> str:
        return f"{rows[place].cell(heading.index)!r} on line {rows[place].line}"

    def doubt(place: int) -> BadData:
        low, high = sorted(numerals[place].values.values(), key=abs)
        return BadData(
            f"has {found(place)}, which may be {low:g} or {high:g}. Say which mark is the decimal one: "
            'decimal = "," or "." in a study, or --decimal for hpcmlmc fit.'
        )

    proof = next((place for place, numeral in enumerate(numerals) if numeral.proven_mark), None)
    ambiguous = [place for place, numeral in enumerate(numerals) if numeral.is_ambiguous]
    mark = decimal or (None if proof is None else numerals[proof].proven_mark)
    if mark is None:
        mark = _mark_of_sheet(rows, rows[ambiguous[0]].cell(heading.index), delimiter) if ambiguous else "."
    if mark is None:
        raise doubt(ambiguous[0])
    for place, numeral in enumerate(numerals):
        if mark not in numeral.values:
            reason = "was asked for" if decimal or proof is None else f"{found(proof)} has"
            raise BadData(
                f"has {found(place)}, which cannot be read with the decimal {_MARK_NAMES[mark]} that {reason}."
            )
        if not math.isfinite(numeral.values[mark]):
            raise BadData(f"has {found(place)}, which is too large.")
    if not decimal:  # a separator of thousands may be a slip for the decimal mark, and the reverse
        unproven = [place for place in ambiguous if proof is None or mark not in rows[place].cell(heading.index)]
        for place in _implausible(numerals, unproven, mark):
            raise doubt(place)
    return np.array([numeral.values[mark] for numeral in numerals])


def _mark_of_sheet(rows: list[Row], ambiguous: str, delimiter: str | None) -> str | None:
    """Find the decimal mark of a column that does not show it, from the other columns or else from the delimiter."""
    numerals = (Numeral.parse(cell) for row in rows[:_EVIDENCE_ROWS] for cell in row.cells)
    marks = {numeral.proven_mark for numeral in numerals if numeral and numeral.proven_mark}
    if "." in ambiguous and delimiter in (",", None) and "," not in marks:
        return "."
    if len(marks) != 1:
        return None
    # Specimens may be numbered 1.1, 1.2 in any language, so beside semicolons a point proves nothing about a comma.
    return None if marks == {"."} and "," in ambiguous and delimiter == ";" else marks.pop()


def _implausible(numerals: list[Numeral], places: list[int], mark: str) -> list[int]:
    """Return those of these cells whose other reading is nearer, as a ratio, to the cells that have only one."""
    sure = [abs(numeral.values[mark]) for numeral in numerals if not numeral.is_ambiguous]
    if not sure or not (typical := float(np.median(sure))):
        return []

    def nearest(place: int) -> str:
        values = numerals[place].values
        return min(values, key=lambda other: abs(math.log(abs(values[other]) / typical)))

    return [place for place in places if nearest(place) != mark]
