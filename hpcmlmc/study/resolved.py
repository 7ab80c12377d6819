"""A study as the package works with it: validated, with its model built."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from hpcmlmc._errors import StudyError
from hpcmlmc._schema import explain, suggestion
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.protocol import Model
from hpcmlmc.study.config import StudyConfig
from hpcmlmc.study.estimation import Estimation
from hpcmlmc.study.overrides import override
from hpcmlmc.study.reading import read_toml


@dataclass(frozen=True)
class ResolvedStudy:
    """A study's validated keys, and where they came from."""

    config: StudyConfig
    path: Path | None
    overrides: dict[str, Any]
    tables: Mapping[str, Any]  # as they were given, before the overrides

    @classmethod
    def of(cls, data: Mapping[str, Any], path: Path | None = None, overrides: Mapping[str, Any] | None = None) -> Self:
        """Validate a study's keys, after setting the dotted keys in `overrides`."""
        overrides = dict(overrides or {})
        context = {"folder": path.parent if path else Path()}
        try:
            return cls(StudyConfig.model_validate(override(data, overrides), context=context), path, overrides, data)
        except ValidationError as error:
            raise StudyError(f"{path}: {explain(error)}" if path else explain(error)) from None

    @classmethod
    def read(cls, path: Path, overrides: Mapping[str, Any] | None = None) -> Self:
        """Read and validate a study file."""
        return cls.of(read_toml(path), path, overrides)

    @property
    def model(self) -> Model:
        """The model, which is built once."""
        return self.config.built_model

    @property
    def estimations(self) -> tuple[Estimation, ...]:
        """Each quantity with its method, in the study's order."""
        return self.config.estimations

    def only(self, name: str | None) -> Self:
        """Return the study of one of its named quantities, by default the first."""
        if not (named := self.config.quantities):
            if name is not None:
                raise StudyError(f"There is no quantity {name!r:.80}, since the study has no [quantities].")
            return self
        if (name := name or next(iter(named))) not in named:
            raise StudyError(f"The study has no quantity {name!r:.80}. {suggestion(name[:80], named)}")
        keys: dict[str, Any] = dict(self.config) | {"quantity": named[name], "quantities": None}
        return replace(self, config=StudyConfig.model_construct(**keys))

    @property
    def shares_solves(self) -> bool:
        """Whether all its quantities are estimated from the same samples."""
        return all(each.method.shares_solves for each in self.estimations)

    @property
    def methods(self) -> str:
        """The name of its method, or of each if it has chosen several."""
        return " and ".join(dict.fromkeys(each.method.type for each in self.estimations))

    @property
    def solver(self) -> str:
        """The name of what solves the model."""
        return capabilities_of(self.model).solver

    def to_dict(self) -> dict[str, Any]:
        """Return the study as plain data, with every default filled in."""
        return self.config.model_dump(mode="json", exclude_none=True)
