"""A `[method]` table that names no type, so that each quantity gets the method that suits it."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import ValidationError, ValidationInfo

from hpcmlmc._schema import BadKey, as_name, suggestion
from hpcmlmc.methods.automatic import MethodChoice, choose_method
from hpcmlmc.methods.options import Method, Problem, usual_tolerance
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Runner
from hpcmlmc.study import catalogue

TOLERANCES = ("rel_tol", "abs_tol")


def names_no_type(table: Any) -> bool:
    """Say whether a table leaves the choice of the method open."""
    return isinstance(table, Mapping) and as_name(table.get("type", "auto")) == "auto"


def _takers(keys: Mapping[str, Any]) -> list[type[Method]]:
    """Return the methods that have all these keys."""
    kinds, known = (
        list(catalogue.METHODS),
        dict.fromkeys(key for kind in catalogue.METHODS for key in kind.model_fields),
    )
    for key in keys:
        if key not in known:
            raise BadKey(f"{key!s:.80}", f"is not a known key. {suggestion(f'{key!s:.80}', known)}")
        if not (kinds := [kind for kind in kinds if key in kind.model_fields]):
            raise BadKey(key, "is a key of no method that takes the keys before it. Take one out, or give a type.")
    return kinds


class OpenMethod(Method):
    """The methods that take a table's keys, of which `choice` picks one."""

    type: Literal["auto"] = "auto"
    allowed: dict[str, Method]
    given: tuple[str, ...]

    @classmethod
    def of(cls, table: Mapping[str, Any], info: ValidationInfo) -> Self:
        """Validate the keys as those of each method that has them. If all refuse, the first one's error stands."""
        keys = {key: value for key, value in table.items() if key != "type"}
        stand_in = {} if set(keys) & set(TOLERANCES) else {"rel_tol": 0.1}  # until the quantity is known
        allowed, errors = {}, []
        for kind in _takers(keys):
            for tolerance in (stand_in, {}):
                try:
                    method = kind.model_validate(keys | tolerance, context=info.context)
                except ValidationError as error:
                    errors.append(error)
                else:
                    allowed[method.type] = method
                    break
        if not allowed:
            raise errors[0]
        return cls(allowed=allowed, given=tuple(keys), max_solves=next(iter(allowed.values())).max_solves)

    def table(self) -> dict[str, Any]:
        """Return the keys that were given."""
        keys = next(iter(self.allowed.values())).model_dump(mode="json", include=set(self.given), exclude_none=True)
        return {"type": self.type} | keys

    def choice(self, problem: Problem, own_tolerance: Mapping[str, float | None]) -> MethodChoice:
        """Choose for a problem, whose quantity may have a tolerance of its own."""
        if not own_tolerance and not set(self.given) & set(TOLERANCES):
            own_tolerance = usual_tolerance(problem.quantity)
        allowed = {
            name: method.model_copy(update=own_tolerance) if method.model_fields_set & set(TOLERANCES) else method
            for name, method in self.allowed.items()
        }
        return choose_method(problem, allowed)

    def run(self, problem: Problem, runner: Runner) -> Result:
        return self.choice(problem, {}).method.run(problem, runner)
