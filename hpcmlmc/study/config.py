"""The keys of a study: a model, its quantities and a method, checked against each other."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo, model_validator

from hpcmlmc._schema import BadKey, Config, Count, choose, suggestion
from hpcmlmc._units import with_units
from hpcmlmc.methods.options import Method, Problem
from hpcmlmc.methods.quantities import Probability, Quantity, Sensitivity, Variance
from hpcmlmc.models.builder import build_model
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.config import ModelConfig
from hpcmlmc.models.protocol import Model
from hpcmlmc.models.user_class import ClassConfig
from hpcmlmc.runtime.solver_errors import SolverErrorPolicy
from hpcmlmc.study import catalogue
from hpcmlmc.study.design.config import DesignConfig
from hpcmlmc.study.estimation import Estimation
from hpcmlmc.study.open_method import TOLERANCES, OpenMethod, names_no_type

_MOST_QUANTITIES = 100  # a judgement: more thresholds than this are a distribution function
_NAME = re.compile(r"\w[\w-]{0,63}")  # which can be part of a file's name, of a dotted key and of an address


def _model(value: Any, info: ValidationInfo) -> ModelConfig:
    if isinstance(value, Mapping | ModelConfig | str):
        return choose(value, "type", catalogue.MODELS, info)
    return ClassConfig.around(value)


def _output_unit(info: ValidationInfo, output: Any) -> str | None:
    return info.data["model"].unit_of(str(output) if output else None) if "model" in info.data else None


def _tolerance_units(info: ValidationInfo, quantity: Quantity | None) -> dict[str, str | None]:
    unit = _output_unit(info, quantity and quantity.output)
    unit = "" if isinstance(quantity, Probability | Sensitivity) else None if isinstance(quantity, Variance) else unit
    return {"abs_tol": unit, "rel_tol": ""}


def _with_threshold(table: Any, info: ValidationInfo) -> Any:
    unit = _output_unit(info, table.get("output") if isinstance(table, Mapping) else None)
    return with_units(table, dict.fromkeys(("below", "above"), unit))


@contextmanager
def _within(table: str) -> Iterator[None]:
    """Put a table's name before the key of any `BadKey`."""
    try:
        yield
    except BadKey as error:
        raise BadKey(f"{table}.{error.key}", str(error)) from None


def _quantity(value: Any, info: ValidationInfo) -> Quantity:
    if not isinstance(value := _with_threshold(value, info), dict):
        return choose(value, "type", catalogue.QUANTITIES, info)
    for key in (key for key in ("any", "all") if isinstance(value.get(key), list)):
        value[key] = list(value[key])
        for number, condition in enumerate(value[key]):
            with _within(f"{key}[{number}]"):
                value[key][number] = _with_threshold(condition, info)
    bare = choose({key: value[key] for key in value if key not in TOLERANCES}, "type", catalogue.QUANTITIES, info)
    return choose(with_units(value, _tolerance_units(info, bare)), "type", catalogue.QUANTITIES, info)


def _own_tolerance(quantity: Quantity) -> dict[str, float | None]:
    """Return the keys by which a quantity replaces the method's tolerance, if it has one of its own."""
    own = {"rel_tol": quantity.rel_tol, "abs_tol": quantity.abs_tol}
    return own if any(own.values()) else {}


def _method(value: Any, info: ValidationInfo) -> Method:
    """Validate the method. It needs no tolerance if every quantity has its own."""
    quantities = list((info.data.get("quantities") or {"": info.data.get("quantity")}).values())
    served = next((each for each in quantities if each is None or not _own_tolerance(each)), quantities[0])
    value = with_units(value, _tolerance_units(info, served))
    if names_no_type(value):
        return OpenMethod.of(value, info)
    if not (served and _own_tolerance(served) and isinstance(value, Mapping)) or set(value) & set(TOLERANCES):
        return choose(value, "type", catalogue.METHODS, info)
    method = choose({**value, **_own_tolerance(served)}, "type", catalogue.METHODS, info)
    return method.model_copy(update=dict.fromkeys(TOLERANCES))


def _dump(table: Config) -> dict[str, Any]:
    if isinstance(table, OpenMethod):
        return table.table()
    data = table.model_dump(mode="json", exclude_none=True)
    return {"type": data["type"], **data}


_Quantity = Annotated[Quantity, PlainValidator(_quantity), PlainSerializer(_dump)]


class StudyConfig(Config):
    """A study file has these keys, and the tables below."""

    title: Annotated[str, Field(max_length=200)] | None = None
    """What the summary and the report are headed with."""
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 0
    """Decides every random number."""
    model: Annotated[ModelConfig, PlainValidator(_model), PlainSerializer(_dump)]
    quantity: _Quantity | None = None
    quantities: dict[str, _Quantity] | None = None
    method: Annotated[Method, PlainValidator(_method), PlainSerializer(_dump)] = Field(
        default_factory=dict, validate_default=True
    )
    failures: SolverErrorPolicy = Field(default_factory=SolverErrorPolicy)
    design: DesignConfig | None = None

    @model_validator(mode="before")
    @classmethod
    def _keys_in_their_tables(cls, data: Any) -> Any:
        homes = {"method": catalogue.METHODS, "quantity": catalogue.QUANTITIES, "model": catalogue.MODELS}
        for key in set(data) - set(cls.model_fields):
            for home in (name for name, kinds in homes.items() if any(key in kind.model_fields for kind in kinds)):
                raise BadKey(key, f"is not a key of the top level. Did you mean {home}.{key}?")
        if isinstance(named := data.get("quantities"), Mapping):
            _check_names(named)
        return data

    @cached_property
    def built_model(self) -> Model:
        """The model, which is built once."""
        with _within("model"):
            return build_model(self.model)

    @cached_property
    def estimations(self) -> tuple[Estimation, ...]:
        """Each quantity with its method, in the study's order."""
        found = []
        for name, quantity in self._quantities().items():
            problem = Problem(self.built_model, quantity, self.seed, 1 / len(self._quantities()), self.failures)
            method, own, choice = self.method, _own_tolerance(quantity), None
            if isinstance(method, OpenMethod):
                method = (choice := method.choice(problem, own)).method
            elif own:
                method = method.model_validate({key: getattr(method, key) for key in method.model_fields_set} | own)
            found.append(Estimation(name, problem, method, self.model, choice))
        return tuple(found)

    def targets(self) -> dict[str, float]:
        """Return the most that each probability may be in a design, by name."""
        is_probability = {name: isinstance(each, Probability) for name, each in self._quantities().items()}
        with _within("design"):
            return self.design.targets(is_probability) if self.design else {}

    def _quantities(self) -> dict[str, Quantity]:
        return {"": self.quantity} if self.quantity else self.quantities or {}

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.quantity is None and self.quantities is None:
            raise BadKey("quantity", "is missing.")
        if self.quantity is not None and self.quantities is not None:
            raise BadKey("quantities", "cannot be given together with quantity. Give that one a name too.")
        for name, quantity in self._quantities().items():
            if self.failures.policy == "count" and not isinstance(quantity, Probability):
                which = f", which {name} is not" if name else ""
                raise BadKey("failures.policy", f'is "count", which has a meaning only for a probability{which}.')
            for key, output in quantity.named_outputs().items():
                self._check_output(f"quantities.{name}.{key}" if name else f"quantity.{key}", output)
        for estimation in self.estimations:
            if (policy := self.failures.policy) not in estimation.method.policies:
                raise BadKey("failures.policy", f'cannot be "{policy}" with the method "{estimation.method.type}".')
            with _within(f"quantities.{estimation.name}" if estimation.name else "quantity"):
                estimation.problem.quantity.check(self.built_model)
            try:
                estimation.method.check(estimation.problem)
            except BadKey as error:
                which = f" That is for quantities.{estimation.name}." if estimation.name else ""
                raise BadKey(f"method.{error.key}", f"{error}{which}") from None
        self.targets()
        return self

    def _check_output(self, key: str, output: str) -> None:
        if not self.model.named_outputs:
            raise BadKey(key, "cannot be given, since this type of model has one output.")
        known = capabilities_of(self.built_model).output_names
        if known and output not in known:
            raise BadKey(key, f"cannot be {output!r:.80}. {suggestion(output[:80], known)}")


def _check_names(quantities: Mapping[Any, Any]) -> None:
    if not 0 < len(quantities) <= _MOST_QUANTITIES:
        raise BadKey("quantities", f"must have from 1 to {_MOST_QUANTITIES} tables, like [quantities.deflection].")
    if isinstance(quantities.get("type"), str):
        raise BadKey("quantities", "needs a name for each quantity, like [quantities.deflection].")
    for name in quantities:
        if not _NAME.fullmatch(str(name)):
            raise BadKey("quantities", f"has the name {name!r:.80}. Use up to 64 letters, digits, _ and -.")
