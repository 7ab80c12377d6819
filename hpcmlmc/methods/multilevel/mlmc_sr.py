"""Multilevel Monte Carlo with selective refinement (Elfverson et al., 2016; Dodwell et al., 2021, section 3)."""

from dataclasses import replace
from typing import Literal

from hpcmlmc.methods.multilevel.algorithm import mlmc
from hpcmlmc.methods.multilevel.estimators.selective import SelectiveEstimator
from hpcmlmc.methods.multilevel.mlmc import plain_mlmc
from hpcmlmc.methods.options import Problem, SelectiveSampling
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Runner


class MlmcSr(SelectiveSampling):
    """MLMC for a probability, in which a sample is refined only while it is unclear whether it fails."""

    type: Literal["mlmc-sr"] = "mlmc-sr"
    shares_solves = True
    form: Literal["auto", "all-levels", "two-level"] = "auto"
    """"all-levels" has one term per level. "two-level" has Q₀ and Q_L − Q₀. "auto" takes the one that is predicted to
    be cheaper."""

    def run(self, problem: Problem, runner: Runner) -> Result:
        if isinstance(problem.quantity, Probability):
            estimator = SelectiveEstimator(problem, self, runner)
            return mlmc(estimator, estimator.schemes(self.form, ("two-level", "all-levels")))
        result = plain_mlmc(problem, self, runner)
        note = "Selective refinement needs a threshold, which only a probability has, so this run is plain MLMC."
        return replace(result, warnings=(*result.warnings, note))
