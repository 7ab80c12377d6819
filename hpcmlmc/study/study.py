"""A study: a model, a quantity and a method, checked against each other."""

import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PlainSerializer, PlainValidator, ValidationError, ValidationInfo, model_validator

from hpcmlmc._errors import StudyError
from hpcmlmc._schema import BadKey, Count, Table, choose, explain, suggestion
from hpcmlmc._units import with_units
from hpcmlmc.methods.options import Method, Problem
from hpcmlmc.methods.quantities import Probability, Quantity, Variance
from hpcmlmc.models.base import ModelTable
from hpcmlmc.models.own import OwnModel
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.failures import Failures
from hpcmlmc.study import catalogue
from hpcmlmc.study.reading import override, read_toml


def _model(value: Any, info: ValidationInfo) -> ModelTable:
    if isinstance(value, Mapping | ModelTable | str):
        return choose(value, "type", catalogue.MODELS, info)
    return OwnModel.around(value)


def _output_unit(info: ValidationInfo, output: Any) -> str | None:
    return info.data["model"].unit_of(str(output) if output else None) if "model" in info.data else None


def _quantity(value: Any, info: ValidationInfo) -> Quantity:
    unit = _output_unit(info, value.get("output") if isinstance(value, Mapping) else None)
    return choose(with_units(value, dict.fromkeys(("below", "above"), unit)), "type", catalogue.QUANTITIES, info)


def _method(value: Any, info: ValidationInfo) -> Method:
    quantity = info.data.get("quantity")
    unit = _output_unit(info, quantity and quantity.output)
    unit = "" if isinstance(quantity, Probability) else None if isinstance(quantity, Variance) else unit
    return choose(with_units(value, {"abs_tol": unit, "rel_tol": ""}), "type", catalogue.METHODS, info)


def _dump(table: Table) -> dict[str, Any]:
    data = table.model_dump(mode="json", exclude_none=True)
    return {"type": data["type"], **data}


class Tables(Table):
    """A study file has this key, and the tables below."""

    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 0
    """Decides every random number."""
    model: Annotated[ModelTable, PlainValidator(_model), PlainSerializer(_dump)]
    quantity: Annotated[Quantity, PlainValidator(_quantity), PlainSerializer(_dump)]
    method: Annotated[Method, PlainValidator(_method), PlainSerializer(_dump)]
    failures: Failures = Field(default_factory=Failures)

    @model_validator(mode="before")
    @classmethod
    def _keys_in_their_tables(cls, data: Any) -> Any:
        homes = {"method": catalogue.METHODS, "quantity": catalogue.QUANTITIES, "model": catalogue.MODELS}
        for key in set(data) - set(cls.model_fields):
            for home in (name for name, kinds in homes.items() if any(key in kind.model_fields for kind in kinds)):
                raise BadKey(key, f"is not a key of the top level. Did you mean {home}.{key}?")
        return data

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.model.build(), self.quantity, self.seed)

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.failures.policy == "count" and not isinstance(self.quantity, Probability):
            raise BadKey("failures.policy", 'is "count", which has a meaning only for a probability.')
        if self.failures.policy not in self.method.policies:
            raise BadKey("failures.policy", f'cannot be "{self.failures.policy}" with the method "{self.method.type}".')
        if self.quantity.output is not None and not self.model.named_outputs:
            raise BadKey("quantity.output", "cannot be given, since this type of model has one output.")
        for name, check in (("model", lambda: self.problem), ("method", lambda: self.method.check(self.problem))):
            try:
                check()
            except BadKey as error:
                raise BadKey(f"{name}.{error.key}", str(error)) from None
        known = getattr(self.problem.model, "output_names", None)
        if known and (output := self.quantity.output) is not None and output not in known:
            raise BadKey("quantity.output", f"cannot be {output!r:.80}. {suggestion(output[:80], known)}")
        return self


class Study:
    """A validated study. Bad input raises a `ValueError` that names the key.

    The keyword arguments are the keys and tables of a study file, with dicts for tables. `model` may also be an
    object that follows the `Model` protocol.
    """

    def __init__(self, **tables: Any) -> None:
        self._load(tables, None, ())

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> "Study":
        """Read a study file. `overrides` are like `--set`: `{"method.rel_tol": 0.01}`."""
        study = cls.__new__(cls)
        study._load(read_toml(Path(path)), Path(path), (overrides or {}).items())
        return study

    def _load(self, data: dict[str, Any], path: Path | None, overrides: Iterable[tuple[str, Any]]) -> None:
        self._path, self._overrides = path, dict(overrides)
        try:
            self._tables = Tables.model_validate(
                override(data, self._overrides), context={"folder": path.parent if path else Path()}
            )
        except ValidationError as error:
            raise StudyError(f"{path}: {explain(error)}" if path else explain(error)) from None

    @property
    def _model(self) -> Model:
        return self._tables.problem.model

    @property
    def _output(self) -> str | None:
        return self._tables.problem.output

    @property
    def _solver(self) -> str:
        return str(getattr(self._model, "solver", "python"))

    @property
    def _unit(self) -> str:
        return self._tables.model.unit_of(self._tables.quantity.output) or ""

    def to_dict(self) -> dict[str, Any]:
        """The study as plain data, with every default filled in."""
        return self._tables.model_dump(mode="json", exclude_none=True)

    def __repr__(self) -> str:
        return f"Study({', '.join(f'{key}={value!r}' for key, value in self.to_dict().items())})"
