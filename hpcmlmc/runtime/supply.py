"""Supplies a run's samples: from the run file where it has them, and else from the workers."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.context import WorkerContext
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.memory import format_memory
from hpcmlmc.runtime.sampler import LevelRefused, Sampler
from hpcmlmc.runtime.scheduler import Scheduler
from hpcmlmc.runtime.solve_budget import ALL_KEPT, SolveCount
from hpcmlmc.runtime.solves.log import FIRST_SOLVES, Keeping
from hpcmlmc.runtime.storage.record import Record, StreamKey
from hpcmlmc.runtime.storage.summary_store import SummaryStore
from hpcmlmc.runtime.streams import Demand
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.runtime.usage import Usage

_FIRST_NUMBERS = 2**20  # of a quick stream's kept inputs, on each level


@dataclass
class SampleSupply:
    """What the quantities of a run share: the workers, the run file's contents, and the budget."""

    pool: Pool
    context: WorkerContext
    record: Record
    usage: Usage
    tick: Callable[[], None]  # is called several times a second during a round, and may raise
    max_solves: int | None = None
    has_several_quantities: bool = False
    may_work_ahead: bool = True

    def __post_init__(self) -> None:
        self.model = self.context.model
        self.scheduler = Scheduler(self.pool, self.context, self.record.solves, self.usage, self._is_shared)
        self._keeps_all = (self.max_solves or math.inf) <= ALL_KEPT
        self.count = SolveCount(self.model, shares=self._keeps_all or not self.max_solves)

    def memory(self, level: int, ranks: int) -> float:
        """Return the bytes that each of `ranks` ranks needs to solve on a level together, or zero if unknown."""
        return float(capabilities_of(self.model).memory(level, ranks))

    def _is_shared(self, level: int) -> bool:
        return self.pool.width > 1 and self.memory(level, 1) > self.pool.memory > 0

    def _check_memory(self, sampler: Sampler) -> None:
        level = sampler.level
        solving = self.memory(level, self.pool.width if self._is_shared(level) else 1)
        if 0 < self.pool.memory < (needed := max(solving, sampler.memory(self.model))):
            raise LevelRefused(
                f"Level {level} needs about {format_memory(needed)} a rank, and a rank has "
                f"{format_memory(self.pool.memory)}, so it was not tried. Use fewer workers a node, or "
                f"{'--ranks-per-sample under MPI' if needed == solving else 'method.screen = false'}, "
                "or correct the figure with --memory-per-rank."
            )

    def fits(self, sampler: Sampler) -> bool:
        """Say whether the workers have the memory for a stream."""
        try:
            self._check_memory(sampler)
        except LevelRefused:
            return False
        return True

    @property
    def works_ahead(self) -> bool:
        """Whether idle workers make solves that may not be needed. A budget has none to spare."""
        return self.may_work_ahead and self.pool.may_work_ahead and not self.max_solves

    def store(self, key: StreamKey, sampler: Sampler) -> SummaryStore:
        """Return the store of a stream's summaries, which is empty at first."""
        return self.record.stores.setdefault(key, SummaryStore(sampler.has_large_batches(self.model)))

    def keeping(self, sampler: Sampler) -> Keeping:
        """Say which of a stream's quick solves are kept."""
        return Keeping(math.inf, math.inf) if self._keeps_all else self.first_kept(sampler)

    def first_kept(self, sampler: Sampler) -> Keeping:
        """Say which of a stream's solves are kept by any run, whatever its budget and however quick they are."""
        solves = min(FIRST_SOLVES, _FIRST_NUMBERS // max(self.model.dimension(sampler.level), 1))
        each = max(sampler.expected_solves(self.model, 0, 1).values(), default=1.0)
        shares = self.has_several_quantities and sampler.shares_samples
        return Keeping(solves / max(each, 1.0) * sampler.cohort, solves, shares)

    def fill(self, demands: Mapping[Sampler, Demand], calls: float) -> None:
        """Have the workers solve what the stores lack, within so many calls of the model."""
        for sampler in demands:
            self._check_memory(sampler)
        self.usage.rounds += 1
        self.scheduler.run(demands, calls, self.tick)


def held(demands: Mapping[Sampler, Demand]) -> dict[Sampler, Summary]:
    """Return the summary of as many of each stream's wanted samples as are finished."""
    found = {sampler: demand.store.prefix(demand.count) for sampler, demand in demands.items()}
    return {sampler: summary for sampler, summary in found.items() if summary}
