"""One run file holds all the stages of a design: its search, and each of its trials.

A stage is a run with a record of its own, since its model is its own. In the file, its name stands before the scopes of
its summaries and the sources of its solves.
"""

import hashlib
import json
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import takewhile

import numpy as np

from hpcmlmc.runtime.solves.batch import FACTS, SolveBatch
from hpcmlmc.runtime.solves.table import Origin, SolveTable
from hpcmlmc.runtime.storage.checkpoints import Checkpoints
from hpcmlmc.runtime.storage.record import Record, StreamKey
from hpcmlmc.study.design.config import TABLES
from hpcmlmc.study.identity import identity_of, new_record
from hpcmlmc.study.resolved import ResolvedStudy

SEARCH = "search|"
"""The name of the stage that holds the search's solves."""


def stage_name(study: ResolvedStudy) -> str:
    """Name a trial's stage after all that its solves depend on, apart from the sources, which the whole file has."""
    text = json.dumps(identity_of(study) | {"sources": None}, sort_keys=True)
    return f"trial-{hashlib.blake2b(text.encode(), digest_size=6).hexdigest()}|"


def _with_design(batch: SolveBatch, values: Mapping[str, float]) -> SolveBatch:
    if not values:
        return batch
    rows = np.insert(batch.rows, [FACTS] * len(values), list(values.values()), axis=1)
    return replace(batch, inputs=(*values, *batch.inputs), rows=rows)


def _without_design(batch: SolveBatch) -> SolveBatch:
    count = len(list(takewhile(lambda name: name.startswith(TABLES), batch.inputs)))
    return replace(batch, inputs=batch.inputs[count:], rows=np.delete(batch.rows, slice(FACTS, FACTS + count), axis=1))


def stage_record(whole: Record, study: ResolvedStudy, name: str) -> Record:
    """Return the record of one stage, with what the design's record holds of it."""
    record = new_record(study)
    for key, store in whole.stores.items():
        if key.scope.startswith(name):
            record.stores[StreamKey(key.scope.removeprefix(name), key.sampler)] = store
    for origin, batch in whole.solves.lasting():
        if origin.source.startswith(name):
            own = origin._replace(source=origin.source.removeprefix(name))
            record.solves.add(own, batch if name == SEARCH else _without_design(batch))
    return record


class Stages:
    """Opens the stages, and saves them together."""

    def __init__(self, file: Checkpoints, interval: float, present: Callable[[Record], Record]) -> None:
        """`present` makes what the file shows of the design, from the record of the stage that is at work."""
        self.file, self._interval, self._present = file, interval, present
        self._earlier = replace(file.record)
        self._opened: dict[str, tuple[Record, Mapping[str, float]]] = {}
        self._saved = -np.inf

    def open(self, name: str, study: ResolvedStudy, values: Mapping[str, float]) -> Checkpoints:
        """Return the checkpoints of a stage, whose kept solves are shown with these values of the variables."""
        if name not in self._opened:
            self._opened[name] = stage_record(self._earlier, study, name), values
        record = self._opened[name][0]
        record.segments = list(self._earlier.segments)
        return _StageCheckpoints(record, self)

    def solves(self) -> list[tuple[Origin, SolveBatch]]:
        """Return the kept solves of the stages that have been opened so far."""
        return [
            (origin._replace(source=name + origin.source), batch)
            for name, (record, _) in self._opened.items()
            for origin, batch in record.solves.lasting()
        ]

    def whole(self, stage: Record) -> Record:
        """Return the design's record. It keeps the stages that only an earlier start had, with other targets."""
        opened, solves = tuple(self._opened), SolveTable()
        stores = {key: store for key, store in self._earlier.stores.items() if not key.scope.startswith(opened)}
        for origin, batch in self._earlier.solves.lasting():
            if not origin.source.startswith(opened):
                solves.add(origin, batch)
        for name, (record, values) in self._opened.items():
            stores |= {StreamKey(name + key.scope, key.sampler): store for key, store in record.stores.items()}
            for origin, batch in record.solves.lasting():
                solves.add(origin._replace(source=name + origin.source), _with_design(batch, values))
        shown = self._present(stage)
        solves.constants, solves.output_name = shown.solves.constants, shown.solves.output_name
        progress = sum(piece.samples for store in stores.values() for piece in store.pieces())
        result = replace(shown.result, progress=progress + sum(len(batch) for _, batch in solves.lasting()))
        return replace(shown, identity=self._earlier.identity, stores=stores, solves=solves, result=result)

    def save(self, stage: Record, must: bool) -> str | None:
        """Write the file, unless the design goes on and was saved a short while ago."""
        is_first, goes_on = self._saved < 0, stage.result.state not in ("stopped", "failed")
        if self.file.path is None or (goes_on and time.monotonic() < self._saved + self._interval / 2):
            return None
        self.file.record, self._saved = self.whole(stage), time.monotonic()
        return self.file.save(must and (is_first or not goes_on))


class _StageCheckpoints(Checkpoints):
    """Saves a stage's record within the design's run file."""

    def __init__(self, record: Record, stages: Stages) -> None:
        super().__init__(record)
        self.path, self._stages = stages.file.path, stages

    def save(self, must: bool = False) -> str | None:
        return self._stages.save(self.record, must)
