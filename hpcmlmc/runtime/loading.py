"""Reading a run file, which may be in use."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hpcmlmc.runtime.lock import Lock
from hpcmlmc.runtime.record import Record
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.runfile import RunFile


def read_record(path: str | os.PathLike[str]) -> Record:
    file = RunFile(Path(path))
    record, warnings = file.read()
    result = replace(record.result, warnings=(*record.result.warnings, *warnings))
    with suppress(OSError):
        if result.state == "running" and Lock(file.path).holder(patient=False) is None:
            ended = "The job that wrote this file has ended without finishing. The same command resumes it."
            result = replace(result, state="stopped", warnings=(*result.warnings, ended))
    record.result = result
    return record


def load(path: str | os.PathLike[str]) -> Result:
    """The result in a run file, finished or not. It needs neither MPI nor the model's code."""
    return read_record(path).result
