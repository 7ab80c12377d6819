"""The keys of `[design]`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Annotated, Any, NamedTuple, Self

from pydantic import PlainSerializer, PlainValidator, ValidationInfo, model_validator

from hpcmlmc._schema import BadKey, Config, folder, suggestion
from hpcmlmc._units import convert
from hpcmlmc.models.user_code import UserObject

MASS = "mass"
"""The name by which an objective refers to a structure's mass."""

TABLES = ("model.", "quantity.", "quantities.")
"""A variable is a key of one of these tables."""

_LEAST_TARGET = 1e-15  # below which a probability's complement is 1 in double precision
_MOST_VARIABLES = 100  # a judgement: SLSQP is dense, and each variable takes a solve for every gradient


class VariableRange(NamedTuple):
    """A variable's range in the package's units, with the unit that the study gives it in, if any."""

    low: float
    high: float
    unit: str = ""

    def setting(self, value: float) -> float | str:
        """Write a value as the study must give it, since a distribution has units in all its keys or in none."""
        return f"{value / convert(f'1 {self.unit}', None):.13g} {self.unit}" if self.unit else value

    def text(self, value: float) -> str:
        """Write a value with all its digits, since a rounded design is not the one that was confirmed."""
        return str(self.setting(value)) if self.unit else f"{value:.13g}"


def _dotted(table: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    """Join the tables that TOML and --set nest at the dots of a key."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from ((f"{key}.{inner}", entry) for inner, entry in _dotted(value))
        else:
            yield str(key), value


def _number(key: str, value: Any) -> float:
    try:
        if isinstance(value, str):
            return convert(value, None)
    except ValueError as error:
        raise BadKey(key, str(error)) from None
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(float(value)) < 1e300:
        raise BadKey(key, f"needs a finite number, not {value!r:.80}.")
    return float(value)


def _range(key: str, ends: Any) -> VariableRange:
    if not key.startswith(TABLES) or key.endswith(("rel_tol", "abs_tol")):
        raise BadKey(key, "cannot be a variable. Name a key in full, like model.inputs.width or quantity.below.")
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise BadKey(key, f"must be a range like [0.15, 0.3], not {ends!r:.80}.")
    low, high = (_number(key, end) for end in ends)
    units = [end.strip().lstrip("0123456789+-−.eE").strip() if isinstance(end, str) else "" for end in ends]
    if any(units) and not all(units):
        raise BadKey(key, "has a unit at only one end. Give it at both, or at neither.")
    if low > high:
        raise BadKey(key, f"must have its lower end first: [{ends[1]!r}, {ends[0]!r}].")
    if not high - low > 1e-9 * abs(high):
        raise BadKey(key, "has a range of no width. Set it in the study instead.")
    for end in ends if units[0] else ():
        try:
            convert(end, units[0])
        except (KeyError, ValueError):
            raise BadKey(key, "has units of different kinds at its two ends.") from None
    return VariableRange(low, high, units[0])


def _variables(table: Any) -> dict[str, VariableRange]:
    if not isinstance(table, Mapping) or not 0 < len(ranges := dict(_dotted(table))) <= _MOST_VARIABLES:
        raise ValueError(f'must have from 1 to {_MOST_VARIABLES} ranges by key, like {{ "model.width" = [90, 120] }}.')
    return {key: _range(key, ends) for key, ends in ranges.items()}


def _ranges_as_given(variables: dict[str, VariableRange]) -> dict[str, list[float | str]]:
    return {key: [span.setting(span.low), span.setting(span.high)] for key, span in variables.items()}


def _probability(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not _LEAST_TARGET <= float(value) < 0.5:
        raise ValueError(f"must be a probability from {_LEAST_TARGET:g} to below 0.5, not {value!r:.80}.")
    return float(value)


def _target(value: Any) -> float | dict[str, float]:
    if not (isinstance(value, Mapping) and value):
        return _probability(value)
    targets = {}
    for name, each in value.items():
        try:
            targets[str(name)] = _probability(each)
        except ValueError as error:
            raise BadKey(str(name), str(error)) from None
    return targets


@dataclass(frozen=True)
class ObjectiveKeys:
    """A weighted sum of variables and the mass, or else a function of the design."""

    weights: dict[str, float]
    function: UserObject | None = None

    @classmethod
    def read(cls, value: Any, info: ValidationInfo) -> "ObjectiveKeys":
        """Validate `minimise` or `maximise`."""
        variables = info.data.get("variables", {})
        if callable(value) or (isinstance(value, str) and ":" in value and value not in variables):
            function = UserObject.locate(value, folder(info))
            function.load()
            if mismatch := function.rejects({}):
                raise ValueError(f"names {function.name}, which must take one dict of the variables: {mismatch}.")
            return cls({}, function)
        if not isinstance(value, str | Mapping):
            raise ValueError(f'must be a variable, weights by variable, "mass" or "file.py:name", not {value!r:.80}.')
        weights = {value: 1.0} if isinstance(value, str) else {key: _number(key, w) for key, w in _dotted(value)}
        for key in (key for key in weights if key not in variables and key != MASS):
            raise ValueError(f"has {key!r:.80}, which is no variable. {suggestion(key[:80], [*variables, MASS])}")
        if not any(weights.values()):
            raise ValueError("needs a weight that is not zero.")
        return cls(weights)

    def dump(self) -> str | dict[str, float]:
        """Return it as a study gives it."""
        if self.function:
            return self.function.name
        return next(iter(self.weights)) if list(self.weights.values()) == [1.0] else self.weights

    def describe(self) -> str:
        """Write it as a formula."""
        terms = [key if weight == 1 else f"{weight:g} × {key}" for key, weight in self.weights.items()]
        return self.function.name if self.function else " + ".join(terms).replace("+ -", "− ")


_Objective = Annotated[ObjectiveKeys, PlainValidator(ObjectiveKeys.read), PlainSerializer(ObjectiveKeys.dump)]


class DesignConfig(Config):
    """What `hpcmlmc design` searches for. Other commands take the study as it is written."""

    target: Annotated[float | dict[str, float], PlainValidator(_target), PlainSerializer(lambda target: target)]
    """The most that each probability may be, or a table of such targets by the quantities' names."""
    variables: Annotated[dict[str, VariableRange], PlainValidator(_variables), PlainSerializer(_ranges_as_given)]
    """A range like `[0.15, 0.3]` or `["1 mm", "4 mm"]` for each key that may vary: any real number of the model, or a
    threshold."""
    minimise: _Objective | None = None
    """A variable's key, `"mass"` for a structure, a table of weights by those, or "file.py:name" for a function of a
    dict of the variables."""
    maximise: _Objective | None = None
    """As `minimise`, and in its place."""
    alternatives = (("minimise", "maximise"),)

    @model_validator(mode="after")
    def _has_an_objective(self) -> Self:
        self._one_of("minimise", "maximise")
        return self

    @property
    def objective(self) -> ObjectiveKeys:
        """What is minimised or maximised."""
        objective = self.minimise or self.maximise
        assert objective
        return objective

    def targets(self, is_probability: Mapping[str, bool]) -> dict[str, float]:
        """Return the targets by name, given which of the study's quantities are probabilities, or raise `BadKey`."""
        names = [name for name in is_probability if is_probability[name]]
        if not names:
            raise BadKey("target", 'is for a quantity with type = "probability", and the study has none.')
        if not isinstance(self.target, dict):
            return dict.fromkeys(names, self.target)
        if names == [""]:
            raise BadKey("target", "must be one number, since the study has no [quantities].")
        for name in (name for name in self.target if name not in names):
            raise BadKey(f"target.{name:.80}", f"is no probability of the study. {suggestion(name[:80], names)}")
        return {name: self.target[name] for name in names if name in self.target}
