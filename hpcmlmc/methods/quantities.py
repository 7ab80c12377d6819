"""What is estimated: the `[quantity]` table."""

import math
from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpcmlmc._schema import BadKey, Config, Flag, Positive, Real
from hpcmlmc._types import Array
from hpcmlmc.models.input_groups import input_groups
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.target import Margin, Target
from hpcmlmc.sampling.groups import Groups

Share = Annotated[Real, Field(ge=1e-4, le=1 - 1e-4)]
"""The probability of a quantile or a tail. A rarer one would need more samples than a run can keep."""

NEEDS_ABS_TOL = "cannot be used for Sobol indices, since some may be zero. Give an abs_tol, such as 0.01."
_MOST_INPUTS = 2000  # with indices of their own. A judgement: each one costs a solve in every row of the design


class Quantity(Config):
    """Names a statistic of the model's output."""

    output: str | None = None
    """Which output, of a model that returns several by name."""
    rel_tol: Annotated[Real, Field(ge=1e-15, lt=1)] | None = None
    """This quantity's own tolerance, in place of the method's."""
    abs_tol: Annotated[Positive, Field(ge=1e-100)] | None = None
    """This quantity's own absolute tolerance, in place of the method's."""
    needs_finite: ClassVar[bool] = False  # whether an infinite output leaves it without a value

    @model_validator(mode="after")
    def _has_one_tolerance(self) -> Self:
        if self.rel_tol or self.abs_tol:
            self._one_of("rel_tol", "abs_tol")
        return self

    def named_outputs(self) -> dict[str, str]:
        """Return the outputs that it names, by the key that names each."""
        return {} if self.output is None else {"output": self.output}

    def target(self, main_output: str | None) -> Target:
        """Return what a solve gives for it. An output that it does not name is the model's main one."""
        return Target(self.output or main_output, needs_finite=self.needs_finite)

    def check(self, model: Model) -> None:
        """Raise `BadKey` if the quantity does not suit the model."""

    @abstractmethod
    def describe(self, output: str, unit: str) -> str:
        """Name the quantity for a summary, given the name and the unit of the model's output."""


def _with_unit(phrase: str, unit: str) -> str:
    return f"{phrase} ({unit})" if unit else phrase


class Curve(Config):
    """Holds the keys of a distribution function."""

    between: tuple[Share, Share] = (0.05, 0.95)
    """The probabilities that it spans."""
    weibull: Flag = False
    """Fit a two-parameter Weibull distribution to it."""

    @model_validator(mode="after")
    def _spans_the_median(self) -> Self:
        if not self.between[0] < 0.5 < self.between[1]:
            raise BadKey("between", "must be one probability below 0.5 and one above it.")
        return self


def _switched(value: Any) -> Any:
    return ({} if value else None) if isinstance(value, bool) else value


class Mean(Quantity):
    """The mean of the model's output."""

    type: Literal["mean"] = "mean"
    needs_finite = True
    cdf: Annotated[Curve | None, BeforeValidator(_switched)] = None
    """`true`, or a table of the next two keys: with `mc` or `mlmc`, also give the distribution function from the same
    samples. The tolerance is the mean's, and the curve has a band of its own."""

    def describe(self, output: str, unit: str) -> str:
        return _with_unit(f"mean {output}", unit)


class Condition(Config):
    """An output that passes a threshold."""

    output: str | None = None
    """Which output, of a model that returns several by name."""
    below: Real | None = None
    """The condition is an output below this."""
    above: Real | None = None
    """The condition is an output above this."""

    @model_validator(mode="after")
    def _has_a_threshold(self) -> Self:
        self._one_of("below", "above")
        return self

    def margin(self, main_output: str | None) -> Margin:
        """Return its margin, as a share of the threshold unless that is zero."""
        threshold, sign = (self.above or 0.0, -1.0) if self.below is None else (self.below, 1.0)
        return Margin(self.output or main_output, threshold, sign, abs(threshold) or 1.0)

    def describe(self, output: str, unit: str) -> str:
        """Write it as an inequality."""
        margin = self.margin(None)
        return f"{output} {'<' if margin.sign > 0 else '>'} {margin.threshold:,.10g} {unit}".rstrip()


Conditions = Annotated[list[Condition], Field(min_length=1, max_length=100)]


class Probability(Quantity):
    """The probability of failure: that the output passes a threshold, or that any or all of some conditions hold."""

    type: Literal["probability"] = "probability"
    below: Real | None = None
    """Failure is an output below this."""
    above: Real | None = None
    """Failure is an output above this."""
    any: Conditions | None = None
    """Failure is any of these conditions, such as `{ output = "strain", above = 0.0045 }`."""
    all: Conditions | None = None
    """Failure is all of these conditions at once."""
    alternatives = (("below", "above", "any", "all"),)

    @model_validator(mode="after")
    def _has_a_threshold(self) -> Self:
        if self.below is None and self.above is None and not self.is_compound:
            raise BadKey("below", "is missing. Give one of below and above, or a list of conditions as any or all.")
        self._one_of("below", "above", "any", "all")
        if self.is_compound and self.output is not None:
            raise BadKey("output", "cannot be given together with conditions, each of which names its own.")
        return self

    @property
    def is_compound(self) -> bool:
        """Whether it has a list of conditions. A solve then gives their joint margin, whose threshold is zero."""
        return bool(self.any or self.all)

    @property
    def conditions(self) -> list[Condition]:
        """Its conditions, which are one unless it is compound."""
        return self.any or self.all or [Condition(output=self.output, below=self.below, above=self.above)]

    @property
    def threshold(self) -> float:
        """The value of a solve at which failure begins."""
        return self.below if self.below is not None else self.above or 0.0

    @property
    def sign(self) -> float:
        """The direction of safety: 1 if failure lies below the threshold, and −1 if it lies above."""
        return 1.0 if self.above is None else -1.0

    def margin(self, outputs: Array) -> Array:
        """Return how far the outputs lie on the safe side of the threshold. A margin is negative at failure."""
        return self.sign * (outputs - self.threshold)

    def named_outputs(self) -> dict[str, str]:
        key = "any" if self.any else "all"
        named = {f"{key}[{i}].output": each.output for i, each in enumerate(self.conditions) if each.output is not None}
        return named if self.is_compound else super().named_outputs()

    def target(self, main_output: str | None) -> Target:
        if not self.is_compound:
            return Target(self.output or main_output, counted_as=-self.sign * math.inf)
        margins = tuple(condition.margin(main_output) for condition in self.conditions)
        return Target(margins=margins, needs_all=bool(self.all), counted_as=-math.inf)

    def describe(self, output: str, unit: str) -> str:
        return f"P({self.conditions[0].describe(output, unit)})"


class Variance(Quantity):
    """The variance of the output."""

    type: Literal["variance"] = "variance"
    needs_finite = True

    def describe(self, output: str, unit: str) -> str:
        return _with_unit(f"variance of the {output}", f"{unit}²" if unit else "")


class StandardDeviation(Quantity):
    """The standard deviation of the output."""

    type: Literal["standard-deviation"] = "standard-deviation"
    needs_finite = True

    def describe(self, output: str, unit: str) -> str:
        return _with_unit(f"standard deviation of the {output}", unit)


class Quantile(Quantity):
    """The value that the output falls below with a given probability. The result adds one-sided 95% bounds."""

    type: Literal["quantile"] = "quantile"
    probability: Share
    """0.01 for the A-basis and 0.1 for the B-basis, each of which is then the result's `lower_bound`."""

    def describe(self, output: str, unit: str) -> str:
        return _with_unit(f"{100 * self.probability:.6g}% quantile of the {output}", unit)


class ExpectedShortfall(Quantity):
    """The mean of the output within one of its tails."""

    type: Literal["expected-shortfall"] = "expected-shortfall"
    probability: Share
    """The tail's probability: 0.05 for the worst 5%."""
    tail: Literal["lower", "upper"] = "lower"
    """"lower" for a strength, and "upper" for a stress or a loss."""

    def describe(self, output: str, unit: str) -> str:
        return _with_unit(f"mean of the {self.tail} {100 * self.probability:.6g}% of the {output}", unit)


class Cdf(Curve, Quantity):
    """The output's distribution function, with a confidence band. The estimate is its median, and the errors and the
    tolerance are those of its least certain quantile."""

    type: Literal["cdf"] = "cdf"

    def describe(self, output: str, unit: str) -> str:
        return _with_unit(f"median {output}", unit)


class Sensitivity(Quantity):
    """Each input's first-order and total Sobol index: its share of the output's variance. The estimate is the largest
    total index, and the errors and `abs_tol` are those of the least certain index."""

    type: Literal["sensitivity"] = "sensitivity"
    needs_finite = True
    groups: dict[str, list[str]] | None = None
    """Inputs that count as one, by a name of your choice: `{ strengths = ["Xt", "Xc"] }`. An item may also be an entry
    of a list, as "t[0]", or a range of them, as "t[2:5]"."""
    separate: list[str] | None = None
    """Lists, such as one draw per ply, whose entries each count as an input. Otherwise a list is one input, unless
    it is the model's only one."""

    @model_validator(mode="after")
    def _has_no_relative_tolerance(self) -> Self:
        if self.rel_tol:
            raise BadKey("rel_tol", NEEDS_ABS_TOL)
        return self

    def inputs(self, model: Model, level: int) -> Groups:
        """Return the columns of a level's normals behind each input that gets indices."""
        return input_groups(model, level, self.groups, self.separate or ())

    def check(self, model: Model) -> None:
        if not (count := len(self.inputs(model, 0))):
            raise BadKey("type", 'is "sensitivity", but the model has no random input.')
        if count > _MOST_INPUTS:
            raise BadKey("groups", f"must join the model's {count:,} inputs into at most {_MOST_INPUTS:,}.")

    def describe(self, output: str, unit: str) -> str:
        return f"largest total Sobol index of the {output}"
