"""Plain Monte Carlo on one level (Dodwell et al., 2021, section 2.1)."""

import math
from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcmlmc._schema import BadKey, Count
from hpcmlmc.methods.budget import out_of_solves
from hpcmlmc.methods.multilevel.algorithm import mlmc
from hpcmlmc.methods.multilevel.estimators.base import MultilevelEstimator
from hpcmlmc.methods.multilevel.fixed_count import fixed_count
from hpcmlmc.methods.multilevel.mlmc import estimator_of
from hpcmlmc.methods.multilevel.streams import SingleLevel
from hpcmlmc.methods.options import Problem, Sampling, check_level
from hpcmlmc.methods.quantities import Sensitivity
from hpcmlmc.methods.sensitivity.algorithm import one_level_indices
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Runner

_SEARCH_SHARE, _LEAST_SEARCH = 1 / 3, 20  # a judgement: of `max_solves`, and in solves, for the choice of a level
_SPARE = 1.5  # a judgement: times the solves that plain sampling is predicted to need, from a rough variance


class Mc(Sampling):
    """Independent samples on one level. With no tolerance, it takes all that `max_samples` or `max_solves` allows."""

    type: Literal["mc"] = "mc"
    shares_solves = True
    level: Annotated[Count, Field(ge=0)] | None = None
    """Estimate this level's own quantity, with the whole tolerance for sampling. By default a multilevel run finds
    the level whose bias is small enough. With no tolerance, it is the model's usual level, or else two past
    `converges_from`."""

    @model_validator(mode="after")
    def _has_a_tolerance(self) -> Self:
        if self.rel_tol or self.abs_tol:
            self._one_of("rel_tol", "abs_tol")
        elif not (self.max_samples or self.max_solves):
            raise BadKey(
                "rel_tol", "is missing. Give one of rel_tol and abs_tol, or a number of samples as max_samples."
            )
        return self

    def tolerance(self, estimate: float) -> float:
        return super().tolerance(estimate) if self.rel_tol or self.abs_tol else math.nan

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_level(self.level, problem)

    def _search(self, estimator: MultilevelEstimator) -> Result:
        """Run MLMC to choose a level. Of `max_solves` it takes a share, and then what plain sampling can spare."""
        if not self.max_solves:
            return mlmc(estimator)
        searcher, left = estimator.with_options(self), estimator.runner.solves_left()
        searcher.solves_allowed = max(
            _SEARCH_SHARE * estimator.solves_allowed, min(estimator.solves_allowed, _LEAST_SEARCH)
        )
        search = mlmc(searcher, reserve=left - min(max(_SEARCH_SHARE * left, searcher.solves_allowed), left))
        if search.converged or not (search.tolerance > 0 and math.isfinite(search.rmse)):
            return search
        plain = search._plain_cost / estimator.model.cost(search.levels[-1].level)  # samples, for the same error
        needed = _SPARE * plain * (search.std_error / search.tolerance) ** 2 / self.theta
        is_biased = search.bias > math.sqrt(1 - self.theta) * search.tolerance
        return mlmc(searcher, reserve=needed) if is_biased and needed < estimator.runner.solves_left() else search

    def run(self, problem: Problem, runner: Runner) -> Result:
        if isinstance(problem.quantity, Sensitivity):
            return one_level_indices(problem, self, runner, self.level)
        estimator = estimator_of(problem, self, runner)
        if not (self.rel_tol or self.abs_tol):
            return fixed_count(estimator, self.level)
        if self.level is not None or problem.model.max_level == 0:
            return mlmc(estimator, single=SingleLevel(self.level or 0, 0.0))
        search = self._search(estimator)
        if math.isnan(search.bias):  # the solves were too few to compare levels
            return search
        is_out_of_solves = self.max_solves and search.warnings[:1] == out_of_solves(self.max_solves).args
        if not (search.converged or is_out_of_solves):
            note = (
                "No level could be chosen for plain Monte Carlo, so this is the multilevel run that searched for one."
            )
            return replace(search, warnings=(*search.warnings, note))
        if self.max_samples:
            left = self.max_samples - sum(row.samples for row in search.levels)
            estimator = estimator.with_options(self.model_copy(update={"max_samples": max(left, 2)}))
        result = mlmc(estimator, single=SingleLevel(search.levels[-1].level, search.bias))
        if result.levels:
            return result
        note = "No solves were left for plain Monte Carlo, so this is the multilevel run that chose its level."
        return replace(search, warnings=(*search.warnings, note))
