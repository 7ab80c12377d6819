"""What a run file holds about its study for a report: the inputs with their units, and how the run was asked for."""

import shlex
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

from pydantic import PlainValidator

from hpcmlmc._schema import Config
from hpcmlmc._toml import toml_value
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.user_code import file_digest
from hpcmlmc.runtime.storage.record import Artifacts
from hpcmlmc.sampling.distributions import Distribution
from hpcmlmc.sampling.inputs import Inputs
from hpcmlmc.sampling.numbers import Physical, dump
from hpcmlmc.study.resolved import ResolvedStudy


def _random(inputs: Inputs) -> Iterator[dict[str, Any]]:
    entries, correlated = inputs.columns(), inputs.normal_correlations()[0]
    for name, law in inputs.distributions().items():
        labels = list(entries.get(name, [name]))
        yield {
            "input": name,
            "unit": law.unit_of_values or "",
            "mean": law.expectation(),
            "draws": len(labels),
            "distribution": dump(law),
            "tests": law.fit.count if law.fit else None,
            "is_correlated": any(label in correlated for label in labels),
        }


def _unit_in(annotation: Any) -> str | None:
    """Find the unit in the type of a key, which may be optional or a list."""
    if isinstance(annotation, PlainValidator) and isinstance(annotation.func, Physical):
        return annotation.func.unit
    return next(filter(None, map(_unit_in, get_args(annotation))), None)


def _units(table: Any, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield the dotted keys of a model's table that have a unit, each with it."""
    if isinstance(table, dict):
        for key, value in table.items():
            yield from _units(value, f"{prefix}{key}.")
    elif isinstance(table, Config) and not isinstance(table, Distribution):
        for key, about in type(table).model_fields.items():
            if unit := next(filter(None, map(_unit_in, [about.annotation, *about.metadata])), None):
                yield f"{prefix}{key}", unit
            yield from _units(getattr(table, key, None), f"{prefix}{key}.")


def _origin(study: ResolvedStudy, out: Path | None, swept: str | None) -> dict[str, str]:
    if study.path is None:
        return {}
    settings = (f"{key}={toml_value(value)}" for key, value in study.overrides.items() if key != swept)
    words = [str(study.path), *(word for setting in settings for word in ("--set", setting))]
    found = {"study_file": str(study.path), "arguments": shlex.join([*words, *(["--out", str(out)] if out else [])])}
    with suppress(OSError):
        if study.path.is_file():  # and no pipe, which cannot be read twice
            found["digest"] = file_digest(study.path)
    return found


def description_of(study: ResolvedStudy, out: Path | None, swept: str | None = None) -> Artifacts:
    """Return the exhibits `inputs` and `origin`. A key that is `swept` is left out of the command."""
    inputs = capabilities_of(study.model).inputs
    described = {"random": list(_random(inputs)) if inputs else [], "units": dict(_units(study.config.model))}
    return {"inputs": described | {"normals": study.model.dimension(0)}, "origin": _origin(study, out, swept)}
