"""Turns the samples that are missing into tasks, and keeps the workers busy with them."""

import heapq
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from hpcmlmc._errors import RunError
from hpcmlmc.runtime.context import WorkerContext
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.journal import Attempts, Death
from hpcmlmc.runtime.sampler import DeferredSolve, OutOfSolves, Sampler
from hpcmlmc.runtime.solve_budget import Allowances
from hpcmlmc.runtime.solver_errors import UnsolvedSample, allowance, too_many
from hpcmlmc.runtime.solves.table import SolveTable
from hpcmlmc.runtime.storage.record import StreamKey
from hpcmlmc.runtime.streams import Demand, StreamInRound
from hpcmlmc.runtime.usage import Usage
from hpcmlmc.runtime.worker import CachedPayload, Reply, Task

_SHORTEST_TASK, _LONGEST_TASK = 0.01, 0.5  # seconds up to which blocks are grouped
_TASKS_A_SECOND = 2000  # that the controller is asked to handle at most
_TICK = 0.1


class StreamError(Exception):
    """A sample of this stream has ended the run."""

    def __init__(self, sampler: Sampler, failure: UnsolvedSample) -> None:
        self.sampler, self.failure = sampler, failure


class Scheduler:
    """Hands out a round's tasks, the long ones first, so that the workers finish together.

    Only which worker does what, and when, depends on the clock. No result does.
    """

    def __init__(
        self, pool: Pool, context: WorkerContext, solves: SolveTable, usage: Usage, is_shared: Callable[[int], bool]
    ) -> None:
        self._pool, self._context, self._solves, self._usage, self._is_shared = pool, context, solves, usage, is_shared
        self._payload = CachedPayload.of(context)
        self._streams: dict[StreamKey, StreamInRound] = {}
        self._allowances = Allowances(math.inf, pool.slots)
        self._starved: list[tuple[StreamInRound, Task, int]] = []  # out of calls, with the number that each needs next
        self._round: list[StreamInRound] = []
        self._single: list[tuple[float, int, StreamInRound, Task]] = []  # a heap of the tasks that are ready-made
        self._order = itertools.count()
        self._total = self._left = 0.0
        self.supervises = False  # whether MPI ranks solve in processes that may die, as local workers always do

    @property
    def share_done(self) -> float:
        """The share of this round that is done, by declared cost."""
        return 1 - self._left / self._total if self._total else 1.0

    def _stream(self, sampler: Sampler, demand: Demand) -> StreamInRound:
        if demand.key not in self._streams:
            model = self._context.model
            self._streams[demand.key] = StreamInRound(
                sampler,
                demand,
                CachedPayload.of((sampler, demand.target)),
                sampler.cost(model),
                model.dimension(sampler.level),
                shared=tuple(filter(self._is_shared, sampler.block_levels(model))),
                longest=model.cost(sampler.level),
                unsolved=sum(piece.unsolved for piece in demand.store.pieces()),
            )
        return self._streams[demand.key]

    def _begin(self, demands: Mapping[Sampler, Demand], calls: float) -> None:
        self._streams = {demand.key: self._stream(sampler, demand) for sampler, demand in demands.items()}
        self._round = sorted(self._streams.values(), key=lambda stream: -max(stream.longest, stream.seconds))
        self._allowances, self._starved, self._single = Allowances(calls, self._pool.slots), [], []
        for demand in {demand.key: demand for demand in demands.values()}.values():
            stream = self._streams[demand.key]
            stream.begin(demand, self._solves, self._context.model)
            for start, block in demand.store.open.items():
                if start < demand.count:
                    self._queue_deferred(stream, start, list(block.deferred.values()))
        self._total = self._left = sum(stream.unsent * stream.seconds for stream in self._round)

    def run(self, demands: Mapping[Sampler, Demand], calls: float, tick: Callable[[], None]) -> None:
        """Fill the stores up to the wanted counts, or raise `OutOfSolves` if that takes more than so many calls.

        `tick` is called several times a second, and may raise.
        """
        self._begin(demands, calls)
        due = self._pool.now()
        while True:
            if self._pool.now() >= due:
                tick()
                due = self._pool.now() + _TICK
            try:
                self._submit()
                if not self._pool.pending:
                    break
                occupied, began = len(self._pool.pending) * self._pool.width, self._pool.now()
                finished = self._pool.collect(_TICK)
                self._usage.occupied += occupied * (self._pool.now() - began)
            except Exception as error:
                tick()  # the signal that asks for a stop may have ended a worker that was still starting
                raise _crash(error, [item for bundle in self._pool.pending.values() for item in bundle]) from None
            if finished:
                self._record(*finished)
        if self._allowances.is_exhausted:
            raise OutOfSolves

    def _submit(self) -> None:
        """Give work to the idle slots, as far as the budget allows."""
        pool, allowances = self._pool, self._allowances
        if self._starved and not (pool.pending or self._next_has_allowance() or allowances.is_exhausted):
            shares = allowances.regrant([needed for _, _, needed in self._starved])
            for (stream, task, _), share in zip(self._starved, shares, strict=True):
                self._queue(stream, replace(task, allowance=share), math.inf)
            self._starved = []
        while len(pool.pending) < pool.slots and not allowances.is_exhausted:
            must_wait = allowances.free < 1 and pool.pending and not self._next_has_allowance()
            if must_wait or not (bundle := self._bundle()):
                return
            bundle = [(stream, self._equipped(stream, task)) for stream, task in bundle]
            pool.submit([task for _, task in bundle], bundle)

    def _next_has_allowance(self) -> bool:
        """Say whether a task waits that holds a share of the budget already. Those go before all others."""
        return bool(self._single) and self._single[0][3].allowance < math.inf

    def _equipped(self, stream: StreamInRound, task: Task) -> Task:
        """Add the kept solves that a task may need, and its allowance of calls."""
        calls, keeping = task.allowance, stream.demand.keeping
        if calls == math.inf and self._allowances.free < math.inf:
            expected = stream.sampler.expected_solves(self._context.model, task.start, task.stop)
            calls = self._allowances.grant(1 if task.deferred else sum(expected.values()))
        if keeping.shares and not self._solves.can_share:
            keeping = replace(keeping, shares=False)
        return replace(task, known=stream.known(task), keeping=keeping, allowance=calls, is_supervised=self.supervises)

    def _queue(self, stream: StreamInRound, task: Task, seconds: float) -> None:
        heapq.heappush(self._single, (-seconds, next(self._order), stream, task))

    def _queue_deferred(self, stream: StreamInRound, start: int, samples: list[DeferredSolve]) -> None:
        for sample in samples:
            shared = (sample.level,) if self._is_shared(sample.level) else ()
            task = Task(self._payload, stream.payload, start, start, 0.0, sample, shared)
            self._queue(stream, task.light(), self._context.model.cost(sample.level))

    def _next_is_shared(self) -> bool | None:
        if self._single:
            return bool(self._single[0][3].shared)
        return next((bool(stream.shared) for stream in self._round if stream.gaps), None)

    def _bundle(self) -> list[tuple[StreamInRound, Task]]:
        """Take a task for each rank of a slot, or one that they share."""
        if self._next_is_shared():
            return [self._take()]
        bundle: list[tuple[StreamInRound, Task]] = []
        while len(bundle) < self._pool.width and self._next_is_shared() is False:
            bundle.append(self._take())
        return bundle

    def _take(self) -> tuple[StreamInRound, Task]:
        if self._single:
            return heapq.heappop(self._single)[2:]
        stream = next(stream for stream in self._round if stream.gaps)
        left = sum(other.unsent * (other.pace or other.seconds) for other in self._round)
        shortest = max(self._pool.slots / _TASKS_A_SECOND, _SHORTEST_TASK)
        seconds = max(min(left / (3 * self._pool.workers), _LONGEST_TASK), shortest)
        start, end = stream.gaps.popleft()
        count = (
            min(seconds / stream.pace, max(stream.unsent / self._pool.workers, shortest / stream.pace))
            if stream.pace
            else 0
        )
        stop = min(start + int(count), end)
        stop = max(stop - stop % stream.block(stop), start + stream.block(start))
        if stop < end:
            stream.gaps.appendleft((stop, end))
        stream.unsent -= stop - start
        return stream, Task(self._payload, stream.payload, start, stop, 2 * seconds, None, stream.shared).light()

    def _record(self, bundle: list[tuple[StreamInRound, Task]], replies: list[Reply]) -> None:
        for reply in replies:
            self._usage.record(reply)
        failures = []
        for (stream, task), reply in zip(bundle, replies, strict=False):  # a group's other ranks reply the same
            if reply.lacking or reply.death:
                if failure := self._try_again(stream, task, reply.death):
                    failures.append(StreamError(stream.sampler, failure))
                continue
            self._allowances.settle(task.allowance, reply.calls, reply.needed)
            self._keep(stream, reply)
            self._enter(stream, task, reply)
            if failure := reply.failure or self._too_many_skipped(stream, reply):
                failures.append(StreamError(stream.sampler, failure))
        if failures:
            raise failures[0]

    def _try_again(self, stream: StreamInRound, task: Task, death: Death | None) -> UnsolvedSample | None:
        """Queue a task whose worker lacked a payload or has died, unless it only ever kills its workers."""
        if death:
            attempts = (task.attempts or Attempts()).after(death)
            if attempts.are_hopeless:
                return UnsolvedSample(
                    task.deferred.index if task.deferred else task.start, -1, death.reason, death.trace
                )
            task = replace(task, attempts=attempts, seconds=math.inf)  # so that it comes to the fatal call again
        self._queue(stream, replace(task, context=self._payload, sampler=stream.payload), math.inf)
        return None

    def _keep(self, stream: StreamInRound, reply: Reply) -> None:
        for batch in reply.solves:
            if batch.is_lasting or stream.demand.keeping.shares:
                self._solves.add(stream.demand.origin, batch)
            if reply.needed:  # the block that ran out is run again, and must find the solves that it has made
                stream.kept.add(batch)

    def _enter(self, stream: StreamInRound, task: Task, reply: Reply) -> None:
        for start, stop, summary, deferred in reply.pieces:
            if task.deferred:
                stream.store.add_late(start, task.deferred.index, summary, deferred)
            else:
                stream.store.add_block(start, stop, summary, deferred)
            self._queue_deferred(stream, start, deferred)
            stream.unsolved += summary.unsolved
        if done := reply.reached - task.start:
            pace = max(reply.busy, 1e-6) / done
            stream.pace = pace if stream.pace is None or pace < stream.pace / 2 else (stream.pace + pace) / 2
            self._left -= done * stream.seconds
        rest = reply.reached
        if reply.needed:
            rest += 0 if task.deferred else stream.block(rest)
            self._starved.append((stream, replace(task, start=reply.reached, stop=rest, attempts=None), reply.needed))
        if rest < task.stop:
            stream.gaps.appendleft((rest, task.stop))
            stream.unsent += task.stop - rest

    def _too_many_skipped(self, stream: StreamInRound, reply: Reply) -> UnsolvedSample | None:
        """Ends at once a round in which far too many fail. The share itself is checked on the finished run."""
        share = self._context.failures.max_share
        if (
            share is None
            or stream.sampler.is_pilot
            or stream.unsolved <= 2 * allowance(share, stream.demand.count) + 10
        ):
            return None
        listed = next((summary.first_unsolved for _, _, summary, _ in reply.pieces if summary.unsolved), None)
        return None if listed is None else too_many(listed, stream.unsolved, stream.demand.count, share)


def _crash(error: Exception, in_flight: list[tuple[StreamInRound, Task]]) -> RunError:
    places = [
        f"{stream.sampler.stream}:{task.deferred.index if task.deferred else task.start}"
        + (f" to {task.stop - 1}" if task.stop > task.start + 1 else "")
        for stream, task in in_flight[:4]
    ]
    cause = " ".join(str(error).split())
    return RunError(f"A worker crashed, or could not be reached. Samples in flight: {', '.join(places)}.\n{cause}")
