"""A worker's side of the kept solves: it recalls those that its task has brought, and records the new ones."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hpcmlmc._types import Array, IntArray
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.journal import Journal
from hpcmlmc.runtime.solves.batch import CALLS, ERRORS, FACTS, INDEX, WEIGHT, SolveBatch, digests_of

SLOW = 8e-3
"""The seconds from which every solve is kept. The promise is for 10 ms, and this leaves room for a noisy clock."""

FIRST_SOLVES = 2**14
"""How many solves of a quicker model are kept from the start of each stream, on each level."""

_MOST_NORMALS = 1000  # that are kept as the inputs of a model which has no named ones
_DRAWN_AT_ONCE = 1024  # samples, so that their random fields fit in memory


class OutOfCalls(BaseException):
    """A task's share of the budget does not cover its next call of the model. No sampler may catch it."""

    def __init__(self, needed: int) -> None:
        self.needed = needed


@dataclass(frozen=True)
class Keeping:
    """Which of a task's quick solves are kept. Slow ones always are."""

    below: float = 0  # the samples with lower indices go into the run file
    most: float = FIRST_SOLVES  # of one block on one level, for a sample that is a whole search
    shares: bool = False  # whether the others are held in memory, for the study's other quantities


@dataclass
class Solved:
    """One call of the model, as it is recorded."""

    model: Any
    level: int
    variant: str
    fixed: tuple[tuple[str, float], ...]
    normals: Array
    facts: Array  # (n, FACTS)
    outputs: tuple[str, ...]
    values: Array  # (outputs, n)
    is_lasting: bool


class Recalled(NamedTuple):
    """What is known of n solves. Both arrays are NaN where nothing is."""

    values: Array  # (k, n)
    facts: Array  # (n, FACTS)
    borrowed: list[tuple[IntArray, SolveBatch]]  # which of the n came from other sources, and their rows there


@dataclass
class SolveLog:
    """The solves of one task."""

    known: Sequence[SolveBatch] = ()
    keeping: Keeping = field(default_factory=Keeping)
    allowance: float = math.inf  # of samples that the model may be called on
    journal: Journal = field(default_factory=Journal)

    def __post_init__(self) -> None:
        self.calls = 0
        self.seconds = 0.0
        self._known = [batch.take(np.argsort(batch.digests, kind="stable")) for batch in self.known]
        self._block: list[Solved] = []
        self._in_block: dict[int, int] = defaultdict(int)
        self._finished: list[Solved] = []

    @property
    def has_budget(self) -> bool:
        """Whether the task may have to stop within a block, whose solves it must then bring back."""
        return self.allowance < math.inf

    def charge(self, samples: int) -> None:
        """Count a call that is about to be made, or raise `OutOfCalls`."""
        if self.calls + samples > self.allowance:
            raise OutOfCalls(samples)
        self.calls += samples

    def recall(self, level: int, normals: Array, variant: str, names: Sequence[str | None]) -> Recalled | None:
        """Look some solves up, and return None if none of them is known."""
        if not self._known:
            return None
        digests = digests_of(level, normals, variant)
        found = Recalled(np.full((len(names), len(digests)), np.nan), np.full((len(digests), FACTS), np.nan), [])
        for batch in self._known:
            if (columns := batch.columns(names)) is None and batch.outputs:
                continue
            place = np.searchsorted(batch.digests, digests, side="right") - 1  # the latest of equal ones
            hits = np.flatnonzero(batch.digests[place] == digests)
            rows = batch.rows[place[hits]]
            values = rows[:, columns].T if columns else np.full((len(names), len(hits)), np.nan)
            has_failed = np.isnan(values).any(axis=0)
            if columns:  # it was recorded for another output, which was a number
                rows[has_failed, ERRORS] = np.maximum(rows[has_failed, ERRORS], 1)
            was_open = np.isnan(found.values[:, hits]).any(axis=0)
            better = was_open & (~has_failed | ~(found.facts[hits, CALLS] >= rows[:, CALLS]))
            found.values[:, hits[better]], found.facts[hits[better]] = values[:, better], rows[better, :FACTS]
            if batch.is_borrowed and better.any():
                found.borrowed.append((hits[better], batch.take(place[hits[better]])))
        return None if np.isnan(found.facts[:, CALLS]).all() else found

    def is_lasting(self, level: int, indices: IntArray, seconds: float) -> bool:
        """Say whether a call's solves, which take `seconds` each, belong in the run file."""
        return seconds >= SLOW or (indices[0] < self.keeping.below and self._in_block[level] < self.keeping.most)

    def record(self, solved: Solved) -> None:
        """Add a call to the block that is being solved."""
        self._block.append(solved)
        self._in_block[solved.level] += len(solved.normals)

    def forget_errors(self) -> None:
        """Drop the block's failed solves. One of them ends the run, and a restart must try it again."""
        for solved in self._block:
            sound = ~np.isnan(solved.values).any(axis=0) if solved.outputs else np.zeros(len(solved.normals), bool)
            solved.normals, solved.facts = solved.normals[sound], solved.facts[sound]
            solved.values = solved.values[:, sound]

    def end_block(self, weights: Callable[[IntArray], Array | float], *, is_finished: bool) -> None:
        """Give the block's solves their weights. Those of a block that has to be run again are all kept."""
        for solved in self._block:
            if solved.is_lasting and len(solved.facts):
                solved.facts[:, WEIGHT] = weights(solved.facts[:, INDEX].astype(np.int64))
            if len(solved.facts) and (solved.is_lasting or self.keeping.shares or not is_finished):
                self._finished.append(solved)
        self._block.clear()
        self._in_block.clear()

    def batches(self) -> list[SolveBatch]:
        """Return the new solves, in as few batches as can hold them."""
        alike = defaultdict(list)
        for solved in self._finished:
            alike[solved.level, solved.variant, solved.outputs, solved.is_lasting].append(solved)
        return [_batch(calls) for calls in alike.values()]


def _batch(calls: list[Solved]) -> SolveBatch:
    first, normals = calls[0], np.concatenate([solved.normals for solved in calls])
    inputs = _inputs(first, normals) if first.is_lasting else {}
    rows = np.column_stack(
        [
            np.concatenate([solved.facts for solved in calls]),
            *inputs.values(),
            np.concatenate([solved.values for solved in calls], axis=1).T,
        ]
    )
    digests = digests_of(first.level, normals, first.variant)
    return SolveBatch(tuple(inputs), first.outputs, digests, rows, first.is_lasting)


def _inputs(solved: Solved, normals: Array) -> dict[str, Array]:
    """Return the random and the overridden inputs by name. A random field is too large to keep."""
    inputs = capabilities_of(solved.model).inputs
    if inputs is None:
        return {f"normal[{i}]": column for i, column in enumerate(normals.T[:_MOST_NORMALS])}
    step, parts = _DRAWN_AT_ONCE if inputs.fields else len(normals), defaultdict(list)
    for start in range(0, len(normals), step):
        with np.errstate(all="ignore"):  # a trial point may be far out
            drawn = inputs.draw(normals[start : start + step, : inputs.dimension(0)], 0)
        for name, values in drawn.items():
            if inputs.is_random(name) and name not in inputs.fields:
                parts[name].append(values)
    found: dict[str, Array] = {}
    for name, values in ((name, np.concatenate(pieces)) for name, pieces in parts.items()):
        found |= {name: values} if values.ndim == 1 else {f"{name}[{i}]": v for i, v in enumerate(values.T)}
    return found | {name: np.full(len(normals), value) for name, value in solved.fixed}
