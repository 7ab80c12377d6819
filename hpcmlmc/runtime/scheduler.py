"""Turns the samples that are missing into tasks, and keeps the workers busy with them.

Work is **due** if the method waits for it. Workers that a round leaves idle go **ahead**, to the samples that the
method expects to ask for. Those only fill the stores, as an earlier run with a tighter tolerance would have.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from hpcmlmc._errors import RunError
from hpcmlmc.runtime.backlog import Backlog
from hpcmlmc.runtime.context import WorkerContext
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.journal import Attempts, Death
from hpcmlmc.runtime.sampler import DeferredSolve, DeferringSampler, OutOfSolves, Sampler
from hpcmlmc.runtime.solve_budget import Allowances
from hpcmlmc.runtime.solver_errors import UnsolvedSample, allowance, too_many
from hpcmlmc.runtime.solves.table import SolveTable
from hpcmlmc.runtime.storage.record import StreamKey
from hpcmlmc.runtime.streams import Demand, StreamInRound
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.runtime.usage import Usage
from hpcmlmc.runtime.worker import CachedPayload, Reply, Task

_TICK = 0.1

# These are judgements, from the simulated runs of benchmarks/scale.py.
_TASKS_IN_A_ROW = 16  # that are sent before a reply is looked for, since the first replies tell a stream's pace
_RESERVE = 1 / 64  # the share of the slots that takes no blocks ahead, so that a short round need not wait for those
_OUTLOOK_SECONDS = 2.0  # after which the method is asked again what it expects

Assignment = tuple[StreamInRound, Task]
Outlook = Callable[[Mapping[StreamKey, Summary]], Mapping[Sampler, Demand]]
"""What a method expects to ask for, given all that is known of each stream so far."""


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
        self._due, self._ahead = Backlog(pool.slots, pool.workers), Backlog(pool.slots, pool.workers)
        self._sent: dict[int, list[Assignment]] = {}  # the bundles in flight, by their identity
        self._holders: Counter[bytes] = Counter()  # the fewest workers that have each large payload, by its digest
        self._in_use: Counter[bytes] = Counter()  # the tasks in flight that need it
        self._awaited = 0  # the tasks in flight that are due
        self._again: deque[Assignment] = deque()  # tasks that must be sent once more, before any others
        self._starved: list[tuple[StreamInRound, Task, int]] = []  # out of calls, with the number that each needs next
        self._total = self._left = 0.0
        self.supervises = False  # whether MPI ranks solve in processes that may die, as local workers always do
        self.fatal_link: Path | None = None  # by which ranks that share a solve name the call that kills one
        self.shared_attempts: Attempts | None = None  # what earlier starts have found in that way
        self.outlook: Outlook | None = None  # which must be None under a budget

    @property
    def share_done(self) -> float:
        """The share of this round that is done, by declared cost."""
        return 1 - max(self._left, 0.0) / self._total if self._total else 1.0

    def run(self, demands: Mapping[Sampler, Demand], calls: float, tick: Callable[[], None]) -> None:
        """Fill the stores up to the wanted counts, or raise `OutOfSolves` if that takes more than so many calls.

        `tick` is called several times a second, and may raise.
        """
        pool, self._allowances, self._starved = self._pool, Allowances(calls, self._pool.slots), []
        if calls < math.inf:
            self._again.clear()
        self._plan(demands, expected := self._expected())
        self._total = self._left = sum(stream.missing * stream.seconds for stream in self._streams.values())
        next_tick, next_outlook = pool.now(), pool.now() + _OUTLOOK_SECONDS
        while True:
            if pool.now() >= next_tick:
                tick()
                next_tick = pool.now() + _TICK
            if pool.now() >= next_outlook:
                before, expected = expected, self._expected()
                if _counts(expected) != _counts(before):
                    self._plan(demands, expected)
                next_outlook = pool.now() + _OUTLOOK_SECONDS
            if not self._awaited and (self._allowances.is_exhausted or not self._has_more_due()):
                break
            try:
                has_more = self._submit()
                occupied, began = len(pool.pending) * pool.width, pool.now()
                finished = pool.collect(0.0 if has_more else _TICK)
                self._usage.occupied += occupied * (pool.now() - began)
            except Exception as error:
                tick()  # the signal that asks for a stop may have ended a worker of the caller's executor
                raise _crash(error, self._in_flight()) from None
            if finished and self._sent.pop(id(finished[0]), None):  # or else it is left from another run on this pool
                self._record(*finished)
        if self._allowances.is_exhausted:
            raise OutOfSolves

    def _in_flight(self) -> list[Assignment]:
        return [assignment for bundle in self._sent.values() for assignment in bundle]

    def _has_more_due(self) -> bool:
        return bool(self._due or self._starved) or any(stream.is_due(task) for stream, task in self._again)

    def _expected(self) -> Mapping[Sampler, Demand]:
        if self.outlook is None:
            return {}
        return self.outlook({key: seen for key, stream in self._streams.items() if (seen := stream.seen())})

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
                defers=isinstance(sampler, DeferringSampler) and sampler.level not in sampler.block_levels(model),
                unsolved=sum(piece.unsolved for piece in demand.store.pieces()),
            )
        return self._streams[demand.key]

    def _plan(self, demands: Mapping[Sampler, Demand], expected: Mapping[Sampler, Demand]) -> None:
        """Make the backlogs anew, of all that is wanted and is neither in a store nor with a worker."""
        sent, taken = self._in_flight(), defaultdict(list)
        for stream, task in (*sent, *self._again):
            taken[stream].append(task)
        due, ahead = ({self._stream(*pair): pair[1] for pair in each.items()} for each in (demands, expected))
        self._streams = {stream.demand.key: stream for stream in (*due, *ahead, *taken)}
        self._due = Backlog(self._pool.slots, self._pool.workers, due)
        self._ahead = Backlog(self._pool.slots, self._pool.workers, ahead)
        for stream in self._streams.values():
            stream.begin(due.get(stream), ahead.get(stream), self._solves, self._context.model)
            for start, stop in reversed(stream.gaps(taken[stream])):
                self._add_range(stream, start, stop)
            running = {task.deferred.index for task in taken[stream] if task.deferred}
            for start, block in stream.store.open.items():
                self._add_deferred(stream, start, [each for i, each in block.deferred.items() if i not in running])
        self._awaited = sum(stream.is_due(task) for stream, task in sent)

    def _add_range(self, stream: StreamInRound, start: int, stop: int) -> None:
        self._due.add_range(stream, start, min(stop, stream.due))
        self._ahead.add_range(stream, max(start, stream.due), min(stop, stream.horizon))

    def _add_deferred(self, stream: StreamInRound, start: int, samples: list[DeferredSolve]) -> None:
        backlog = self._due if start < stream.due else self._ahead
        for sample in samples if start < stream.horizon else ():
            backlog.add_deferred(stream, start, sample, self._context.model.cost(sample.level))

    def _submit(self) -> bool:
        """Give work to some idle slots, as far as the budget allows, and say whether others may be left waiting."""
        pool, allowances = self._pool, self._allowances
        if self._starved and not (self._awaited or self._again or allowances.is_exhausted):
            shares = allowances.regrant([needed for _, _, needed in self._starved])
            for (stream, task, _), share in zip(self._starved, shares, strict=True):
                self._again.append((stream, replace(task, allowance=share)))
            self._starved = []
        for _ in range(_TASKS_IN_A_ROW):
            must_wait = allowances.is_exhausted or (allowances.free < 1 and self._awaited and not self._again)
            if must_wait or len(pool.pending) >= pool.slots or not (bundle := self._bundle()):
                return False
            bundle = [(stream, self._equipped(stream, task)) for stream, task in bundle]
            self._sent[id(bundle)] = bundle
            self._awaited += sum(stream.is_due(task) for stream, task in bundle)
            pool.submit([task for _, task in bundle], bundle)
        return True

    def _equipped(self, stream: StreamInRound, task: Task) -> Task:
        """Add the kept solves that a task may need, and its allowance of calls."""
        calls, keeping = task.allowance, stream.demand.keeping
        if calls == math.inf and self._allowances.free < math.inf:
            expected = stream.sampler.expected_solves(self._context.model, task.start, task.stop)
            calls = self._allowances.grant(1 if task.deferred else sum(expected.values()))
        if keeping.shares and not self._solves.can_share:
            keeping = replace(keeping, shares=False)
        if task.shared:
            task = replace(task, attempts=self.shared_attempts, fatal_link=self.fatal_link)
        stream.furthest = max(stream.furthest, task.stop)
        return replace(
            task,
            context=self._as_sent(task.context, self._payload),
            sampler=self._as_sent(task.sampler, stream.payload),
            known=stream.known(task),
            keeping=keeping,
            allowance=calls,
            is_supervised=self.supervises,
        )

    def _as_sent(self, planned: CachedPayload, whole: CachedPayload) -> CachedPayload:
        """Send a large payload unasked if all the workers that have it are busy, so that the next one must lack it."""
        if not whole.is_large:
            return whole
        self._in_use[whole.digest] += 1
        if self._in_use[whole.digest] <= self._holders[whole.digest]:
            return planned
        self._holders[whole.digest] += 1
        return whole

    def _next_backlog(self) -> Backlog | None:
        """Choose where the next task comes from. A deferred solve goes before blocks, even if it is not due yet."""
        for backlog in (self._due, self._ahead):
            if backlog.next_deferred:
                return backlog
        if self._due:
            return self._ahead if self._ahead.is_urgent and self._due.can_wait else self._due
        return self._ahead if self._ahead and len(self._pool.pending) < (1 - _RESERVE) * self._pool.slots else None

    def _next_is_shared(self) -> bool | None:
        if self._again:
            return bool(self._again[0][1].shared)
        if (backlog := self._next_backlog()) is None:
            return None
        if sample := backlog.next_deferred:
            return self._is_shared(sample.level)
        return bool(backlog.next_stream and backlog.next_stream.shared)

    def _bundle(self) -> list[Assignment]:
        """Take a task for each rank of a slot, or one that they share."""
        if (is_shared := self._next_is_shared()) is None:
            return []
        bundle = [self._take()]
        while not is_shared and len(bundle) < self._pool.width and self._next_is_shared() is False:
            bundle.append(self._take())
        return bundle

    def _take(self) -> Assignment:
        if self._again:
            return self._again.popleft()
        backlog = self._next_backlog()
        assert backlog
        if backlog.next_deferred:
            stream, start, sample = backlog.take_deferred()
            shared = (sample.level,) if self._is_shared(sample.level) else ()
            return stream, Task(self._payload, stream.payload, start, start, 0.0, sample, shared).light()
        stream, start, stop, seconds = backlog.take_range()
        return stream, Task(self._payload, stream.payload, start, stop, 2 * seconds, None, stream.shared).light()

    def _record(self, bundle: list[Assignment], replies: list[Reply]) -> None:
        for reply in replies:
            self._usage.record(reply)
        failures = []
        for (stream, task), reply in zip(bundle, replies, strict=False):  # a group's other ranks reply the same
            self._awaited -= stream.is_due(task)
            self._in_use.subtract(each.digest for each in (self._payload, stream.payload) if each.is_large)
            if reply.lacking or reply.death:
                failure = self._try_again(stream, task, reply.death)
            else:
                self._allowances.settle(task.allowance, reply.calls, reply.needed)
                self._keep(stream, reply)
                self._enter(stream, task, reply)
                failure = reply.failure
            if failure and reply.reached >= stream.due:  # it is met again if the method ever asks for that sample
                stream.has_failed_ahead, stream.horizon = True, stream.due
                self._ahead.drop(stream)
            elif failure := failure or self._too_many_skipped(stream, reply):
                failures.append(StreamError(stream.sampler, failure))
        if failures:
            raise failures[0]

    def _try_again(self, stream: StreamInRound, task: Task, death: Death | None) -> UnsolvedSample | None:
        """Queue a task whose worker lacked a payload or has died, unless it only ever kills its workers."""
        if death:
            attempts = (task.attempts or Attempts()).after(death)
            if attempts.are_hopeless:
                index = task.deferred.index if task.deferred else task.start
                return UnsolvedSample(index, -1, death.reason, death.trace)
            task = replace(task, attempts=attempts, seconds=math.inf)  # so that it comes to the fatal call again
        self._again.append((stream, replace(task, context=self._payload, sampler=stream.payload)))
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
            self._add_deferred(stream, start, deferred)
            stream.note(start, summary)
        if done := reply.reached - task.start:
            pace = max(reply.busy, 1e-6) / done
            stream.pace = pace if stream.pace is None or pace < stream.pace / 2 else (stream.pace + pace) / 2
            self._left -= done * stream.seconds if stream.is_due(task) else 0.0
        rest = reply.reached
        if reply.needed:
            rest += 0 if task.deferred else stream.block(rest)
            self._starved.append((stream, replace(task, start=reply.reached, stop=rest, attempts=None), reply.needed))
        self._add_range(stream, rest, task.stop)

    def _too_many_skipped(self, stream: StreamInRound, reply: Reply) -> UnsolvedSample | None:
        """Ends at once a round in which far too many fail. The share itself is checked on the finished run."""
        share, count = self._context.failures.max_share, max(stream.due, stream.furthest)
        if share is None or stream.sampler.is_pilot or stream.unsolved <= 2 * allowance(share, count) + 10:
            return None
        due = (summary for start, _, summary, _ in reply.pieces if start < stream.due)
        listed = next((summary.first_unsolved for summary in due if summary.unsolved), None)
        return None if listed is None else too_many(listed, stream.unsolved, count, share)


def _counts(demands: Mapping[Sampler, Demand]) -> dict[StreamKey, int]:
    return {demand.key: demand.count for demand in demands.values()}


def _crash(error: Exception, in_flight: list[Assignment]) -> RunError:
    places = [
        f"{stream.sampler.stream}:{task.deferred.index if task.deferred else task.start}"
        + (f" to {task.stop - 1}" if task.stop > task.start + 1 else "")
        for stream, task in in_flight[:4]
    ]
    cause = " ".join(str(error).split())
    return RunError(f"A worker crashed, or could not be reached. Samples in flight: {', '.join(places)}.\n{cause}")
