"""The types of the keys that take a physical number or a distribution."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Annotated, Any, cast

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, PlainValidator, ValidationInfo

from hpcmlmc._schema import BadKey, Config, Positive
from hpcmlmc._units import convert, unit_after_conversion, with_units
from hpcmlmc.sampling.distributions import Distribution
from hpcmlmc.sampling.distributions.base import Fittable
from hpcmlmc.sampling.distributions.from_scipy import table_of_frozen
from hpcmlmc.sampling.distributions.names import BY_NAME, kind_named

Number = float | Distribution

_LARGEST = 1e300  # leaves room below the largest float, 1.8e308

SIZES = ("mean", "std", "low", "high", "scale", "location", "mode", "median", "truncate_low", "truncate_high")
"""The keys of a distribution that are one number in the unit of its variable."""

_BARE = ("mu", "rate")  # the keys that depend on the variable's unit, but cannot be written with one
_LAST = ("size", "correlation")  # the keys that are written after the parameters


def mean_of(number: Number) -> float:
    """Return a distribution's mean, or a fixed number itself."""
    return number.expectation() if isinstance(number, Distribution) else number


def _has_unit(value: Any) -> bool:
    return isinstance(value, str) and bool(re.search(r"[^\d\s.eE+-]", value))


def _sizes(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return each entry of a distribution that is in the unit of its variable, with those of `values` one by one."""
    values = table.get("values")
    listed = {f"values[{i}]": value for i, value in enumerate(values)} if isinstance(values, list | tuple) else {}
    return {key: table[key] for key in SIZES if key in table} | listed


def _refuse_mixed_units(table: Mapping[str, Any]) -> None:
    """A bare std beside a mean in GPa would be read in MPa, and all but remove the scatter."""
    sizes = _sizes(table)
    if first := next((key for key, size in sizes.items() if _has_unit(size)), None):
        for key in (key for key, size in sizes.items() if not _has_unit(size) and size != 0):
            raise BadKey(key, f"has no unit, but {first} has. Give both a unit, or neither.")
        for key in (key for key in _BARE if key in table):
            raise BadKey(
                key, f"can have no unit, but {first} has. Give {'median' if key == 'mu' else 'scale'} instead."
            )


def _in_our_units(table: Mapping[str, Any], unit: str | None) -> dict[str, Any]:
    _refuse_mixed_units(table)
    converted = dict(with_units(table, dict.fromkeys(SIZES, unit) | {"cv": ""}))
    for key, kind in (("values", unit), ("probabilities", "")):
        if isinstance(items := table.get(key), list | tuple):
            entries = {f"{key}[{i}]": item for i, item in enumerate(items)}
            converted[key] = list(with_units(entries, dict.fromkeys(entries, kind)).values())
    return converted


def _distribution(table: Mapping[str, Any], unit: str | None, info: ValidationInfo) -> Distribution:
    kind = kind_named(table.get("dist"))
    if "data" in table and "data" not in kind.model_fields:
        fittable = ", ".join(name for name, other in BY_NAME.items() if "data" in other.model_fields)
        raise BadKey("data", f"cannot be given for this distribution. Those that take it are {fittable}.")
    table = {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in table.items()}
    if isinstance(table.get("data"), os.PathLike):
        table["data"] = os.fspath(table["data"])
    context = {**(info.context or {}), "unit": unit, "has_units": any(map(_has_unit, _sizes(table).values()))}
    converted = _in_our_units(table, unit)
    written = next(filter(_has_unit, _sizes(table).values()), None)
    context["shown_unit"] = unit_after_conversion(written) if unit is None and written else unit
    return kind.model_validate(converted, context=context)


@dataclass(frozen=True)
class Physical:
    """A validator for a key that takes a number in `unit`, or a distribution of such numbers."""

    unit: str | None = None
    positive: bool = False
    may_be_vector: bool = False

    def __call__(self, value: Any, info: ValidationInfo) -> Number:
        number: Number
        if isinstance(value, Distribution):
            number = value
        elif isinstance(value, Mapping):
            number = _distribution(value, self.unit, info)
        elif isinstance(value, str):
            number = convert(value, self.unit)
        elif isinstance(value, Real) and not isinstance(value, bool) and abs(cast("float", value)) < _LARGEST:
            number = float(value)
        elif table := table_of_frozen(value):
            number = _distribution(table, self.unit, info)
        else:
            raise ValueError(f"must be a finite number or a distribution, not {value!r:.80}.")
        if size_of(number) and not self.may_be_vector:
            raise BadKey("size", "can be given only in model.inputs, for a solver of your own.")
        if self.positive and mean_of(number) <= 0:
            raise ValueError(f"must be positive, not {mean_of(number):g}.")
        return number


def dump(value: Any) -> Any:
    """Return numbers and distributions, alone or in lists, as plain data."""
    if isinstance(value, Distribution):
        data = value.model_dump(exclude_none=True)
        form = next((form for form in value.forms if set(form) <= set(data)), ())
        last = {key: data.pop(key) for key in (*value.bound_keys, *_LAST) if key in data}
        return {key: data[key] for key in ("dist", *form)} | data | last
    return [dump(item) for item in value] if isinstance(value, list | tuple) else value


def size_of(number: Any) -> int | None:
    """Return the number of draws in an input that is a vector, or None for any other."""
    return number.size if isinstance(number, Distribution) else None


def data_digests(value: Any) -> dict[str, str]:
    """Return a digest of each column of test data that a table, or any table within it, is fitted to."""
    if isinstance(value, Fittable) and value.data is not None and value.fit:
        name = value.data if value.column is None else f"{value.data}, column {value.column},"
        return {name: value.fit.digest}
    if isinstance(value, Config):
        value = [getattr(value, key, None) for key in type(value).model_fields]
    found: dict[str, str] = {}
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ():
        found |= data_digests(item)
    return found


ScalarOrVector = Annotated[Number, PlainValidator(Physical(may_be_vector=True)), PlainSerializer(dump)]
Scalar = Annotated[Number, PlainValidator(Physical()), PlainSerializer(dump)]
Ratio = Annotated[Number, PlainValidator(Physical("")), PlainSerializer(dump)]
PositiveRatio = Annotated[Number, PlainValidator(Physical("", positive=True)), PlainSerializer(dump)]
Angle = Annotated[Number, PlainValidator(Physical("degree")), PlainSerializer(dump)]
Offset = Annotated[Number, PlainValidator(Physical("mm")), PlainSerializer(dump)]
Length = Annotated[Number, PlainValidator(Physical("mm", positive=True)), PlainSerializer(dump)]
Modulus = Annotated[Number, PlainValidator(Physical("MPa", positive=True)), PlainSerializer(dump)]
FixedLength = Annotated[
    Positive, BeforeValidator(lambda value: convert(value, "mm") if isinstance(value, str) else value)
]
LineLoad = Annotated[Number, PlainValidator(Physical("N/mm")), PlainSerializer(dump)]


def is_field(number: Any) -> bool:
    """Tell whether a number is a random field."""
    return isinstance(number, Distribution) and number.correlation is not None
