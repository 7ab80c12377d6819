"""The designs that a study's variables span: the study at each of them, and its objective."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, cast

import numpy as np

from hpcmlmc._errors import StudyError
from hpcmlmc._types import Array
from hpcmlmc.methods.options import Method
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.target import Margin
from hpcmlmc.study.design.config import MASS
from hpcmlmc.study.overrides import value_at
from hpcmlmc.study.resolved import ResolvedStudy

Design = tuple[float, ...]
"""The value of each variable, in the package's units."""

_DIGITS = 5  # of a variable's scale, so that the design which is printed is the very one that was confirmed
_LEAST_SCALE = 1e-3  # of the range, for a variable that is next to zero
_KEPT_STUDIES = 32  # a judgement: enough for a gradient and a line search, and each holds a model


@dataclass(frozen=True)
class Requirement:
    """One of the study's probabilities, with the most that it may be."""

    name: str
    target: float
    ways: tuple[tuple[int, ...], ...]
    """The ways to fail. Each lists the conditions that must hold together, by their places among all requirements'."""


def _quantity(study: ResolvedStudy, name: str) -> Probability:
    return cast("Probability", next(each for each in study.estimations if each.name == name).problem.quantity)


def _plain_inputs(study: ResolvedStudy) -> set[tuple[str, float]]:
    inputs = capabilities_of(study.model).inputs
    return {(name, float(inputs.means()[name][0])) for name in inputs.plain} if inputs else set()


class DesignSpace:
    """A study's variables, requirements and objective. Bad input raises a `StudyError` that names the key."""

    def __init__(self, study: ResolvedStudy) -> None:
        self.study = study
        if (config := study.config.design) is None:
            raise self.error("design is missing. Add a table [design] with a target, variables and minimise.")
        self.config, self.keys = config, list(config.variables)
        self.low, self.high = (np.array([span[end] for span in config.variables.values()]) for end in (0, 1))
        self.requirements: list[Requirement] = []
        self._conditions: list[tuple[str, str]] = []  # each one's quantity, and the key of its threshold
        for name, target in study.config.targets().items():
            self._require(name, target)
        self._studies = lru_cache(_KEPT_STUDIES)(self._valid_study)
        self._objectives: dict[Design, float] = {}
        self.start = self.rounded(np.array([self._first_value(key) for key in self.keys]))
        self.varied: set[str] = set()  # the model's plain inputs that the variables change
        self._check()

    def error(self, message: str) -> StudyError:
        """Make the error for a fault in the study."""
        return StudyError(f"{self.study.path}: {message}" if self.study.path else message)

    def method_of(self, requirement: Requirement) -> Method:
        """Return the method that the study gives a requirement, or has chosen for it."""
        return next(each.method for each in self.study.estimations if each.name == requirement.name)

    def _require(self, name: str, target: float) -> None:
        quantity, table = _quantity(self.study, name), f"quantities.{name}" if name else "quantity"
        places = tuple(range(len(self._conditions), len(self._conditions) + len(quantity.conditions)))
        ways = (places,) if quantity.all else tuple((place,) for place in places)
        self.requirements.append(Requirement(name, target, ways))
        for number, condition in enumerate(quantity.conditions):
            entry = f".{'all' if quantity.all else 'any'}[{number}]" if quantity.is_compound else ""
            self._conditions.append((name, f"{table}{entry}.{'above' if condition.below is None else 'below'}"))

    def _first_value(self, key: str) -> float:
        """Return the study's own value if that is within the range, and else the middle."""
        value, span = value_at(self.study.to_dict(), key), self.config.variables[key]
        if isinstance(value, Mapping):
            inner = "".join(
                f" Did you mean {key}.{name}?" for name in ("mean", "median", "scale", "mu") if name in value
            )
            raise self.error(f"design.variables has {key}, which is a table and no number.{inner}")
        if isinstance(value, list):
            raise self.error(f"design.variables has {key}, which is a list. Name an entry, as in {key}[0].")
        if value is None and key.endswith((".below", ".above")) and not key.startswith("model."):
            thresholds = ", ".join(own for _, own in self._conditions)
            raise self.error(
                f"design.variables has {key}, which the study does not set, so it would change what counts as failure. "
                f"The thresholds with a target are: {thresholds}."
            )
        return value if isinstance(value, float) and span.low <= value <= span.high else (span.low + span.high) / 2

    def _check(self) -> None:
        """Validate the study with each variable at each end of its range, and the objective at the start."""
        for key, span in self.config.variables.items():
            for end in span[:2]:
                try:
                    plain = _plain_inputs(self.study_with({key: span.setting(end)}))
                except StudyError as error:
                    reason = str(error).removeprefix(f"{self.study.path}: ")
                    if "integer" in reason or "whole number" in reason:
                        reason = "it takes only whole numbers. Leave it out, and try each with --set."
                    raise self.error(f"design.variables cannot set {key} to {span.setting(end)}: {reason}") from None
                self.varied |= {name for name, _ in plain ^ _plain_inputs(self.study)}
        self.study_with(self.settings(self.start))
        if MASS in self.config.objective.weights and not capabilities_of(self.study.model).mass:
            raise self.error(f'the objective has "{MASS}", which only a model of the type "structure" has.')
        if not self.study.model.dimension(0):
            raise self.error("design needs a model with random inputs, and this one has none.")
        self.objective(self.start)

    @property
    def shares_solves(self) -> bool:
        """Whether a solve holds at every design, since the variables only move thresholds and distributions.

        A built-in model may also depend on an input's mean in other ways, as its mesh does.
        """
        inputs, tables = capabilities_of(self.study.model).inputs, self.study.to_dict()
        keys = [key for key in self.keys if key.startswith("model.")]
        are_laws = (k.startswith("model.inputs.") and value_at(tables, f"{k.rpartition('.')[0]}.dist") for k in keys)
        return bool(inputs and not inputs.fields and all(are_laws))

    def scales(self, values: Array) -> Array:
        """Return the change in each variable that counts as large: its own size, unless its range is less."""
        width = self.high - self.low
        sizes = np.clip(np.abs(values), _LEAST_SCALE * width, width)
        return np.where((self.low < 0) & (self.high > 0), width, sizes)

    def rounded(self, values: Array) -> Design:
        """Return the nearest design in the ranges whose values have few digits."""
        decimals = _DIGITS - np.floor(np.log10(self.scales(values))).astype(int)
        short = [round(value, places) for value, places in zip(values.tolist(), decimals.tolist(), strict=True)]
        return tuple(np.clip(short, self.low, self.high).tolist())

    def neighbours(self, design: Design) -> list[Design]:
        """Return the designs with one variable a hundredth of its scale up or down, within its range."""
        steps = np.diag(self.scales(np.array(design)) / 100)
        return [self.rounded(design + step) for step in (*steps, *-steps)]

    def named(self, design: Design) -> dict[str, float]:
        """Return a design's values by key."""
        return dict(zip(self.keys, design, strict=True))

    def describe(self, design: Design) -> str:
        """Write a design as a message gives it."""
        return ", ".join(f"{key} = {value}" for key, value in self.settings(design).items())

    def settings(self, design: Design) -> dict[str, Any]:
        """Return the overrides that make the study that of a design."""
        return {key: self.config.variables[key].setting(value) for key, value in self.named(design).items()}

    def study_with(self, settings: Mapping[str, Any]) -> ResolvedStudy:
        """Return the study with these keys set, and without its `[design]`."""
        study = self.study
        tables = {key: table for key, table in study.tables.items() if key != "design"}
        earlier = {key: value for key, value in study.overrides.items() if key.partition(".")[0] != "design"}
        return ResolvedStudy.of(
            tables, study.path, {k: v for k, v in earlier.items() if k not in settings} | {**settings}
        )

    def _valid_study(self, design: Design) -> ResolvedStudy | None:
        try:
            return self.study_with(self.settings(design))
        except StudyError:
            return None

    def study_at(self, design: Design) -> ResolvedStudy | None:
        """Return the study at a design, or None where its variables together make it invalid."""
        return self._studies(design)

    def margins_at(self, design: Design) -> list[Margin]:
        """Return the margin of every condition of the requirements, at a design whose study is valid."""
        study = self.study_at(design) or self.study
        main = capabilities_of(study.model).main_output
        return [each.margin(main) for need in self.requirements for each in _quantity(study, need.name).conditions]

    def threshold_key(self, condition: int) -> str:
        """Return the study's key for a condition's threshold."""
        return self._conditions[condition][1]

    def objective(self, design: Design) -> float:
        """Return the objective's own value at a design."""
        if design not in self._objectives:
            self._objectives[design] = self._evaluate(design)
        return self._objectives[design]

    def cost(self, design: Design) -> float:
        """Return the objective with the sign that makes less better."""
        return self.objective(design) if self.config.minimise else -self.objective(design)

    def _evaluate(self, design: Design) -> float:
        objective, values = self.config.objective, self.named(design)
        if objective.function is None:
            if MASS in objective.weights:
                mass = capabilities_of((self.study_at(design) or self.study).model).mass
                assert mass
                values[MASS] = mass().value
            return sum(weight * values[key] for key, weight in objective.weights.items())
        try:
            value = float(objective.function.load()(values))
        except Exception as error:
            reason = f"raised {type(error).__name__}: {error}"
        else:
            if math.isfinite(value):
                return value
            reason = f"returned {value}"
        raise self.error(f"the objective {objective.function.name} {reason}, at {self.describe(design)}.")

    def describe_objective(self) -> str:
        """Say what is minimised or maximised."""
        mass, text = capabilities_of(self.study.model).mass, self.config.objective.describe()
        if mass and MASS in self.config.objective.weights and mass().is_volume:
            text += ", as a volume since the file gives no density"
        return f"{'minimise' if self.config.minimise else 'maximise'} {text}"
