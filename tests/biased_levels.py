"""A family of hierarchies whose coarse levels misjudge a rare failure, each with its exact probability.

A member's limit is a plane, or a strength over a Gumbel load, whose probability is a quadrature. Its error on a level
falls geometrically, and its shape says how the error differs between samples.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from tests.harness import below

_NODES, _WEIGHTS = special.roots_hermitenorm(120)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_GUMBEL_SCALE = 0.08 * np.sqrt(6) / np.pi  # for a mean of 1 and a coefficient of variation of 8%
_GUMBEL_MODE = 1 - np.euler_gamma * _GUMBEL_SCALE

# How a sample's error depends on its two normals. Failure lies towards a large x.
SHAPES = {
    "even": lambda x, y: 1.0,
    "scattered": lambda x, y: 1 + y / 2,
    "growing": lambda x, y: np.maximum(x, 0.0) ** 2 / 16 + 0.02,  # small at the medians, and large near failure
}


@dataclass(frozen=True)
class BiasedLevels:
    """A model that fails below zero with this `probability` in the limit.

    `error` is that of level 0 in standard deviations of the margin, and is positive if that level is too safe. At a
    probability of 1e-6, an error of 0.5 makes level 0's probability 13 times too small.
    """

    probability: float
    error: float
    cost_ratio: float = 4.0
    shape: str = "even"  # one of SHAPES, or "ratio" for a strength over a load
    true_ratio: float = 4.0
    declared: bool = True
    seconds: float = 3e-8
    max_level = 8

    @property
    def error_ratio(self):
        return self.true_ratio if self.declared else None

    def dimension(self, level):
        return 2

    def cost(self, level):
        return self.seconds * self.cost_ratio**level

    @cached_property
    def strength(self):
        """The factor on the cube of a thickness that gives the probability."""

        def excess(strength):
            load = strength * (1 + 0.028 * _NODES) ** 3
            return np.log(_WEIGHTS @ -np.expm1(-np.exp((_GUMBEL_MODE - load) / _GUMBEL_SCALE)) / self.probability)

        return optimize.brentq(excess, 1.0, 4.0, xtol=1e-13)

    def evaluate(self, level, normals):
        x, y = normals.T
        error = self.error / self.true_ratio**level
        if self.shape != "ratio":
            return -special.ndtri(self.probability) - x + error * SHAPES[self.shape](x, y)
        load = _GUMBEL_MODE - _GUMBEL_SCALE * np.log(-special.log_ndtr(x))
        return self.strength * (1 + 0.16 * error) * (1 + 0.028 * y) ** 3 / load - 1

    def study(self, seed=1, **method):
        return {"seed": seed, "model": self, "quantity": below(0.0), "method": method}


# Each member has its relative tolerance.
FAMILY = [
    (BiasedLevels(1e-3, 0.5, 4, "even"), 0.3),
    (BiasedLevels(1e-3, -0.5, 16, "scattered"), 0.1),
    (BiasedLevels(1e-3, 0.15, 2, "ratio"), 0.05),
    (BiasedLevels(1e-4, 1.0, 8, "scattered"), 0.2),
    (BiasedLevels(1e-4, 0.5, 4, "growing", true_ratio=2.0), 0.2),
    (BiasedLevels(1e-5, 0.5, 8, "ratio", declared=False), 0.3),
    (BiasedLevels(1e-5, -0.3, 2, "even", true_ratio=2.0), 0.3),
    (BiasedLevels(1e-6, 0.55, 4, "ratio"), 0.2),
    (BiasedLevels(1e-6, -1.0, 8, "growing"), 0.1),
    (BiasedLevels(1e-7, 1.0, 16, "even"), 0.3),
    (BiasedLevels(1e-7, 0.1, 4, "scattered", true_ratio=2.0, declared=False), 0.05),
    (BiasedLevels(1e-8, 0.5, 8, "growing"), 0.1),
    (BiasedLevels(1e-8, -0.5, 4, "ratio"), 0.2),
]
