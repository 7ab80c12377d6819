"""A worker's process under a supervisor, which reports its death as a reply and starts another in its place.

Whatever ends the supervisor too, such as a dead node or a killed job, is therefore never laid to a sample.
"""

import os
import resource
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection

from hpcmlmc._launcher import launcher_variables
from hpcmlmc.runtime.journal import JournalFiles
from hpcmlmc.runtime.process import thread_settings
from hpcmlmc.runtime.stopping import leave_signals_to_controller
from hpcmlmc.runtime.worker import Reply, Task, perform

_CONTROLLERS_SIGNALS = (signal.SIGUSR1, signal.SIGINT)
_WATCH_SECONDS = 0.5  # between two looks at whether the other process is alive
_EXIT_SECONDS = 10.0  # a judgement: the time that an idle process gets to end by itself
# Unlike `multiprocessing`, this does not import the caller's script, which so needs no `if __name__` guard.
_PROGRAM = (
    f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(*map(int, sys.argv[1].split()))"
)


def serve(supervisor: int, is_replacement: int, channel: int, *journal: int) -> None:
    """Do tasks in the supervised process, until the supervisor hangs up or dies."""
    del sys.argv[1:]
    leave_signals_to_controller()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _CONTROLLERS_SIGNALS)
    for descriptor in (channel, *journal):
        os.set_inheritable(descriptor, False)
    if is_replacement:  # one core file is enough
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    connection, files = Connection(channel), JournalFiles(*journal)
    files.catch_faults()

    def outlive_nobody() -> None:
        while os.getppid() == supervisor:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=outlive_nobody, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        while True:
            connection.send(perform(connection.recv(), journal=files))


class _Process:
    """One supervised process, with the connection to it and its journal."""

    def __init__(self, *, is_replacement: bool) -> None:
        self.files, (ours, theirs) = JournalFiles(), socket.socketpair()
        self.connection, shared = Connection(ours.detach()), (theirs.fileno(), *self.files.descriptors)
        hidden, numbers = set(launcher_variables()), " ".join(map(str, (os.getpid(), int(is_replacement), *shared)))
        # The process inherits this mask, so that a signal to the whole group cannot end it while it starts.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _CONTROLLERS_SIGNALS)
        try:
            self.popen = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, numbers, *map(str, sys.path)],
                stdin=subprocess.DEVNULL,
                stdout=2,  # what a model prints must not mix with the result
                pass_fds=shared,
                env={name: value for name, value in os.environ.items() if name not in hidden} | thread_settings(),
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            theirs.close()

    def ask(self, task: Task) -> Reply | None:
        """Return the reply to a task, or None if the process dies first."""
        self.files.clear()
        with suppress(EOFError, OSError):
            self.connection.send(task)
            while not self.connection.poll(_WATCH_SECONDS):
                if self.popen.poll() is not None:  # a child of the model's may hold the connection open
                    return None
            reply: Reply = self.connection.recv()
            return reply
        return None

    def end(self) -> int:
        """Hang up, wait for the process, and return its status."""
        self.connection.close()
        try:
            return self.popen.wait(_EXIT_SECONDS)
        except subprocess.TimeoutExpired:
            self.popen.kill()
            return self.popen.wait()


class WorkerSupervisor:
    """Does tasks in a process of its own, which starts with the first of them. One thread at a time may use it."""

    def __init__(self) -> None:
        self._process: _Process | None = None
        self._has_started = self._is_killed = False

    def perform(self, task: Task) -> Reply:
        """Do a task. If that ends the process, the reply says how, and the next task starts a new one."""
        if self._process and self._process.popen.poll() is not None:
            self.close()
        process = self._process = self._process or _Process(is_replacement=self._has_started)
        self._has_started = True
        if self._is_killed:  # by another thread, while the process was being started
            process.popen.kill()
        if reply := process.ask(task):
            return reply
        death = process.files.death(process.end())
        self.close()
        return Reply(task.start, death=death)

    def kill(self) -> None:
        """End the task in progress and any later one. Any thread may call this."""
        self._is_killed = True
        if process := self._process:
            process.popen.kill()

    def close(self) -> None:
        """End the process, which must be idle or dead."""
        if process := self._process:
            self._process = None
            process.end()
            process.files.close()
