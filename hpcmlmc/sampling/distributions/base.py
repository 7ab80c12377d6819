"""What the tables of all distributions share: alternative sets of parameters, truncation, and fits to data."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from hpcmlmc._schema import BadKey, Config, Count, Positive, Real, folder, locate
from hpcmlmc._types import Array
from hpcmlmc.sampling.fields.correlation import Correlation
from hpcmlmc.sampling.fitting.fit import DataFit
from hpcmlmc.sampling.laws.base import Law
from hpcmlmc.sampling.laws.discrete import DiscreteLaw
from hpcmlmc.testdata.columns import DataColumn, read_column

MAX_INPUTS = 10_000  # a judgement: far more than a study file lists, and within what Sobol points allow
_MAX_CV = 5  # a judgement: no engineering input scatters that much, and 5% is a common cv

Form = tuple[str, ...]
BY_MOMENTS: tuple[Form, ...] = (("mean", "std"), ("mean", "cv"))
BY_DATA: Form = ("data",)

_FARTHEST = 8.0  # standard deviations, beyond which no value of any interest lies


def _listed(words: list[str], conjunction: str) -> str:
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}" if len(words) > 1 else words[0]


class Distribution(Config):
    """A random input is an increasing function of one standard normal."""

    dist: str
    correlation: Correlation | None = None
    """Makes the input a random field, with this distribution at each point."""
    size: Annotated[Count, Field(ge=1, le=MAX_INPUTS)] | None = None
    """Makes an input of your own solver a vector of this many independent draws."""

    forms: ClassVar[tuple[Form, ...]]  # the sets of keys that can each define it
    bound_keys: ClassVar[tuple[str, str]] = ("low", "high")  # the keys that truncate it

    _unit: str | None = PrivateAttr(None)

    @abstractmethod
    def _whole_law(self) -> Law:
        """Make the law that the parameters give, before any truncation. Raise BadKey for one that is impossible."""

    @model_validator(mode="after")
    def _defines_a_law(self, info: ValidationInfo) -> Self:
        self._unit = (info.context or {}).get("shown_unit", self._unit)
        self._require_one_form()
        self._prepare(info)
        try:
            with np.errstate(all="ignore"):
                is_in_range = math.isfinite(self.law.expectation())
        except (OverflowError, ZeroDivisionError):
            is_in_range = False
        if not is_in_range:
            raise ValueError("has parameters that give values out of range.")
        return self

    def _prepare(self, info: ValidationInfo) -> None:
        """Read and check what the law is made from."""

    def _require_one_form(self) -> None:
        present = [key for key in dict.fromkeys(sum(self.forms, ())) if getattr(self, key) is not None]
        if any(set(form) == set(present) for form in self.forms):
            return
        if completions := [
            [key for key in form if key not in present] for form in self.forms if set(present) < set(form)
        ]:
            if all(len(keys) == 1 for keys in completions) and len(completions) > 1:
                advice = f"Give one of {_listed([key for (key,) in completions], 'and')}."
            else:
                advice = f"Give {', or '.join(_listed(keys, 'and') for keys in completions)}."
            raise BadKey(completions[0][0], f"is missing. {advice}")
        count = next(n for n in range(2, len(present) + 1) if not any(set(present[:n]) <= set(f) for f in self.forms))
        raise BadKey(
            present[count - 1],
            f"cannot be given together with {_listed(present[: count - 1], 'and')}. "
            f"Give {', or '.join(_listed(list(form), 'and') for form in self.forms)}.",
        )

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        """The values at which the distribution is truncated, where it is."""
        low, high = (getattr(self, key, None) for key in self.bound_keys)
        return low, high

    @property
    def unit_of_values(self) -> str | None:
        """The unit in which the model gets its values: "" for a pure number, and None if only the user knows."""
        return self._unit

    @property
    def fit(self) -> DataFit | None:
        """The fit that gives the distribution, if it comes from test data."""
        return None

    @cached_property
    def law(self) -> Law:
        """The mathematics of the distribution."""
        (low, high), whole = self.bounds, self.fit.whole_law if self.fit else self._whole_law()
        try:
            return whole if low is None and high is None else whole.truncated(low, high)
        except ValueError as error:
            raise BadKey(self.bound_keys[0] if high is None else self.bound_keys[1], str(error)) from None

    @property
    def is_discrete(self) -> bool:
        """Whether the input takes only separate values."""
        return isinstance(self.law, DiscreteLaw)

    def transform(self, z: Array) -> Array:
        """Return the values at the same quantiles as the standard normals `z`."""
        return self.law.transform(z)

    def normal_of(self, values: Array) -> Array:
        """Return a standard normal that `transform` turns into each value, or NaN if none within reach does."""
        with np.errstate(all="ignore"):
            z = np.clip(self.law.normal_score(values), -_FARTHEST, _FARTHEST)
            if self.is_discrete:  # the middle of its step
                z = (z + np.clip(self.law.normal_score(np.nextafter(values, -np.inf)), z - 1, z)) / 2
            spread = float(np.ptp(self.transform(np.array([-2.0, 2.0]))))
            is_given = np.abs(self.transform(np.nan_to_num(z)) - values) <= 1e-6 * spread + 1e-12 * np.abs(values)
        return np.where(is_given, z, np.nan)

    def expectation(self) -> float:
        """Return the mean."""
        return self.law.expectation()


class Truncatable(Distribution):
    """A distribution that `low` and `high` truncate. Its other keys describe it as it is before that."""

    low: Real | None = None
    """Truncates the distribution from below. Its other keys describe it before that."""
    high: Real | None = None
    """Truncates the distribution from above."""


class Fittable(Truncatable):
    """A distribution that can come from a column of test data."""

    data: str | None = None
    """A CSV file of test results to fit, in place of the parameters."""
    column: str | None = None
    """The name of the column in the file's header. It may be left out if only one column has numbers."""
    unit: str | None = None
    """The unit of the data, in place of the one in the header."""
    decimal: Literal[".", ","] | None = None
    """The file's decimal mark. It is needed only if the file leaves that open, as 1,234 does."""

    _fit: DataFit | None = PrivateAttr(None)
    _source: DataColumn | None = PrivateAttr(None)

    @property
    def fit(self) -> DataFit | None:
        return self._fit

    @property
    def source(self) -> DataColumn | None:
        """The column that was read, in the unit that the model gets."""
        return self._source

    def _prepare(self, info: ValidationInfo) -> None:
        if self.data is None:
            for key in (key for key in ("column", "unit", "decimal") if getattr(self, key) is not None):
                raise BadKey(key, "has a meaning only together with data.")
            return
        try:
            column = read_column(locate(folder(info), self.data), self.column, self.decimal)
        except ValueError as error:
            raise BadKey("data", f"cannot be used: {error}") from None
        self._source = column = self._in_our_units(column, info.context or {})
        try:
            self._fit = DataFit(self.dist, column.values, getattr(self, "location", None) or 0.0, self.low, self.high)
        except ValueError as error:
            raise BadKey("data", f"cannot be used: {column.title} {error}") from None

    def _in_our_units(self, column: DataColumn, context: dict[str, Any]) -> DataColumn:
        """Convert the data if the key or the table has a unit. Else a user's solver gets them as they are."""
        expected = context.get("unit")
        if expected is None and self.unit is None and not context.get("has_units"):
            return column
        try:
            converted = column.converted(column.unit if self.unit is None else self.unit, expected)
        except ValueError as error:
            if self.unit is not None:
                raise BadKey("unit", f"says that {column.title} {error}") from None
            advice = "If the header means something else, give the data's unit with the key unit."
            raise BadKey("data", f"cannot be used: {column.title} {error} {advice}") from None
        if (converted.values != column.values).any() and not context.get("has_units"):
            for key in (key for key in ("low", "high", "location") if getattr(self, key, None)):
                raise BadKey(key, f"has no unit, but the data are in {self.unit or column.unit}. Give it a unit.")
        return converted


class ByMoments(Distribution):
    """A distribution that may be given by its mean and its scatter."""

    mean: Real | None = None
    """The mean."""
    std: Positive | None = None
    """The standard deviation."""
    cv: Positive | None = None
    """The standard deviation over the mean, in place of `std`."""
    alternatives = (("std", "cv"),)

    def given_moments(self) -> tuple[float, float]:
        """Return the mean and the standard deviation of a distribution that is given by them."""
        mean = given(self.mean)
        if (self.cv or 0) >= _MAX_CV:
            raise BadKey(
                "cv", f'is {self.cv:g}, which looks like a percentage. Write "{self.cv:g}%", or else give std.'
            )
        if not (std := self.std or abs(mean) * (self.cv or 0.0)):
            raise BadKey("cv", "gives no spread when the mean is zero. Give std instead.")
        return mean, std

    def expectation(self) -> float:
        computed = super().expectation()  # which may differ from the given mean by rounding
        return self.mean if self.mean is not None and self.bounds == (None, None) else computed

    def _refuse_spread(self, problem: str) -> BadKey:
        return BadKey("cv" if self.cv else "std", problem)


def given(value: float | None) -> float:
    """Return a parameter that the check of a distribution's form has shown to be there."""
    assert value is not None
    return value
