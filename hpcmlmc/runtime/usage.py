"""What one segment of a run, from a start to a stop, has used of the machine."""

import os
import socket
import time
from datetime import UTC, datetime
from typing import Any

from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.worker import Reply
from hpcmlmc.runtime.worker_times import WorkerTimes


class Usage:
    """Adds up a segment's times, tasks and memory from the workers' replies."""

    def __init__(self, pool: Pool, elapsed: float = 0.0, cpu_before: float = 0.0) -> None:
        """Start counting. `elapsed` seconds have passed already, and `cpu_before` belong to something else."""
        self._pool, self._cpu_before = pool, cpu_before
        self._began = pool.now() - elapsed
        self._started = datetime.now(UTC).isoformat(timespec="seconds")
        self._cpu: dict[tuple[str, int], tuple[float, float]] = {}
        self._self = socket.gethostname(), os.getpid()
        self.busy = self.checkpoint_seconds = 0.0
        self.occupied = 0.0  # the seconds for which workers have had a task, counted as they pass
        self.tasks = self.rounds = self.memory = 0
        self.deaths = 0  # of workers' processes
        self.times = WorkerTimes()
        self.timeline: list[tuple[float, float]] = [(0.0, 0.0)]  # (wall seconds, occupied)

    def record(self, reply: Reply) -> None:
        """Count a finished task."""
        self.busy += reply.busy
        self.tasks += 1
        self.deaths += reply.death is not None
        self.times.record(self.rounds, reply)
        self.memory = max(self.memory, reply.memory)
        if reply.worker != self._self:
            since = self._pool.cpu_counted.get(reply.worker, 0.0) if self._pool.owns_workers else reply.cpu[0]
            first, last = self._cpu.get(reply.worker, (since, 0.0))
            self._pool.cpu_counted[reply.worker] = reply.cpu[1]
            self._cpu[reply.worker] = first, max(last, reply.cpu[1])

    def mark(self) -> None:
        """Add a point to the timeline, which thins itself to about a hundred."""
        if self.wall_seconds - self.timeline[-1][0] > max(0.25, self.wall_seconds / 100):
            self.timeline.append((self.wall_seconds, self.occupied))
            if len(self.timeline) > 200:
                self.timeline = self.timeline[::2]

    @property
    def wall_seconds(self) -> float:
        """The time since the segment began."""
        return self._pool.now() - self._began

    @property
    def cpu_seconds(self) -> float:
        """The CPU time of the controller and the workers together."""
        return time.process_time() - self._cpu_before + sum(last - first for first, last in self._cpu.values())

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as the run file holds them."""
        return {
            "started": self._started,
            "runtime": self._pool.kind,
            "workers": self._pool.workers,
            "wall_seconds": self.wall_seconds,
            "cpu_seconds": self.cpu_seconds,
            "busy_seconds": self.busy,
            "checkpoint_seconds": self.checkpoint_seconds,
            "tasks": self.tasks,
            "rounds": self.rounds,
            "worker_deaths": self.deaths,
            "worker_memory": self.memory,
            "timeline": [*self.timeline, (self.wall_seconds, self.occupied)],
        }
