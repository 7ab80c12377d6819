"""What a sweep adds to each run of a model with a `nominal` size and stress, so that it can show the size effect."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcmlmc._errors import SolveError
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Rows, Runner, Sampler, Solve
from hpcmlmc.study.study import Study

_LOADS = ("mean", "quantile", "cdf", "expected-shortfall")  # the quantities that are values of the output


@dataclass(frozen=True)
class AtMean(Sampler):
    """Its one sample is the output with every input at its mean, or NaN if that fails."""

    level: int
    stream, summarised, steers = "mean", 0, True

    @property
    def key(self) -> str:
        return f"at the mean on level {self.level}"

    def block_levels(self, model: Model) -> list[int]:
        return [self.level]

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        model: Any = solve.model
        try:
            value = float(model.at_mean(self.level)[0])
        except SolveError:  # on a sample that is no part of the answer
            value = math.nan
        return Rows(np.arange(start, stop), np.full((1, stop - start), value))


def with_size_effect(study: Study) -> Callable[[Runner], Result] | None:
    """The study's method, followed by the deterministic solve on its finest level. None if it does not apply."""
    tables, nominal = study._tables, getattr(study._model, "nominal", None)
    if nominal is None or study.to_dict()["quantity"]["type"] not in _LOADS:
        return None

    def method(runner: Runner) -> Result:
        result = tables.method.run(tables.problem, runner)
        details: dict[str, Any] = {"nominal": dict(zip(("size", "stress_per_load"), nominal, strict=True))}
        if result.levels and study._model.dimension(0):
            runner.publish(result)
            sampler = AtMean(result.levels[-1].level)
            details["references"] = {"Deterministic": float(runner.sample({sampler: 1})[sampler].values[0, 0])}
        return replace(result, details=result.details | details)

    return method
