"""What a run file's samples depend on, and so whether a study may resume from it."""

import platform
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from hpcmlmc._errors import StudyError
from hpcmlmc._version import __version__
from hpcmlmc.runtime.storage.checkpoints import differences
from hpcmlmc.runtime.storage.record import Record
from hpcmlmc.study.resolved import ResolvedStudy

_LIBRARIES = ("numpy", "scipy", "numba", "h5py", "mpi4py", "petsc4py", "slepc4py")


@cache
def versions() -> dict[str, str]:
    """Return the versions of all that the last digits of a result depend on."""
    found = {"hpcmlmc": __version__, "python": platform.python_version(), "machine": platform.machine()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def identity_of(study: ResolvedStudy) -> dict[str, Any]:
    """Return the part of a study that its solves depend on."""
    data, config = study.to_dict(), study.config.model
    model = {key: value for key, value in data["model"].items() if key not in config.free_to_change}
    return {"seed": data["seed"], "model": model, "sources": config.sources()}


def new_record(study: ResolvedStudy) -> Record:
    """Make the record of a run that has no samples yet."""
    return Record(study.to_dict(), identity_of(study), dict(versions()))


def changes(study: ResolvedStudy, earlier: Mapping[str, Any], *, with_sources: bool = True) -> list[str]:
    """Say, in a phrase each, how a study differs from the identity in a run file."""
    now = identity_of(study)
    for table in study.config.model.extendable:
        before, after = (identity["model"].get(table, {}) for identity in (earlier, now))
        now["model"][table] = {name: values[: len(before.get(name) or values)] for name, values in after.items()}
    for table in study.config.model.may_gain_keys:
        before, after = (identity["model"].get(table, {}) for identity in (earlier, now))
        if before and after:
            now["model"][table] = before | {name: after[name] for name in after if name in before}
    old_sources, new_sources = earlier["sources"], now["sources"]
    found = differences({**earlier, "sources": None}, now | {"sources": None})
    if with_sources:
        edited = (name for name in {**old_sources, **new_sources} if old_sources.get(name) != new_sources.get(name))
        found += [f"the model's source {name} has changed" for name in edited]
    return found


def require_same_study(study: ResolvedStudy, path: Path, found: Record) -> None:
    """Refuse a run file whose samples are those of another study."""
    if "sweep" in found.identity:
        raise StudyError(f"{path} holds a sweep. Choose another --out.")
    if "design" in found.identity:
        raise StudyError(f"{path} holds a design, which `hpcmlmc design` resumes. Choose another --out.")
    if changed := changes(study, found.identity):
        raise different_study(path, changed)


def different_study(path: Path, changed: list[str]) -> StudyError:
    """Make the error for a run file that belongs to another study."""
    return StudyError(
        f"{path} holds the samples of a different study: {'; '.join(changed[:5])}. "
        "Undo that to resume, or choose another --out."
    )
