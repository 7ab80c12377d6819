"""An estimated load as a share of the perfect structure's."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcmlmc._errors import SolveError
from hpcmlmc.methods.options import Method, Problem
from hpcmlmc.methods.quantities import ExpectedShortfall, Mean, Quantile
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Rows, Runner, Sampler, Solve


@dataclass(frozen=True, eq=False)
class _Perfect(Sampler):
    """One solve on a worker, for a model with `perfect_load(level)`."""

    level: int

    @property
    def stream(self) -> str:
        return f"perfect-{self.level}"

    key = stream

    def block_levels(self, model: Model) -> list[int]:
        return []

    def cost(self, model: Model) -> float:
        return model.cost(self.level)

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        model: Any = solve.model
        try:
            load = model.perfect_load(self.level)
        except SolveError:  # which takes nothing from the answer
            load = math.nan
        return Rows(np.arange(start, stop), np.array([[load]]))


def perfect_load(result: Result, runner: Runner) -> float:
    """With every input at its mean, on a result's finest level. NaN if the model has none."""
    runner.publish(result)  # in case the run is stopped during this solve
    sampler = _Perfect(max(row.level for row in result.levels))
    return float(runner.sample({sampler: 1})[sampler].values[0, 0])


def with_knockdown(method: Method, problem: Problem, runner: Runner) -> Result:
    """Run the method. The perfect structure is solved on its finest level, if the model `has_knockdown`."""
    result = method.run(problem, runner)
    is_load = isinstance(problem.quantity, Mean | Quantile | ExpectedShortfall)
    if not (is_load and result.levels and getattr(problem.model, "has_knockdown", False)):
        return result
    perfect = perfect_load(result, runner)
    if math.isnan(perfect):
        note = "There is no knockdown factor, since the perfect structure has no buckling load."
        return replace(result, warnings=(*result.warnings, note))
    found = {"perfect_load": perfect, "knockdown": result.estimate / perfect, "knockdown_error": result.rmse / perfect}
    return replace(result, details=result.details | found)
