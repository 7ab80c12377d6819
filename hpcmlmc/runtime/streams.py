"""A stream while the workers add to it: what a round wants of it, and how far that has come."""

from dataclasses import dataclass, field

from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime import blocks
from hpcmlmc.runtime.sampler import Sampler
from hpcmlmc.runtime.solves.batch import SolveBatch
from hpcmlmc.runtime.solves.log import Keeping
from hpcmlmc.runtime.solves.table import Origin, SolveTable, StreamSolves
from hpcmlmc.runtime.storage.record import StreamKey
from hpcmlmc.runtime.storage.summary_store import SummaryStore
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.runtime.target import Target
from hpcmlmc.runtime.worker import CachedPayload, Task

_SCOUTING_SHARE = 1 / 32  # a judgement: of the samples that are expected, those that take a few seconds of a large job
_SEEN_SHARE = 1 / 4  # a judgement: of a stream's samples, which forecast it well enough and cost the controller little


@dataclass(frozen=True)
class Demand:
    """What a round wants of one stream."""

    key: StreamKey
    store: SummaryStore
    count: int
    target: Target
    origin: Origin
    keeping: Keeping


@dataclass(eq=False)
class StreamInRound:
    """A sampler's part in one round, or in the work ahead of it."""

    sampler: Sampler
    demand: Demand
    payload: CachedPayload
    seconds: float  # declared, of a sample
    dimension: int
    shared: tuple[int, ...]  # the levels of a block that need a group of ranks
    longest: float  # declared seconds of its finest solve
    defers: bool  # whether its blocks may leave solves for tasks of their own
    due: int = 0  # the samples that the method waits for
    horizon: int = 0  # those, and the ones that it expects to ask for
    furthest: int = 0  # the end of the last range that a worker has been given
    has_failed_ahead: bool = False
    pace: float | None = None  # measured seconds of a sample
    unsolved: int = 0
    kept: StreamSolves = field(default_factory=lambda: StreamSolves([]))
    chosen: list[SolveBatch] = field(default_factory=list)  # the kept solves at points that a search has chosen
    _settled: Summary | None = None  # what has come back, if deferred solves hold up the store's prefix

    @property
    def store(self) -> SummaryStore:
        """Where its summaries go."""
        return self.demand.store

    def block(self, index: int) -> int:
        """Return the length of the block that holds a sample."""
        return blocks.block(index, self.seconds, self.dimension, self.store.large_batches)

    @property
    def missing(self) -> int:
        """The number of samples that are due and not in the store."""
        return sum(stop - start for start, stop in self.store.gaps(self.due)) if self.due else 0

    @property
    def scouts(self) -> float:
        """How many of its first samples are wanted early, since they tell how many more to expect."""
        return _SCOUTING_SHARE * self.horizon if self.horizon > self.due else 0.0

    def is_due(self, task: Task) -> bool:
        """Say whether the method waits for a task."""
        return task.start < self.due

    def gaps(self, taken: list[Task]) -> list[tuple[int, int]]:
        """Return the ranges up to the horizon that are neither in the store nor in these tasks."""
        return self.store.gaps(self.horizon, [(task.start, task.stop) for task in taken])

    def note(self, start: int, piece: Summary) -> None:
        """Count a summary that has come back for the block at `start`."""
        self.unsolved += piece.unsolved
        if self.defers and (self._settled or self.horizon > self.due) and start < _SEEN_SHARE * self.horizon:
            self._settled = self._settled + piece if self._settled else piece

    def seen(self) -> Summary | None:
        """Summarise as many samples as can be had. The clock chooses them, so they only serve a forecast."""
        found = filter(None, (self.store.prefix(max(self.horizon, self.furthest)), self._settled))
        return max(found, key=lambda summary: summary.samples, default=None)

    def begin(self, due: Demand | None, expected: Demand | None, solves: SolveTable, model: Model) -> None:
        """Take on new counts, and find the kept solves that their samples may need."""
        self.demand = demand = due or expected or self.demand
        self.due = due.count if due else 0
        self.horizon = max(self.due, expected.count if expected and not self.has_failed_ahead else 0)
        if self.sampler.chooses_points:
            self.kept, self.chosen = StreamSolves([]), solves.chosen(self.sampler.chosen_digests(model))
        elif not self.sampler.is_about_the_model:
            first = min([self.horizon, *(start for start, _ in self.gaps([])), *demand.store.open])
            self.kept = solves.of_stream(demand.origin.source, first * self.sampler.cohort)

    def known(self, task: Task) -> tuple[SolveBatch, ...]:
        """Return the kept solves that a task may need."""
        start, stop = (task.deferred.index, task.deferred.index + 1) if task.deferred else (task.start, task.stop)
        return (*self.chosen, *self.kept.between(start * self.sampler.cohort, stop * self.sampler.cohort))
