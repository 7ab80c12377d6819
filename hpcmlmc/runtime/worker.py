"""What a worker does with a task. It needs no set-up beforehand, so any executor will do."""

import hashlib
import math
import os
import pickle
import socket
import threading
import time
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcmlmc._types import Array, IntArray
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime import blocks
from hpcmlmc.runtime.context import WorkerContext
from hpcmlmc.runtime.guarded_model import GuardedModel
from hpcmlmc.runtime.journal import Attempts, CallNotes, Death, Journal
from hpcmlmc.runtime.process import cpu_seconds, limit_threads, peak_memory
from hpcmlmc.runtime.sampler import DeferredSolve, Rows, Sampler
from hpcmlmc.runtime.solver_errors import UnsolvedSample, describe
from hpcmlmc.runtime.solves.batch import SolveBatch
from hpcmlmc.runtime.solves.log import Keeping, OutOfCalls, SolveLog
from hpcmlmc.runtime.storage.summary_store import SummaryStore
from hpcmlmc.runtime.summary import LISTED_UNSOLVED, SET_UP, Summary
from hpcmlmc.runtime.target import Target
from hpcmlmc.stats.moments import Moments

_ALWAYS_SENT = 16_000  # bytes
_CACHED_SAMPLERS = 64


@dataclass(frozen=True)
class CachedPayload:
    """An object that workers keep. A large one travels only to a worker that lacks it."""

    digest: bytes
    data: bytes | None

    @classmethod
    def of(cls, thing: object) -> "CachedPayload":
        """Pickle an object."""
        import cloudpickle

        data = cloudpickle.dumps(thing)
        return cls(hashlib.blake2b(data, digest_size=16).digest(), data)

    @property
    def is_large(self) -> bool:
        """Whether it is worth leaving out of a task."""
        return len(self.data or b"") > _ALWAYS_SENT

    def light(self) -> "CachedPayload":
        """Return the payload without its data, unless that is small."""
        return CachedPayload(self.digest, None) if self.is_large else self


@dataclass(frozen=True)
class Task:
    """The blocks from `start` to `stop`, or the next solve of one `deferred` sample of the block at `start`."""

    context: CachedPayload
    sampler: CachedPayload  # with its target
    start: int
    stop: int
    seconds: float  # after which the worker hands back the blocks that it has not begun
    deferred: DeferredSolve | None = None
    shared: tuple[int, ...] = ()  # levels that a whole group of ranks must solve together
    known: tuple[SolveBatch, ...] = ()  # the kept solves that it may need
    keeping: Keeping = field(default_factory=Keeping)
    allowance: float = math.inf  # of calls of the model
    attempts: Attempts | None = None  # if an earlier try of it has ended a worker's process
    is_supervised: bool = False  # whether an MPI rank must do it in another process, which may die without the job
    fatal_link: Path | None = None  # which names the call during which a rank dies, if the ranks share this task

    def light(self) -> "Task":
        """Return the task without its large payloads."""
        return replace(self, context=self.context.light(), sampler=self.sampler.light())


@dataclass
class Reply:
    """What a worker sends back for a task."""

    reached: int  # the blocks before this index are done
    pieces: list[tuple[int, int, Summary, list[DeferredSolve]]] = field(default_factory=list)
    failure: UnsolvedSample | None = None
    solves: list[SolveBatch] = field(default_factory=list)  # the new ones that are to be kept
    calls: int = 0
    needed: int = 0  # the size of the call that its allowance did not cover, if there was one
    lacking: bool = False  # a payload, so nothing was done
    death: Death | None = None  # of the worker's process, so that the task must be done again
    worker: tuple[str, int] = ("", 0)
    busy: float = 0.0
    loading: float = 0.0  # the seconds that it took to load the model, if this task had to
    first_calls: dict[int, float] = field(default_factory=dict)  # the seconds of the worker's first, by level
    longest: float = 0.0  # the seconds of its longest block
    cpu: tuple[float, float] = (0.0, 0.0)  # of the worker's process, before and after
    memory: int = 0


class _Cache(threading.local):
    """A thread's unpickled payloads. Threads share none, since a model's own caches need not be thread-safe."""

    def __init__(self) -> None:
        self.contexts: dict[bytes, WorkerContext] = {}
        self.samplers: dict[bytes, tuple[Sampler, Target]] = {}


_cache = _Cache()


def _unpack(payload: CachedPayload, store: dict[bytes, Any], room: int) -> Any:
    if payload.digest not in store and payload.data is not None:
        while len(store) >= room:
            del store[next(iter(store))]
        store[payload.digest] = pickle.loads(payload.data)
        if isinstance(store[payload.digest], WorkerContext):
            limit_threads()
    return store.get(payload.digest)


def has_payloads(task: Task) -> bool:
    """Say whether this worker has all that a task needs."""
    pairs = (task.context, _cache.contexts), (task.sampler, _cache.samplers)
    return all(payload.data is not None or payload.digest in store for payload, store in pairs)


def summarise(sampler: Sampler, rows: Rows, solve: GuardedModel) -> Summary:
    """Reduce a block's rows to their summary."""
    values = rows.values[: sampler.summarised]
    replicas = np.zeros((2, sampler.replicates, len(values)))
    if sampler.replicates:
        member = rows.indices % sampler.replicates
        for column, row in enumerate(values):
            present = np.isfinite(row)
            origin = row[present][0] if present.any() else 0.0
            count = replicas[0, :, column] = np.bincount(member, present, sampler.replicates)
            total = np.bincount(member, np.where(present, row - origin, 0.0), sampler.replicates)
            replicas[1, :, column] = origin + total / np.maximum(count, 1)
    first = int(np.searchsorted(rows.indices, sampler.keep))
    kept = np.empty((first, 1 + len(rows.values)))
    kept[:, 0], kept[:, 1:] = rows.indices[:first], rows.values[:, :first].T
    failures = np.array(sorted(solve.unsolved.items())[:LISTED_UNSOLVED], dtype=float).reshape(-1, 2)
    return Summary(len(rows.indices), Moments.of(values), replicas, solve.work, kept, failures, rows.failing)


def _weights(sampler: Sampler, model: Model, indices: IntArray) -> Array | float:
    start = int(indices.min())  # a screened block solves few of its samples, and need not draw the others again
    weights = sampler.weights(model, start, int(indices.max()) + 1)
    return weights if isinstance(weights, float) else weights[indices - start]


def _work(task: Task, reply: Reply, log: SolveLog, group: Any) -> None:
    began, is_new = time.perf_counter(), task.context.digest not in _cache.contexts
    context: WorkerContext = _unpack(task.context, _cache.contexts, 1)
    sampler, target = _unpack(task.sampler, _cache.samplers, _CACHED_SAMPLERS)
    reply.loading = time.perf_counter() - began if is_new else 0.0
    model, deadline = context.model, time.perf_counter() + task.seconds

    def solve_block(start: int, stop: int) -> tuple[Summary, list[DeferredSolve]]:
        solve, is_finished = GuardedModel(context, target, sampler.level, log, group), False
        began, cold = time.perf_counter(), [n for n in range(sampler.level + 1) if not context.is_warm(n)]
        try:
            rows = sampler.resume(solve, task.deferred) if task.deferred else sampler.run(solve, start, stop)
            is_finished = True
        except UnsolvedSample:
            log.forget_errors()
            raise
        finally:
            log.end_block(partial(_weights, sampler, model), is_finished=is_finished)
        reply.longest = max(reply.longest, time.perf_counter() - began)
        reply.first_calls |= {n: float(solve.work[SET_UP, n]) for n in cold if context.is_warm(n)}
        return summarise(sampler, rows, solve), rows.deferred

    if task.deferred:
        reply.pieces.append((task.start, task.stop, *solve_block(task.deferred.index, task.deferred.index + 1)))
        return
    seconds, dimension = sampler.cost(model), model.dimension(sampler.level)
    done = SummaryStore(sampler.has_large_batches(model))
    try:
        while (start := reply.reached) < task.stop:
            stop = start + blocks.block(start, seconds, dimension, done.large_batches)
            done.add_block(start, stop, *solve_block(start, stop))
            reply.reached = stop
            if group is None and time.perf_counter() > deadline:
                break
    finally:
        reply.pieces += [(start, start + node.samples, node, []) for start, node in done.nodes.items()]
        reply.pieces += [(start, b.stop, b.settled, list(b.deferred.values())) for start, b in done.open.items()]


def perform(task: Task, group: Any = None, journal: CallNotes | None = None) -> Reply:
    """Do a task. Whatever goes wrong comes back as a value, along with the blocks and solves that came before it."""
    began, cpu = time.perf_counter(), cpu_seconds()
    reply = Reply(task.start, worker=(socket.gethostname(), os.getpid()), lacking=not has_payloads(task))
    log = SolveLog(task.known, task.keeping, task.allowance, Journal(task.attempts, journal))
    try:
        try:
            if not reply.lacking:
                _work(task, reply, log, group)
        finally:
            reply.solves, reply.calls = log.batches(), log.calls
    except OutOfCalls as shortage:
        reply.needed = shortage.needed
    except UnsolvedSample as failure:
        reply.failure = failure
    except Exception as error:
        index = task.deferred.index if task.deferred else reply.reached
        reply.failure = UnsolvedSample(index, -1, *describe(error))
    reply.busy, reply.cpu, reply.memory = time.perf_counter() - began, (cpu, cpu_seconds()), peak_memory()
    return reply


def perform_all(tasks: list[Task]) -> list[Reply]:
    """Do some tasks in turn."""
    return [perform(task) for task in tasks]
