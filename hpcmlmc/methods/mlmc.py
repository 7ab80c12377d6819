"""Multilevel Monte Carlo (Giles, 2008; Dodwell et al., 2021, Algorithm 1)."""

from typing import Literal

from hpcmlmc.methods.hierarchy import Hierarchy, Means
from hpcmlmc.methods.multilevel import Loop
from hpcmlmc.methods.options import Problem, Sampling
from hpcmlmc.methods.probabilities import Probabilities
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Runner


def hierarchy_of(problem: Problem, options: Sampling, runner: Runner) -> Hierarchy:
    return (Probabilities if isinstance(problem.quantity, Probability) else Means)(problem, options, runner)


class Mlmc(Sampling):
    """Many coarse samples, corrected by ever fewer pairs on finer levels."""

    type: Literal["mlmc"] = "mlmc"

    def run(self, problem: Problem, runner: Runner) -> Result:
        return Loop(hierarchy_of(problem, self, runner)).run()
