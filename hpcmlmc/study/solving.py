"""One solve, outside any run."""

import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcmlmc._errors import RunError, StudyError
from hpcmlmc._types import Array
from hpcmlmc.methods.normal_source import from_name
from hpcmlmc.models.base import InputModel
from hpcmlmc.runtime.blocks import round_up
from hpcmlmc.runtime.failures import SampleFailed, checked, describe
from hpcmlmc.runtime.memory import format_memory, node_memory
from hpcmlmc.runtime.process import limit_threads
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Assess, Sampler
from hpcmlmc.runtime.storage.checkpoints import differences
from hpcmlmc.runtime.storage.loading import read_record
from hpcmlmc.runtime.storage.record import Record
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.study.running import new_record
from hpcmlmc.study.study import Study


class _Found(Exception):
    def __init__(self, sampler: Sampler | None) -> None:
        self.sampler = sampler


class _Replay:
    """A `Runner` that answers from a run file, until the method names the stream that is looked for."""

    def __init__(self, record: Record, stream: str) -> None:
        self._record, self._stream = record, stream

    def sample(self, wanted: Mapping[Sampler, int], assess: Assess | None = None) -> dict[Sampler, Summary]:
        for sampler in wanted:
            if sampler.stream == self._stream:
                raise _Found(sampler)
        summaries = {}
        for sampler, count in wanted.items():
            ledger = self._record.ledgers.get(sampler.key)
            if not ledger or not (summary := ledger.prefix(round_up(count, ledger.coarse))) or summary.samples < count:
                raise _Found(None)
            summaries[sampler] = summary
        return summaries

    def publish(self, result: Result, forecast: object = None) -> None:
        pass

    def exhibit(self, name: str, make: object) -> None:
        pass


def _sampler(study: Study, stream: str, run: Path | None) -> Sampler:
    if sampler := from_name(study._tables.seed, stream):
        return sampler
    if run is None:
        raise StudyError(f"The stream {stream} is not known by its name alone. Give its run file with --run.")
    record = read_record(run)
    identity = {**new_record(study).identity, "sources": record.identity["sources"]}  # the user may be debugging them
    if changed := differences(record.identity, identity):
        raise StudyError(f"{run} belongs to a different study: {'; '.join(changed[:5])}.")
    try:
        study._tables.method.run(study._tables.problem, _Replay(record, stream))
    except _Found as found:
        if found.sampler:
            return found.sampler
    raise StudyError(f"{run} has no stream {stream}.")


def _address(study: Study, address: str, run: Path | None) -> tuple[Array, int]:
    stream, _, index = address.rpartition(":")
    if not stream or not index.isdecimal() or int(index) > 2**36:
        raise StudyError(f"--sample needs an address as a failed run prints it, like level-2:4711, not {address!r}.")
    sampler = _sampler(study, stream, run)
    if sampler.level > study._model.max_level:
        raise StudyError(f"The stream {stream} is finer than the model's max_level, {study._model.max_level}.")
    try:
        return sampler.normals(study._model, int(index), int(index) + 1), sampler.level
    except (NotImplementedError, IndexError):
        raise StudyError(f"The stream {stream} has no sample {index} to solve.") from None


def solve(
    study: Study, level: int | None = None, address: str | None = None, run: Path | None = None
) -> dict[str, Any]:
    """The output with every input at its mean, or for the sample at `address`.

    The details are what a model's `examine` found along with it, or else the model's notes on its inputs' means.
    """
    model: Any = study._model
    normals, default = _address(study, address, run) if address else (None, getattr(model, "default_level", 0))
    level = default if level is None else level
    if not 0 <= level <= model.max_level:
        raise StudyError(f"--level must be from 0 to the model's max_level, {model.max_level}, not {level}.")
    if normals is not None and normals.shape[1] < model.dimension(level):
        raise StudyError(f"The sample {address} has inputs only for the levels up to {default}.")
    if (needed := model.memory(level, 1) if hasattr(model, "memory") else 0) > node_memory():
        raise StudyError(
            f"Level {level} needs about {format_memory(needed)}, and this machine has {format_memory(node_memory())}."
        )

    limit_threads()
    built_in = isinstance(model, InputModel)
    point = np.zeros((1, model.dimension(level))) if normals is None else normals[:, : model.dimension(level)]
    facts: dict[str, Any] = {"level": level, "dofs": model.dofs(level) if built_in else None, "solver": study._solver}
    if address:
        facts |= {
            "sample": address,
            "inputs": model.describe_sample(level, point) if built_in else {"normals": point[0]},
        }
    began, details = time.perf_counter(), {}
    try:
        if built_in and hasattr(model, "examine"):
            returned, details = model.examine(level, None if normals is None else point)
        else:
            returned = model.at_mean(level) if built_in and normals is None else model.evaluate(level, point)
        value = float(checked(returned, level, np.zeros(1, dtype=int), study._output)[0])
        if math.isnan(value):
            raise SampleFailed(0, level, "the model returned nan.")
    except (Exception, SystemExit) as error:
        reason, trace = (error.reason, "") if isinstance(error, SampleFailed) else describe(error)
        inputs = "".join(f"\n  {name} = {np.asarray(v).tolist()}" for name, v in facts.get("inputs", {}).items())
        subject = f"Sample {address}" if address else "The solve at the mean"
        raise RunError(f"{trace}{subject} on level {level} failed: {reason}{inputs}") from None
    found = {"value": value, **facts, "unit": study._unit, "seconds": time.perf_counter() - began}
    if built_in and normals is None and not details:
        details = {key: note for key, note in model.notes(level)[0].items() if key != "fields"}
    return found | ({"details": details} if details else {})
