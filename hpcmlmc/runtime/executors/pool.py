"""The workers, as the scheduler sees them: a `concurrent.futures` executor, its size, and a clock."""

import os
import queue
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any

from hpcmlmc.runtime.process import local_cores
from hpcmlmc.runtime.worker import Reply, Task, perform_all


class Pool:
    """Takes a list of tasks for each of its `slots`. A slot is a worker, or a group of `width` ranks."""

    kind = "executor"
    owns_workers = False  # whether all the CPU time of their processes belongs to this run

    def __init__(self, executor: Executor, slots: int | None = None, width: int = 1, memory: float = 0.0) -> None:
        self.executor = executor
        self.slots = slots or _size(executor)
        self.width = width
        self.memory = memory  # bytes that a worker may use; zero if unknown
        self.may_work_ahead = False  # whether its idle workers should solve samples that may never be asked for
        self.patience = 0.0  # the seconds for which tasks that are left in flight at the end are worth waiting for
        self.function: Callable[[list[Task]], list[Reply]] = perform_all
        self.cpu_counted: dict[tuple[str, int], float] = {}  # of each worker, by the runs that have used this pool
        self.pending: dict[Future[list[Reply]], Any] = {}
        self._done: queue.SimpleQueue[Future[list[Reply]]] = queue.SimpleQueue()

    @property
    def workers(self) -> int:
        """The number of processes that solve."""
        return self.slots * self.width

    def now(self) -> float:
        """Return the time in seconds. A simulated pool has a clock of its own."""
        return time.monotonic()

    def submit(self, tasks: list[Task], tag: Any) -> None:
        """Start one slot's tasks. `collect` gives the tag back with their replies."""
        future = self.executor.submit(self.function, tasks)
        self.pending[future] = tag
        future.add_done_callback(self._done.put)

    def collect(self, timeout: float) -> tuple[Any, list[Reply]] | None:
        """Wait for the next submission to finish, and return its tag and replies. A broken executor raises."""
        try:
            future = self._done.get(timeout=timeout)
        except queue.Empty:
            return None
        replies = future.result()
        return self.pending.pop(future), replies

    def drain(self, seconds: float) -> bool:
        """Discard the tasks in flight as they end, and say whether all have ended in time."""
        deadline = self.now() + seconds
        with suppress(Exception):  # the executor is broken
            while self.pending and self.now() < deadline:
                self.collect(0.1)
        return not self.pending


def _size(executor: Any) -> int:
    """The interface has no way to ask, so look where the usual executors keep it."""
    for name in ("num_workers", "_max_workers"):
        if isinstance(size := getattr(executor, name, None), int) and size > 0:
            return size
    return int(os.environ.get("SLURM_NTASKS", 0)) or 4 * local_cores()
