"""What a sweep adds to each run of a model with a `nominal` size and stress, so that it can show the size effect."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hpcmlmc.methods.quantities import Cdf, ExpectedShortfall, Mean, Quantile
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Runner
from hpcmlmc.study.knockdown import perfect_load
from hpcmlmc.study.study import Study


def with_size_effect(study: Study) -> Callable[[Runner], Result] | None:
    """The study's method, and then the deterministic solve on its finest level. None if that does not apply."""
    tables, nominal = study._tables, getattr(study._model, "nominal", None)
    if nominal is None or not isinstance(tables.quantity, Mean | Quantile | Cdf | ExpectedShortfall):
        return None

    def method(runner: Runner) -> Result:
        result = tables.method.run(tables.problem, runner)
        details: dict[str, Any] = {"nominal": dict(zip(("size", "stress_per_load"), nominal, strict=True))}
        if result.levels and study._model.dimension(0):
            details["references"] = {"Deterministic": perfect_load(result, runner)}
        return replace(result, details=result.details | details)

    return method
