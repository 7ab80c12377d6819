"""A user's Python function as a model."""

import keyword
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, ValidationInfo, model_validator

from hpcmlmc._schema import BadKey, Flag, folder
from hpcmlmc._types import Array
from hpcmlmc.models.adapter import Hierarchy, UserSolver, each_sample
from hpcmlmc.models.usercode import UserObject
from hpcmlmc.sampling.inputs import Values


def _function(value: Any, info: ValidationInfo) -> UserObject:
    function = UserObject.locate(value, folder(info))
    if not callable(function.load()):
        raise ValueError(f"names {function.name}, which is not a function.")
    return function


class PythonTable(Hierarchy):
    """A function `f(level, **inputs)` that takes one array an input and returns one array."""

    type: Literal["python"] = "python"
    function: Annotated[UserObject, PlainValidator(_function), PlainSerializer(lambda function: function.name)]
    """"file.py:name" or "module:name". From Python, the function itself."""
    vectorised: Flag = True
    """With false, the function is called on one sample at a time, with floats, and returns a float."""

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


class PythonModel(UserSolver):
    solver = "python"

    def __init__(self, table: PythonTable) -> None:
        super().__init__(table, 1e-7 if table.vectorised else 1e-4)
        self._function, self._vectorised = table.function, table.vectorised

    def respond(self, level: int, values: Values) -> Array:
        function: Callable[..., Array] = self._function.load()
        if not self._vectorised:
            return np.array([function(level, **sample) for sample in each_sample(values)])
        return function(level, **{name: np.array(value) for name, value in values.items()})
