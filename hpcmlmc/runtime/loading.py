"""Reading a run file, which may be in use."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hpcmlmc.runtime.lock import Lock
from hpcmlmc.runtime.record import Record
from hpcmlmc.runtime.result import Result, State
from hpcmlmc.runtime.runfile import RunFile

_WORST_FIRST: tuple[State, ...] = ("failed", "running", "stopped", "short", "converged")


def read_record(path: str | os.PathLike[str]) -> Record:
    file = RunFile(Path(path))
    record, warnings = file.read()
    if "sweep" in record.exhibits:
        record.result = _whole_sweep(record, Path(path))
    result = replace(record.result, warnings=(*record.result.warnings, *warnings))
    with suppress(OSError):
        if result.state == "running" and Lock(file.path).holder(patient=False) is None:
            ended = "The job that wrote this file has ended without finishing. The same command resumes it."
            result = replace(result, state="stopped", warnings=(*result.warnings, ended))
    record.result = result
    return record


def _points(record: Record, path: Path) -> list[Record | None]:
    """The runs of the sweep in `path`. One that has not begun is None."""
    files = [path.parent / point["file"] for point in record.exhibits["sweep"]["points"]]
    return [read_record(file) if file.exists() else None for file in files]


def _whole_sweep(record: Record, path: Path) -> Result:
    key, points = record.exhibits["sweep"]["key"], record.exhibits["sweep"]["points"]
    results = [run.result if run else Result(state="stopped") for run in _points(record, path)]
    both = list(zip(points, results, strict=True))
    return Result(
        state=min((result.state for result in results), key=_WORST_FIRST.index),
        warnings=tuple(f"At {point['given']}: {warning}" for point, result in both for warning in result.warnings),
        failed_samples=sum(result.failed_samples for result in results),
        progress=sum(result.progress for result in results),
        quantity=results[0].quantity if len({result.quantity for result in results} - {""}) == 1 else "",
        method=results[0].method,
        solver=results[0].solver,
        cpu_seconds=sum(result.cpu_seconds for result in results),
        wall_seconds=sum(result.wall_seconds for result in results),
        details={"sweep": key, "runs": [point | result.to_dict() for point, result in both]},
    )


def load(path: str | os.PathLike[str]) -> Result:
    """The result in a run file, finished or not. It needs neither MPI nor the model's code."""
    return read_record(path).result
