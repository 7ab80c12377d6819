"""The work that no worker has yet, and the order and the sizes in which it is handed out."""

import heapq
import itertools
import math
from collections import Counter, deque
from collections.abc import Iterable

from hpcmlmc.runtime.sampler import DeferredSolve
from hpcmlmc.runtime.streams import StreamInRound

_SHORTEST_TASK, _LONGEST_TASK = 0.01, 0.5  # seconds up to which blocks are grouped
_TASKS_A_SECOND = 1000  # that the controller is asked to handle at most


class Backlog:
    """Holds the missing ranges of some streams, and their deferred solves. Long work goes first."""

    def __init__(self, slots: int, workers: int, streams: Iterable[StreamInRound] = ()) -> None:
        self._slots, self._workers = slots, workers
        order = sorted(streams, key=lambda stream: -max(stream.longest, stream.seconds))
        self._gaps: dict[StreamInRound, deque[tuple[int, int]]] = {stream: deque() for stream in order}
        self._unsent: Counter[StreamInRound] = Counter()
        self._deferred: list[tuple[float, int, StreamInRound, int, DeferredSolve]] = []  # a heap
        self._order = itertools.count()

    def __bool__(self) -> bool:
        return bool(self._deferred) or any(self._gaps.values())

    @property
    def next_stream(self) -> StreamInRound | None:
        """The stream that the next range would come from. Samples that would sharpen a forecast go first."""
        first = None
        for stream, gaps in self._gaps.items():
            if gaps and gaps[0][0] < stream.scouts:
                return stream
            if gaps and first is None:
                first = stream
        return first

    @property
    def next_deferred(self) -> DeferredSolve | None:
        """The longest of the deferred solves."""
        return self._deferred[0][-1] if self._deferred else None

    @property
    def is_urgent(self) -> bool:
        """Whether its next blocks take less time than a solve that they may defer, so that they should not wait."""
        stream = self.next_stream
        return bool(stream and stream.defers and self._unsent[stream] * stream.seconds < self._workers * stream.longest)

    @property
    def can_wait(self) -> bool:
        """Whether it is no short round, and its next blocks defer nothing."""
        stream = self.next_stream
        seconds = self._unsent[stream] * stream.seconds if stream and not stream.defers else 0.0
        return seconds > self._workers * _LONGEST_TASK

    def add_range(self, stream: StreamInRound, start: int, stop: int) -> None:
        """Put some samples before the stream's others."""
        if start < stop:
            self._gaps[stream].appendleft((start, stop))
            self._unsent[stream] += stop - start

    def add_deferred(self, stream: StreamInRound, start: int, sample: DeferredSolve, seconds: float) -> None:
        """Add the next solve of a sample of the block at `start`."""
        heapq.heappush(self._deferred, (-seconds, next(self._order), stream, start, sample))

    def drop(self, stream: StreamInRound) -> None:
        """Remove all of a stream's work."""
        self._gaps.get(stream, deque()).clear()
        del self._unsent[stream]
        self._deferred = sorted(entry for entry in self._deferred if entry[2] is not stream)

    def take_deferred(self) -> tuple[StreamInRound, int, DeferredSolve]:
        """Remove the longest deferred solve, and return it after its stream and the start of its block."""
        return heapq.heappop(self._deferred)[2:]

    def take_range(self) -> tuple[StreamInRound, int, int, float]:
        """Remove the blocks of one task, and return their stream, their range, and the seconds that were aimed at."""
        stream = self.next_stream
        assert stream
        left = sum(count * (each.pace or each.seconds) for each, count in self._unsent.items())
        # Tasks of t seconds take the controller left / (t · rate), and the last one takes t more. The sum is least at
        # the square root, unless the slots are so few that the controller keeps up with shorter ones.
        enough, own = self._slots / _TASKS_A_SECOND, left
        if stream.defers:  # its last tasks lead to long solves, which should begin early
            own = self._unsent[stream] * (stream.pace or stream.seconds)
        start, end = self._gaps[stream].popleft()
        if start < stream.scouts:  # which should come back soon
            own = min(own, stream.scouts * (stream.pace or stream.seconds))
        shortest = max(min(enough, math.sqrt(own / _TASKS_A_SECOND)), _SHORTEST_TASK)
        seconds = max(min(left / (3 * self._workers), _LONGEST_TASK), shortest)
        count = 0.0
        if stream.pace:
            count = min(seconds / stream.pace, max(self._unsent[stream] / self._workers, shortest / stream.pace))
        size = 1 << round(math.log2(max(count, 1.0)))  # an aligned range comes back as one summary, and not several
        stop = min(start - start % size + size, end)
        stop = max(stop - stop % stream.block(stop), start + stream.block(start))
        if stop < end:
            self._gaps[stream].appendleft((stop, end))
        self._unsent[stream] -= stop - start
        return stream, start, stop, seconds
