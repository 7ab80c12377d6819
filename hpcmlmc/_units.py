"""This module converts numbers like "130 GPa" to the package's units: N, mm, MPa, tonnes, seconds and degrees."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from hpcmlmc._schema import BadKey

_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(.*)", re.ASCII | re.DOTALL)
_FACTOR = r"(?:[^\W\d_]+|[%°])(?:(?:\^|\*\*)-?\d|[²³])?"
_UNIT = re.compile(
    rf"{_FACTOR}(?:(?: ?[*/·] ?| ){_FACTOR}){{0,5}}"
)  # no general expressions, which pint would evaluate
_OURS = {"meter": 1e3, "gram": 1e-6, "second": 1.0, "radian": 180 / math.pi}  # pint's root units, in ours
_KINDS = {
    "": "a pure number",
    "mm": "a length",
    "MPa": "a stress",
    "N": "a force",
    "N/mm": "a force per length",
    "N·mm/mm": "a moment per length",
    "degree": "an angle",
    "t/mm^3": "a density",
    "mm/s": "a speed",
}


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("Msi = 1e6 * psi = msi")
    return registry


def _root(unit: str) -> tuple[float, dict[str, float]]:
    """Return a unit's size in root units, and their powers. Unlike pint's dimensions, these tell angles apart."""
    unit = re.sub(r"(?<=[a-z])([23])\b", r"^\1", re.sub(r"\b([kM]?N)(mm?)\b", r"\1*\2", unit))
    unit = re.sub(r"\bmils?\b", "thou", unit)  # pint's mil is an angle
    root = _registry().Quantity(1.0, unit).to_root_units()
    return float(root.magnitude), dict(root.unit_items())


def convert(text: str, expected: str | None) -> float:
    """Return the number in a text. `expected` is a unit of its kind, "" for a pure number, or None for any."""
    clean = " ".join(text.replace("−", "-").split())
    if re.match(r"[-+]?\d*,\d", clean):
        raise ValueError(
            f"has a comma: {text!r:.80}. Write it with a decimal point, and with nothing between thousands."
        )
    match = _NUMBER.fullmatch(clean)
    if not match or (match[2] and not _UNIT.fullmatch(re.sub(r"(?<=[a-z])[23]\b", "", match[2]))):
        raise ValueError(f'must be a number, or a number and a unit like "130 GPa", not {text!r:.80}.')
    value = float(match[1])
    if match[2]:
        _registry()  # so that a fault of pint itself is not blamed on the unit
        try:
            size, powers = _root(match[2].replace("mPa", "unknown"))  # mPa is always a slip for MPa
        except Exception:  # pint has no one base class for what its parser raises
            raise ValueError(
                f"has the unit {match[2]!r:.40}, which is not known. Letter case matters, as in kN and GPa."
            ) from None
        if expected is not None and powers != _root(expected)[1]:
            raise ValueError(f"must be {_KINDS[expected]}, which {text!r:.80} is not.")
        if not set(powers) <= set(_OURS):
            raise ValueError(f"has a unit that is not made of N, mm, s and degrees: {text!r:.80}. Give a bare number.")
        size *= math.prod(_OURS[name] ** power for name, power in powers.items())
        # Rounding makes "272.47 kN" the same float as 272470, and so the same study.
        value = value if abs(size - 1) < 1e-14 else float(f"{value * size:.14g}")
    if not abs(value) < 1e300:
        raise ValueError(f"is too large: {text!r:.80}.")
    return value


def unit_after_conversion(text: str) -> str | None:
    """Name the unit of the number that `convert` makes of a valid text, if it is of a usual kind."""
    for unit in _KINDS:
        with suppress(ValueError):
            convert(text, unit)
            return unit
    return None


def with_units(table: Any, units: Mapping[str, str | None]) -> Any:
    """Return a copy of a table, in which the texts under these keys have become numbers."""
    if not isinstance(table, Mapping):
        return table
    result = dict(table)
    for key, unit in units.items():
        if isinstance(table.get(key), str):
            try:
                result[key] = convert(table[key], unit)
            except ValueError as error:
                raise BadKey(key, str(error)) from None
    return result
