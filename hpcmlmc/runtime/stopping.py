"""When a run must stop early: at a deadline, or on a signal. The module is cheap to import."""

import math
import os
import re
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from hpcmlmc._errors import StudyError

_SIGNALS = (signal.SIGUSR1, signal.SIGINT, signal.SIGTERM)
_received: list[str] = []


class Stopped(Exception):
    """Unwinds the method, which has no stopping code of its own."""


def _note(number: int, _: object) -> None:
    _received.append(signal.Signals(number).name.removeprefix("SIG"))


def is_terminated() -> bool:
    """Say whether this process has been sent TERM, which a launcher also sends to the others when a rank dies."""
    return "TERM" in _received


def catch_signals() -> None:
    """From now on, a signal asks the run to stop, and does not end the process."""
    for number in _SIGNALS:
        signal.signal(number, _note)


@contextmanager
def catching_signals() -> Iterator[None]:
    """Have signals ask the run to stop while this context lasts."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in _SIGNALS}
    catch_signals()
    try:
        yield
    finally:
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, handler if handler is not None else signal.SIG_DFL)


def leave_signals_to_controller() -> None:
    """Make a worker ignore the signals that launchers and terminals send to every process."""
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # which the solvers that it starts inherit
    signal.signal(signal.SIGINT, lambda *_: None)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def parse_time(text: str) -> float:
    """Read seconds from "90s", "45m", "1h30m" or "2d", or from Slurm's forms, where a bare number is minutes."""
    clean = text.strip().lower()
    number = r"(\d+(?:\.\d+)?)"
    seconds = 0.0
    if match := re.fullmatch(rf"(?:{number} ?d ?)?(?:{number} ?h ?)?(?:{number} ?m(?:in)? ?)?(?:{number} ?s)?", clean):
        seconds = sum(float(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))
    elif match := re.fullmatch(rf"(?:(\d+)-)?{number}(?::(\d+))?(?::(\d+))?", clean):
        parts = [float(part) for part in match.groups()[1:] if part]
        units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
        seconds = 86400 * float(match[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))
    if seconds <= 0:
        raise StudyError(f"{text!r} is not a length of time. Write it like 90s, 45m, 1h30m or 4:00:00.")
    return seconds


def slurm_time_left() -> float:
    """Return the seconds until Slurm ends this job, or infinity if there is no job or no way to tell."""
    if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdigit() and int(end) > 0:
        return int(end) - time.time()
    if (job := os.environ.get("SLURM_JOB_ID")) and shutil.which("squeue"):
        try:
            asked = ["squeue", "--noheader", "--jobs", job, "--format", "%A %L"]
            lines = subprocess.run(asked, capture_output=True, text=True, timeout=10, check=True).stdout.splitlines()
            # The last task of an array has the array's own id, which lists all of its tasks.
            return next(parse_time(line.split()[1]) for line in lines if line.split()[0] == job)
        except (OSError, subprocess.SubprocessError, StudyError, StopIteration, IndexError):
            pass
    return math.inf


class Stopper:
    """Says when to stop. A deadline is brought forward by the time that saving and ending the job may take."""

    def __init__(self, walltime: float = math.inf, elapsed: float = 0.0) -> None:
        job = slurm_time_left()
        ends = {"the wall time is nearly up": walltime - elapsed - self.margin(walltime)}
        ends["the Slurm job is nearly at its end"] = job - max(self.margin(job), min(10.0, job / 2))
        self._why = min(ends, key=ends.__getitem__)
        self.deadline = time.monotonic() + ends[self._why]

    @staticmethod
    def margin(seconds: float) -> float:
        """Return the seconds to leave for saving: 2% of the time, but from 3 s to a minute where that fits."""
        return min(max(0.02 * seconds, min(3.0, seconds / 4)), 60.0)

    def reason(self) -> str | None:
        """Say why the run must stop now, if it must."""
        if _received:
            return f"it received the signal {_received[0]}"
        return self._why if time.monotonic() >= self.deadline else None
