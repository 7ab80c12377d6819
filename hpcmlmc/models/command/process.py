"""This module runs a solver, and sees to it that none of its processes outlives it."""

import signal
import subprocess
import sys
import threading
import uuid
import weakref
from contextlib import suppress
from pathlib import Path

from hpcmlmc._errors import SolveError, Unavailable
from hpcmlmc.models.command import guard
from hpcmlmc.models.command.environment import solver_environment


def _dismiss(watcher: "subprocess.Popen[bytes]") -> None:
    assert watcher.stdin
    watcher.stdin.close()


class Supervisor:
    """A supervisor runs one worker's commands, with a watcher that ends them if the worker dies."""

    def __init__(self, environment: dict[str, str]) -> None:
        self._token = uuid.uuid4().hex
        self._environment = solver_environment(environment) | {guard.MARK: self._token}
        unmarked = {name: value for name, value in solver_environment({}).items() if name != guard.MARK}
        self._watcher = subprocess.Popen(
            [sys.executable, "-I", "-S", guard.__file__, self._token], bufsize=0, env=unmarked, start_new_session=True,
            stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
        )  # fmt: skip
        self._watcher.wait()
        weakref.finalize(self, _dismiss, self._watcher)

    def _tell(self, line: str) -> None:
        assert self._watcher.stdin
        with suppress(BrokenPipeError):
            self._watcher.stdin.write(f"{line}\n".encode())

    def run(self, arguments: list[str], folder: Path, streams: tuple[Path, Path, Path], seconds: float | None) -> None:
        """Run a command, and raise unless it ends with status 0 in time. `streams` are stdin, stdout and stderr."""
        name, expired = Path(arguments[0]).name, threading.Event()
        if not streams[0].exists():
            raise Unavailable(f"its folder has no {streams[0].name}, which model.stdin names.")
        with streams[0].open("rb") as given, streams[1].open("wb") as out, streams[2].open("ab") as err:
            try:
                # Its own session keeps the signals of a launcher or a terminal away, and makes it one group to end.
                process = subprocess.Popen(
                    arguments, cwd=folder, env=self._environment, start_new_session=True,
                    stdin=given, stdout=out, stderr=err,
                )  # fmt: skip
            except OSError as error:
                raise Unavailable(f"{arguments[0]} cannot be started: {error.strerror}.") from None

        def expire() -> None:
            expired.set()
            guard.end_group(process.pid)

        timer = threading.Timer(seconds or 0.0, expire)
        try:
            self._tell(f"{process.pid} {bytes(folder).hex()}")
            if seconds is not None:
                timer.start()
            process.wait()
        finally:
            timer.cancel()
            guard.end_group(process.pid)
            if process.wait() != 0:
                guard.end_marked(self._token)
            self._tell("")
        if process.returncode == 0:
            return
        if expired.is_set():
            raise SolveError(f"{name} passed its time limit, and was ended.")
        if process.returncode < 0:
            raise SolveError(f"{name} was ended by a signal: {signal.strsignal(-process.returncode)}.")
        raise SolveError(f"{name} ended with status {process.returncode}.")
