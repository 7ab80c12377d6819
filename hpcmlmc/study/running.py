"""Ties a study to a pool and a run file."""

import math
import os
import platform
import shlex
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

from hpcmlmc._errors import StudyError
from hpcmlmc._toml import toml_value
from hpcmlmc._version import __version__
from hpcmlmc.methods.form.method import with_parts
from hpcmlmc.methods.normal_source import from_name
from hpcmlmc.methods.options import Method, Problem
from hpcmlmc.methods.quantities import Mean, Probability, StandardDeviation, Variance
from hpcmlmc.runtime.controller import Controller, Observer, Silent
from hpcmlmc.runtime.executors.launch import with_pool
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Runner
from hpcmlmc.runtime.stopping import Stopper
from hpcmlmc.runtime.storage.checkpoints import open_checkpoints
from hpcmlmc.runtime.storage.record import Record
from hpcmlmc.runtime.usage import Usage
from hpcmlmc.runtime.worker import Setting
from hpcmlmc.study.knockdown import with_knockdown
from hpcmlmc.study.outdated import KEEPS_INFINITIES, drop_outdated
from hpcmlmc.study.study import Study

PathLike = str | os.PathLike[str]

_LIBRARIES = ("numpy", "scipy", "numba", "h5py", "mpi4py", "petsc4py", "slepc4py")
_FREE_TO_CHANGE = ("max_level", "time_limit", "scratch", "failed_folder", "url", "timeout", "retries")
"""Keys of a model that no sample depends on."""


@dataclass(frozen=True)
class Sitting:
    """How one start of a run differs from another. None of it changes the answer."""

    out: Path | None = None
    walltime: float = math.inf
    interval: float = 30.0
    elapsed: float = 0.0  # seconds since the start, before the run began
    before: float = 0.0  # seconds of the wall time that other runs have used
    cpu_before: float = field(default_factory=time.process_time)
    observer: Observer = field(default_factory=Silent)


@cache
def versions() -> dict[str, str]:
    found = {"hpcmlmc": __version__, "python": platform.python_version(), "machine": platform.machine()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def new_record(study: Study) -> Record:
    resolved = study.to_dict()
    model = {key: value for key, value in resolved["model"].items() if key not in _FREE_TO_CHANGE}
    sources = study._tables.model.sources()
    return Record(
        resolved,
        {"seed": resolved["seed"], "model": model, "quantity": resolved["quantity"], "sources": sources},
        dict(versions()),
    )


def setting_of(study: Study) -> Setting:
    quantity = study._tables.quantity
    counted_as = -quantity.sign * math.inf if isinstance(quantity, Probability) else math.nan
    needs_finite = isinstance(quantity, Mean | Variance | StandardDeviation)
    return Setting(study._model, study._tables.failures, counted_as, study._output, needs_finite)


def _repeat_command(study: Study, out: Path | None, address: str, level: int) -> str:
    words = ["hpcmlmc", "solve", str(study._path or "STUDY.toml")]
    words += [word for key, value in study._overrides.items() for word in ("--set", f"{key}={toml_value(value)}")]
    words += ["--sample", address, "--level", str(level)]
    if from_name(0, address.partition(":")[0]) is None:
        words += ["--run", str(out or "RUN.h5")]
    return shlex.join(words)


def _check_policy(record: Record, earlier: Mapping[str, Any], out: Path | None) -> None:
    before, now = (study.get("failures", {}).get("policy") for study in (earlier, record.study))
    if before != now and any(piece.failed for ledger in record.ledgers.values() for piece in ledger.pieces()):
        raise StudyError(
            f'{out} holds failed samples under failures.policy = "{before}", which is now "{now}". Use another --out.'
        )


def conduct(study: Study, pool: Pool, sitting: Sitting, method: Callable[[Controller], Result] | None = None) -> Result:
    """Run the study's method, or another `method` on its model, in the controlling process."""
    tables = study._tables
    usage, stopper = (
        Usage(pool, sitting.elapsed, sitting.cpu_before),
        Stopper(sitting.walltime, sitting.before + sitting.elapsed),
    )
    labels = Result(
        quantity=tables.quantity.describe(tables.quantity.output or tables.model.output_name, study._unit),
        method=tables.method.type,
        solver=study._solver,
    )
    with open_checkpoints(sitting.out, new_record(study)) as checkpoints:
        record = checkpoints.record
        _check_policy(record, checkpoints.earlier_study, sitting.out)
        drop_outdated(record, checkpoints.earlier_study)
        name = tables.quantity.output or tables.model.output_name
        record.exhibits["output"] = {"name": name, "unit": study._unit, KEEPS_INFINITIES: True}
        if done := sum(piece.samples for ledger in record.ledgers.values() for piece in ledger.pieces()):
            sitting.observer.note(f"Resuming from {sitting.out}, which holds {done:,} samples.")
        controller = Controller(
            pool, setting_of(study), checkpoints, usage, stopper, sitting.observer, labels,
            lambda address, level: _repeat_command(study, sitting.out, address, level), sitting.interval,
        )  # fmt: skip
        return controller.run(method or partial(_answer, tables.method, tables.problem))


def _answer(method: Method, problem: Problem, runner: Runner) -> Result:
    """The method's result, with what some models add to that of any method."""
    return with_parts(with_knockdown(method, problem, runner), problem, runner)


def run(
    study: Study | PathLike | Mapping[str, Any], out: PathLike | None = None, executor: Executor | None = None
) -> Result:
    """Run a study, given as a `Study`, the path of a study file, or a dict of its tables.

    With `out`, progress is saved there, and the same call resumes. Work goes to `executor` if there is one, else to
    the other ranks under an MPI launcher, where every rank must make this call, else to this machine's cores.

    Bad input raises `ValueError`, and a failed run `RuntimeError`. A run that stops short returns its result so far,
    with `converged` false.
    """

    def work(pool: Pool) -> Result:
        sitting = Sitting(Path(out) if out is not None else None)
        return conduct(as_study(study), pool, sitting)

    return with_pool(work, executor)


def as_study(study: Study | PathLike | Mapping[str, Any]) -> Study:
    if isinstance(study, Study):
        return study
    return Study(**study) if isinstance(study, Mapping) else Study.from_file(study)
