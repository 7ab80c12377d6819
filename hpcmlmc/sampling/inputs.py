"""A model's physical numbers, each fixed or random, as one function of a vector of standard normals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Annotated, Any, cast

import numpy as np
from pydantic import PlainSerializer, PlainValidator, ValidationInfo

from hpcmlmc._schema import choose
from hpcmlmc._types import Array
from hpcmlmc._units import convert, with_units
from hpcmlmc.sampling.distributions import DISTRIBUTIONS, Distribution

Number = float | Distribution
Values = dict[str, Array]

MAX_INPUTS = 10_000
SIZES = ("mean", "std", "low", "high", "scale")
"""The keys of a distribution that have the unit of its variable."""


def mean_of(number: Number) -> float:
    return number.expectation() if isinstance(number, Distribution) else number


@dataclass(frozen=True)
class Physical:
    """Validates a key that takes a number, in `unit`, or a distribution of such numbers."""

    unit: str | None = None
    positive: bool = False

    def __call__(self, value: Any, info: ValidationInfo) -> Number:
        number: Number
        if isinstance(value, Mapping | Distribution):
            units = dict.fromkeys(SIZES, self.unit) | {"cv": ""}
            number = choose(with_units(value, units), "dist", DISTRIBUTIONS, info)
        elif isinstance(value, str):
            number = convert(value, self.unit)
        elif isinstance(value, Real) and not isinstance(value, bool) and abs(cast("float", value)) < 1e300:
            number = float(value)
        else:
            raise ValueError(f"must be a finite number or a distribution, not {value!r:.80}.")
        if self.positive and mean_of(number) <= 0:
            raise ValueError(f"must be positive, not {mean_of(number):g}.")
        return number


def dump(value: Any) -> Any:
    """Numbers and distributions, alone or in lists, as plain data."""
    if isinstance(value, Distribution):
        data = value.model_dump(exclude_none=True)
        return {"dist": data["dist"], **data}
    return [dump(item) for item in value] if isinstance(value, list | tuple) else value


Scalar = Annotated[Number, PlainValidator(Physical()), PlainSerializer(dump)]
Ratio = Annotated[Number, PlainValidator(Physical("")), PlainSerializer(dump)]
PositiveRatio = Annotated[Number, PlainValidator(Physical("", positive=True)), PlainSerializer(dump)]
Angle = Annotated[Number, PlainValidator(Physical("degree")), PlainSerializer(dump)]
Offset = Annotated[Number, PlainValidator(Physical("mm")), PlainSerializer(dump)]
Length = Annotated[Number, PlainValidator(Physical("mm", positive=True)), PlainSerializer(dump)]
Modulus = Annotated[Number, PlainValidator(Physical("MPa", positive=True)), PlainSerializer(dump)]
LineLoad = Annotated[Number, PlainValidator(Physical("N/mm")), PlainSerializer(dump)]


class Inputs:
    """Named numbers and lists of numbers. Each distribution among them takes one normal, in the order given."""

    def __init__(self, numbers: Mapping[str, Number | Sequence[Number]]) -> None:
        self._numbers = dict(numbers)
        self.labels: list[str] = []
        self._columns: dict[str, list[int]] = {}
        for name, entry in self._numbers.items():
            listed = isinstance(entry, Sequence)
            first = len(self.labels)
            self.labels += [
                f"{name}[{i}]" if listed else name
                for i, number in enumerate(_as_list(entry))
                if isinstance(number, Distribution)
            ]
            self._columns[name] = list(range(first, len(self.labels)))

    @property
    def dimension(self) -> int:
        return len(self.labels)

    def is_random(self, name: str) -> bool:
        return bool(self._columns[name])

    def draw(self, normals: Array) -> Values:
        """Each input for normals (n, dimension): (n,) for a number and (n, k) for a list. Fixed ones are read-only."""
        values = {}
        for name, entry in self._numbers.items():
            numbers, columns = _as_list(entry), self._columns[name]
            if not columns:
                block = np.broadcast_to(np.array(numbers), (len(normals), len(numbers)))
            elif isinstance(first := numbers[0], Distribution) and all(number is first for number in numbers):
                block = first.transform(np.ascontiguousarray(normals[:, columns[0] : columns[-1] + 1]))
            else:
                block, column = np.empty((len(normals), len(numbers))), iter(columns)
                for i, number in enumerate(numbers):
                    random = isinstance(number, Distribution)
                    block[:, i] = number.transform(normals[:, next(column)].copy()) if random else number  # type: ignore[union-attr]
            values[name] = block if isinstance(entry, Sequence) else block[:, 0]
        return values

    def means(self) -> Values:
        """One sample, with every input at its mean."""
        return {
            name: np.array([[mean_of(n) for n in entry] if isinstance(entry, Sequence) else mean_of(entry)])
            for name, entry in self._numbers.items()
        }


def _as_list(entry: Number | Sequence[Number]) -> Sequence[Number]:
    return entry if isinstance(entry, Sequence) else [entry]
