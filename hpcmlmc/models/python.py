"""A user's Python function as a model."""

import keyword
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo, model_validator

from hpcmlmc._schema import BadKey, Positive, Real, folder
from hpcmlmc._types import Array
from hpcmlmc.models.base import InputModel, Level, ModelTable
from hpcmlmc.models.usercode import UserObject
from hpcmlmc.sampling.inputs import Inputs, Scalar, Values


def _function(value: Any, info: ValidationInfo) -> UserObject:
    function = UserObject.locate(value, folder(info))
    if not callable(function.load()):
        raise ValueError(f"names {function.name}, which is not a function.")
    return function


class Hierarchy(ModelTable):
    """The keys that describe a user's own solver."""

    inputs: dict[str, Scalar]
    """Each input by name: a number or a distribution."""
    max_level: Level = 0
    """The finest level. With 0 the model is exact, and has no bias."""
    cost_ratio: Annotated[Real, Field(ge=1, le=1e6)] = 4.0
    """The growth of a solve's cost from one level to the next."""
    error_ratio: Annotated[Real, Field(gt=1, le=1e6)] | None = None
    """The fall of a solve's error from one level to the next. By default it is fitted from the samples."""
    seconds_per_solve: Positive | None = None
    """Roughly the time of a solve on level 0. It sizes the tasks, which matters on more than a few dozen ranks."""


class PythonTable(Hierarchy):
    """A function `f(level, **inputs)` that takes one array an input and returns one array."""

    type: Literal["python"] = "python"
    function: Annotated[UserObject, PlainValidator(_function), PlainSerializer(lambda function: function.name)]
    """"file.py:name" or "module:name". From Python, the function itself."""

    @model_validator(mode="after")
    def _takes_the_inputs(self) -> Self:
        for name in self.inputs:
            if not name.isidentifier() or keyword.iskeyword(name) or name == "level":
                raise BadKey(f"inputs.{name}", "cannot be the name of an input to a Python function.")
        if mismatch := self.function.rejects(0, **self.inputs):
            raise BadKey(
                "inputs", f"do not fit {self.function.name}, which is called as f(level, **inputs): {mismatch}."
            )
        return self

    def build(self) -> "PythonModel":
        return PythonModel(self)

    def sources(self) -> dict[str, str]:
        return self.function.digests()


class UserSolver(InputModel):
    """A model that a `Hierarchy` describes."""

    assumed_seconds = 1e-7

    def __init__(self, table: Hierarchy) -> None:
        # A TOML table has no order, so the order of its keys must not decide which normal an input gets.
        self.inputs = Inputs(dict(sorted(table.inputs.items())))
        self.max_level, self.error_ratio = table.max_level, table.error_ratio
        self._seconds, self._cost_ratio = table.seconds_per_solve or self.assumed_seconds, table.cost_ratio

    def cost(self, level: int) -> float:
        return self._seconds * self._cost_ratio**level


class PythonModel(UserSolver):
    solver = "python"

    def __init__(self, table: PythonTable) -> None:
        super().__init__(table)
        self._function = table.function

    def respond(self, level: int, values: Values) -> Array:
        function: Callable[..., Array] = self._function.load()
        return function(level, **{name: np.array(value) for name, value in values.items()})
