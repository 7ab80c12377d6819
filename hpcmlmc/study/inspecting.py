"""What a model that can be inspected adds to a run: its findings on a fine level, and a picture of a failure."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hpcmlmc._errors import SolveError
from hpcmlmc._pictures import artifact_of
from hpcmlmc._types import Array
from hpcmlmc.methods.normal_source import RandomStream, fingerprint
from hpcmlmc.methods.options import Problem
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.methods.reduced.samplers import CORRECTION, FullSolves
from hpcmlmc.models.base import samples_of
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.controller import Controller
from hpcmlmc.runtime.jobs import Job, compute
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import LevelRefused, Sampler, Solve
from hpcmlmc.runtime.solves.batch import FACTS, INDEX, LEVEL, WEIGHT, SolveBatch
from hpcmlmc.runtime.target import Target

_SOLVES = 3  # what a look at a level costs, with its set-up, in solves
_SMALL_SHARE = 0.1  # of a run's cost. A judgement


@dataclass(frozen=True)
class _Failure:
    """One sample that fails: by its normals, or else by its random scalars under their labels."""

    level: int
    which: str
    normals: Array | None = None
    scalars: Mapping[str, float] | None = None

    @property
    def name(self) -> str:
        """The name of the job that draws it."""
        numbers = np.array(list((self.scalars or {}).values())) if self.normals is None else self.normals
        return f"failure-{self.level}-{fingerprint(numbers)}"

    def draw(self, solve: Solve) -> dict[str, Any]:
        """Solve it again, and return its pictures."""
        can = capabilities_of(solve.model)
        assert can.inputs
        assert can.inspection
        drawn = can.inputs.means(self.level) if self.normals is None else can.inputs.draw(self.normals, self.level)
        for label, value in (self.scalars or {}).items():
            name, _, entry = (label, "", "") if label in drawn else label.rpartition("[")
            drawn[name][(0, int(entry[:-1])) if entry else 0] = value
        try:
            return artifact_of(*can.inspection.failure(self.level, next(samples_of(drawn)), self.which))
        except SolveError:  # which takes nothing from the answer
            return artifact_of()


def _find(level: int, outputs: tuple[str | None, ...], solve: Solve) -> tuple[dict[str, Any], list[str]]:
    inspection = capabilities_of(solve.model).inspection
    assert inspection
    try:
        return inspection.findings(level, outputs)
    except SolveError as error:
        return {}, [f"The model could not be looked at with every input at its mean: {error}"]


def _failing(batch: SolveBatch, event: Target) -> Iterator[tuple[float, Array]]:
    """Yield the margin and the row of each of a batch's solves that fails."""
    if columns := batch.columns(event.outputs):
        margins = event.combine(event.margins_of(batch.rows[:, columns].T))
        yield from zip(margins[margins < 0].tolist(), batch.rows[margins < 0], strict=True)


def _is_typical(sampler: Sampler) -> bool:
    """Say whether a stream's samples can be drawn again, and those that fail are like other failures."""
    return isinstance(sampler, RandomStream) or (isinstance(sampler, FullSolves) and sampler.purpose == CORRECTION)


def _kept_failure(problem: Problem, runner: Controller, event: Target, has_fields: bool, most: int) -> _Failure | None:
    """Choose the failing solve of median margin, by weight, on the finest level up to `most` that has one.

    A point that a search chose is the last resort. Its normals are not kept, so it cannot serve for a field.
    """
    streams = {sampler.source: sampler for sampler in runner.accounting.samplers if _is_typical(sampler)}
    is_reduced = any(isinstance(sampler, FullSolves) for sampler in streams.values())  # whose other solves lie far out
    found = [
        ((origin.source in streams, int(row[LEVEL])), margin, row, origin, batch.inputs)
        for origin, batch in runner.supply.record.solves.lasting()
        if origin.source in streams or not (has_fields or is_reduced)
        for margin, row in _failing(batch, event)
        if row[LEVEL] <= most
    ]
    if not found:
        return None
    is_addressed, level = best = max(each[0] for each in found)
    found = sorted((each for each in found if each[0] == best), key=lambda each: each[1])
    weights = np.cumsum([np.nan_to_num(each[2][WEIGHT], nan=1.0) for each in found])
    _, _, row, origin, labels = found[int(np.searchsorted(weights, weights[-1] / 2))]
    if not is_addressed:
        return _Failure(
            level, "in one sample that fails", scalars=dict(zip(labels, row[FACTS:].tolist(), strict=False))
        )
    index = int(row[INDEX])
    normals = streams[origin.source].normals(problem.model, index, index + 1)[:, : problem.model.dimension(level)]
    return _Failure(level, f"in one sample that fails ({origin.stream}:{index})", normals)


def _typical_failure(result: Result, problem: Problem, runner: Controller, most: int) -> _Failure | None:
    can, quantity = capabilities_of(problem.model), problem.quantity
    if not (isinstance(quantity, Probability) and can.inputs and can.main_output in problem.target.outputs):
        return None
    if result.details.get("design_point") and not can.inputs.fields:
        return _Failure(
            result.details.get("level", result.levels[0].level),
            "at the likeliest failure",
            scalars=result.details["design_point"],
        )
    margins = tuple(condition.margin(can.main_output) for condition in quantity.conditions)
    return _kept_failure(problem, runner, replace(problem.target, margins=margins), bool(can.inputs.fields), most)


def _level_to_inspect(result: Result, model: Model) -> int:
    """Return the finest level whose look costs little beside the run, but at least the second of the run's own.

    For a result on one level that may be the next level, and for any other it is one of the run's own.
    """
    used = [row.level for row in result.levels]
    spent = sum(row.solves * model.cost(row.level) for row in result.levels)
    finer = used[2:] if len(used) > 1 else range(used[0] + 1, min(used[0] + 1, model.max_level) + 1)
    return max([*used[:2], *(level for level in finer if _SOLVES * model.cost(level) < _SMALL_SHARE * spent)])


def with_inspection(result: Result, problem: Problem, runner: Controller) -> Result:
    """Add the model's findings on a fine level that fits on one rank, and draw a failure."""
    model, can, outputs = problem.model, capabilities_of(problem.model), problem.target.outputs
    if not can.inspection or math.isnan(result.estimate):
        return result
    if not (counted := runner.accounting.annotate(result, {})).levels:
        return result
    if len(counted.levels) == 1 and model.max_level and "discretisation_bias" not in result.details:
        own = f"This is the answer on level {counted.levels[0].level}. The error of that mesh is not in its error."
        result = replace(result, warnings=(*result.warnings, own))
    runner.publish(result)  # in case the run is stopped during these solves

    def on_one_rank(name: str, function: Any, level: int) -> Any:
        job = Job(name, function, _SOLVES * model.cost(level), level=level, bytes_needed=can.memory(level, 1))
        return compute(runner, job)[0]

    pictures, finest = artifact_of(), _level_to_inspect(counted, model)
    if failure := _typical_failure(counted, problem, runner, finest):
        with suppress(LevelRefused):
            pictures = on_one_rank(failure.name, failure.draw, failure.level)
    runner.attach("failure", lambda: pictures)
    for level in range(finest, -1, -1):
        with suppress(LevelRefused):
            details, warnings = on_one_rank(f"findings-{level} {outputs}", partial(_find, level, outputs), level)
            return replace(result, details=result.details | details, warnings=(*result.warnings, *warnings))
    return result
