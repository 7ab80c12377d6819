"""The nominal value: the output with every input at its mean, and its margin against each condition of failure."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.models.capabilities import Capabilities, HasCapabilities, capabilities_of
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.controller import Controller
from hpcmlmc.runtime.jobs import Job, compute
from hpcmlmc.runtime.result import Level, Result
from hpcmlmc.runtime.sampler import Call, LevelRefused, OutOfSolves, Solve
from hpcmlmc.runtime.solver_errors import UnsolvedSample
from hpcmlmc.runtime.solves.batch import digests_of
from hpcmlmc.runtime.solves.columns import NOMINAL
from hpcmlmc.runtime.solves.log import SolveLog
from hpcmlmc.study.estimation import Estimation

# These are judgements: a level's solve is affordable if it takes this share of the run, or so many declared seconds.
_SMALL_SHARE, _SHORT = 0.1, 5.0

Names = tuple[str | None, ...]
Values = Mapping[str | None, float]


@dataclass(frozen=True)
class _AtMeans(HasCapabilities):
    """Stands in for a model, and solves it at its inputs' means whatever the normals, so that the solve is kept."""

    model: Model

    def declare(self) -> Capabilities:
        return Capabilities(inputs=capabilities_of(self.model).inputs)

    def dimension(self, level: int) -> int:
        """Return the model's own."""
        return self.model.dimension(level)

    def evaluate(self, level: int, normals: Array) -> Any:
        """Solve at the means."""
        at_mean = capabilities_of(self.model).at_mean
        assert at_mean
        return at_mean(level)


class _NominalSolve(Job):
    """Solves at the means, under one address whichever outputs are asked for."""

    @property
    def stream(self) -> str:
        return f"{NOMINAL}-{self.level}"


def _solve(level: int, names: Names, solve: Solve) -> Array:
    inputs, origin = capabilities_of(solve.model).inputs, np.zeros((1, solve.model.dimension(level)))
    assert inputs
    call = Call(fixed=tuple((label, law.expectation()) for label, law in inputs.marginals.items()), trial=True)
    at_means = solve.through(_AtMeans(solve.model), "solves", kept_as=NOMINAL)
    try:
        return at_means.outputs(level, origin, np.arange(1), names, call)[:, 0]
    except UnsolvedSample:  # which takes nothing from the answer
        return np.full(len(names), np.nan)


def _searched(controller: Controller, level: int, names: Names) -> Values:
    """Look up the solve at the medians with which `form` and `surrogate` begin, if those are the means."""
    inputs = capabilities_of(controller.supply.model).inputs
    assert inputs
    medians = inputs.draw(origin := np.zeros((1, inputs.dimension(level))), level)
    if not all((medians[name] == mean).all() for name, mean in inputs.means(level).items()):
        return {}
    digest, batches = digests_of(level, origin), (batch for _, batch in controller.supply.record.solves.lasting())
    found = [batch.take(is_it).without_inputs() for batch in batches if (is_it := batch.digests == digest).any()]
    kept = SolveLog(found).recall(level, origin, "", names)
    return dict(zip(names, kept.values[:, 0].tolist(), strict=True)) if kept else {}


def _known(model: Model, result: Result) -> tuple[int, Values]:
    """Return the level and the outputs of a solve at the means that a result has already, if it has one."""
    main = capabilities_of(model).main_output
    if rows := result.details.get("nominal_modes"):
        return rows[-1]["level"], rows[-1]
    if "perfect_load" in result.details:
        return max(row.level for row in result.levels), {main: result.perfect_load}
    return 0, {}


def _level(model: Model, result: Result) -> int:
    """Return the finest of an answer's levels whose solve costs little beside it, and that is no stand-in."""
    used = [row.level for row in result.levels if row.samples or result.bias > 0] or [r.level for r in result.levels]
    used = [result.level] if "level" in result.details else used  # where a search has solved at the medians
    used = [level for level in used if level >= capabilities_of(model).converges_from] or used[-1:]
    most = max(_SMALL_SHARE * sum(row.solves * model.cost(row.level) for row in result.levels), _SHORT)
    return max([used[0], *(level for level in used if model.cost(level) <= most)])


def _rows(estimation: Estimation, level: int, values: Values) -> Iterator[dict[str, Any]]:
    quantity = estimation.problem.quantity
    conditions = quantity.conditions if isinstance(quantity, Probability) else [None]
    for output, condition in zip(estimation.problem.target.outputs, conditions, strict=True):
        name, unit = estimation.name_and_unit(condition.output if condition else quantity.output)
        row = {"output": name, "unit": unit, "value": (value := float(values[output])), "level": level}
        if condition:
            limit = condition.margin(None)
            margin = limit.sign * (value - limit.threshold) / abs(limit.threshold) if limit.threshold else None
            row |= {"threshold": limit.threshold, "fails": bool(limit.sign * (value - limit.threshold) < 0)}
            row |= {"margin": margin}
        yield row


def _counted(result: Result, level: int) -> Result:
    rows = {row.level: row for row in result.levels}
    row = rows.get(level, Level(level, 0, 0, 0.0, 0.0))
    rows[level] = replace(row, solves=row.solves + 1)
    return replace(result, levels=tuple(rows[each] for each in sorted(rows)))


def _with_values(estimation: Estimation, names: Names, controller: Controller, result: Result) -> Result:
    """Add one quantity's nominal values. The `names` are the outputs of all quantities, which share a level's solve."""
    model, own = estimation.problem.model, estimation.problem.target.outputs
    level, values = _known(model, result)
    reason = "the model gave no finite output there"
    if not set(own) <= set(values):
        level = _level(model, result)
        values = _searched(controller, level, own) if result._planes or result.method == "surrogate" else {}
    if not values and result.method == "mc" and math.isnan(result.tolerance):
        reason = "the study asks for a fixed number of solves, all of which are samples"
    elif not values:
        work, memory = partial(_solve, level, names), capabilities_of(model).memory(level, 1)
        name = f"{NOMINAL} {level} {names}"
        job = _NominalSolve(name, work, model.cost(level), "array", level, (level,), bytes_needed=memory)
        try:
            values = dict(zip(names, compute(controller, job)[0].tolist(), strict=True))
            result = _counted(result, level)
        except OutOfSolves:
            reason = "method.max_solves left no solve for it"
        except LevelRefused:
            reason = f"level {level} does not fit on one rank"
    if all(math.isfinite(values.get(name, math.nan)) for name in own):
        return replace(result, details=result.details | {"nominal_values": list(_rows(estimation, level, values))})
    return replace(result, details=result.details | {"no_nominal_values": reason})


def with_nominal_values(
    estimations: Sequence[Estimation], controller: Controller, results: dict[str, Result]
) -> dict[str, Result]:
    """Add `nominal_values` to each result, or else say in `no_nominal_values` why not."""
    model = controller.supply.model
    if not (capabilities_of(model).at_mean and model.dimension(model.max_level)):
        return results
    names = tuple(dict.fromkeys(name for each in estimations for name in each.problem.target.outputs))
    wanted = (each for each in estimations if results[each.name].levels)
    return results | {each.name: _with_values(each, names, controller, results[each.name]) for each in wanted}
