"""What is estimated: the `[quantity]` table."""

from typing import Literal, Self

from pydantic import model_validator

from hpcmlmc._schema import Real, Table


class Quantity(Table):
    def describe(self, output: str, unit: str) -> str:
        raise NotImplementedError


class Mean(Quantity):
    """The mean of the model's output."""

    type: Literal["mean"] = "mean"

    def describe(self, output: str, unit: str) -> str:
        return f"mean {output}" + f" ({unit})" * bool(unit)


class Probability(Quantity):
    """The probability that the output passes a threshold, which is called failure."""

    type: Literal["probability"] = "probability"
    below: Real | None = None
    """Failure is an output below this."""
    above: Real | None = None
    """Failure is an output above this."""

    @model_validator(mode="after")
    def _has_a_threshold(self) -> Self:
        self._one_of("below", "above")
        return self

    @property
    def threshold(self) -> float:
        return self.below if self.below is not None else self.above or 0.0

    @property
    def sign(self) -> float:
        """sign · (output − threshold) is the margin, which is negative at failure."""
        return 1.0 if self.below is not None else -1.0

    def describe(self, output: str, unit: str) -> str:
        return f"P({output} {'<' if self.sign > 0 else '>'} {self.threshold:,.10g}{' ' * bool(unit)}{unit})"
