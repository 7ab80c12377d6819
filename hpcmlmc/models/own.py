"""A user's own `Model` class in a study."""

import math
from numbers import Integral, Real
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo

from hpcmlmc._schema import BadKey, folder
from hpcmlmc.models.base import MAX_LEVEL, ModelTable
from hpcmlmc.models.protocol import Model
from hpcmlmc.models.usercode import UserObject

_MEMBERS = ("max_level", "error_ratio", "dimension", "cost", "evaluate")


def _factory(value: Any, info: ValidationInfo) -> UserObject:
    found = UserObject.locate(value, folder(info))
    found.load()
    return found


class OwnModel(ModelTable):
    """A class of your own that follows the `Model` protocol."""

    type: Literal["class"] = "class"
    named_outputs = True
    factory: Annotated[UserObject, PlainValidator(_factory), PlainSerializer(lambda factory: factory.name)]
    """"file.py:Name" or "module:Name": the class, or a function that returns the model."""
    arguments: dict[str, Any] = Field(default_factory=dict)
    """The keyword arguments that it is called with."""

    @classmethod
    def around(cls, model: Any) -> "OwnModel":
        """For an instance that a Python caller has made."""
        if problem := _misfit(model):
            raise ValueError(f"must be a table, or an object that follows the Model protocol, but {problem}.")
        return cls.model_construct(factory=UserObject(type(model).__qualname__, Path(), model))

    def build(self) -> Model:
        model = self.factory.load()
        if isinstance(model, type) or not hasattr(model, "evaluate"):
            try:
                model = model(**self.arguments)
            except Exception as error:
                raise BadKey(
                    "arguments", f"do not make a {self.factory.name}: {type(error).__name__}: {error}"
                ) from error
        if problem := _misfit(model):
            raise BadKey("factory", f"must give an object that follows the Model protocol, but {problem}.")
        return model  # type: ignore[no-any-return]

    def sources(self) -> dict[str, str]:
        return self.factory.digests()


def _misfit(model: Any) -> str | None:
    if missing := [name for name in _MEMBERS if not hasattr(model, name)]:
        return f"{type(model).__name__} has no {', '.join(missing)}"
    if not isinstance(model.max_level, Integral) or not 0 <= int(model.max_level) <= MAX_LEVEL:
        return f"its max_level is {model.max_level!r}, and must be a whole number from 0 to {MAX_LEVEL}"
    if model.error_ratio is not None and not (isinstance(model.error_ratio, Real) and float(model.error_ratio) > 1):
        return f"its error_ratio is {model.error_ratio!r}, and must be above 1, or None"
    levels = range(int(model.max_level) + 1)
    try:
        dimensions, costs = [model.dimension(level) for level in levels], [model.cost(level) for level in levels]
    except Exception as error:
        return f"its dimension(level) or cost(level) raised {error!r}"
    if not all(isinstance(d, Integral) and int(d) >= 0 for d in dimensions) or dimensions != sorted(dimensions):
        return f"its dimensions are {dimensions}, and must be whole numbers that do not fall"
    if not all(isinstance(cost, Real) and 0 < float(cost) < math.inf for cost in costs):
        return f"its costs are {costs}, and must be positive"
    return None
