"""Multilevel Monte Carlo (Giles, 2008; Dodwell et al., 2021, Algorithm 1)."""

from typing import Literal

from hpcmlmc.methods import quantities
from hpcmlmc.methods.multilevel.algorithm import mlmc
from hpcmlmc.methods.multilevel.estimators.base import MultilevelEstimator
from hpcmlmc.methods.multilevel.estimators.cdf import CdfEstimator, MeanAndCdfEstimator
from hpcmlmc.methods.multilevel.estimators.mean import MeanEstimator
from hpcmlmc.methods.multilevel.estimators.probability import ProbabilityEstimator
from hpcmlmc.methods.multilevel.estimators.quantile import (
    QuantileEstimator,
    ShortfallEstimator,
)
from hpcmlmc.methods.multilevel.estimators.variance import VarianceEstimator
from hpcmlmc.methods.options import Problem, Sampling
from hpcmlmc.methods.sensitivity.algorithm import multilevel_indices
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Runner

_ESTIMATORS: dict[type[quantities.Quantity], type[MultilevelEstimator]] = {
    quantities.Mean: MeanEstimator,
    quantities.Probability: ProbabilityEstimator,
    quantities.Variance: VarianceEstimator,
    quantities.StandardDeviation: VarianceEstimator,
    quantities.Quantile: QuantileEstimator,
    quantities.ExpectedShortfall: ShortfallEstimator,
    quantities.Cdf: CdfEstimator,
}


def estimator_of(problem: Problem, options: Sampling, runner: Runner) -> MultilevelEstimator:
    """Choose the estimator for the problem's quantity."""
    if isinstance(problem.quantity, quantities.Mean) and problem.quantity.cdf:
        return MeanAndCdfEstimator(problem, options, runner)
    return _ESTIMATORS[type(problem.quantity)](problem, options, runner)


def plain_mlmc(problem: Problem, options: Sampling, runner: Runner) -> Result:
    """Estimate any quantity with no selective refinement."""
    if isinstance(problem.quantity, quantities.Sensitivity):
        return multilevel_indices(problem, options, runner)
    return mlmc(estimator_of(problem, options, runner))


class Mlmc(Sampling):
    """Many coarse samples, corrected by ever fewer pairs on finer levels."""

    type: Literal["mlmc"] = "mlmc"
    shares_solves = True

    def run(self, problem: Problem, runner: Runner) -> Result:
        return plain_mlmc(problem, self, runner)
