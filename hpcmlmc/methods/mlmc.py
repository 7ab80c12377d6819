"""Multilevel Monte Carlo (Giles, 2008; Dodwell et al., 2021, Algorithm 1)."""

from typing import Literal

from hpcmlmc.methods import quantities
from hpcmlmc.methods.hierarchy import Hierarchy, Means
from hpcmlmc.methods.multilevel import Loop
from hpcmlmc.methods.options import Problem, Sampling
from hpcmlmc.methods.probabilities import Probabilities
from hpcmlmc.methods.ranks import Distributions, MeansWithCurve, Quantiles, Shortfalls
from hpcmlmc.methods.spreads import Spreads
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Runner

_HIERARCHIES: dict[type[quantities.Quantity], type[Hierarchy]] = {
    quantities.Mean: Means,
    quantities.Probability: Probabilities,
    quantities.Variance: Spreads,
    quantities.StandardDeviation: Spreads,
    quantities.Quantile: Quantiles,
    quantities.ExpectedShortfall: Shortfalls,
    quantities.Cdf: Distributions,
}


def hierarchy_of(problem: Problem, options: Sampling, runner: Runner) -> Hierarchy:
    if isinstance(problem.quantity, quantities.Mean) and problem.quantity.cdf:
        return MeansWithCurve(problem, options, runner)
    return _HIERARCHIES[type(problem.quantity)](problem, options, runner)


class Mlmc(Sampling):
    """Many coarse samples, corrected by ever fewer pairs on finer levels."""

    type: Literal["mlmc"] = "mlmc"

    def run(self, problem: Problem, runner: Runner) -> Result:
        return Loop(hierarchy_of(problem, self, runner)).run()
