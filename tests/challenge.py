"""Thirteen limit states of TNO's black-box reliability challenge, with their inputs and failure probabilities.

Failure is a margin below zero. The probabilities are from quadrature, closed forms, or 8 million Sobol points.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tests.harness import NORMAL, below

ROOT2 = np.sqrt(2)


def _normal(mean, std):
    return {"dist": "normal", "mean": mean, "std": std}


def _lognormal(mean, std):
    return {"dist": "lognormal", "mean": mean, "std": std}


def _standard(count):
    return {f"x{i}": NORMAL for i in range(1, count + 1)}


def plastic_frame(level, m1, m2, m3, m4, h, v):
    return m1 + 2 * m2 + 2 * m3 + m4 - 5 * h - 5 * v


def shaft(level, strength, diameter, force, span, torque):
    return strength - 32 * np.sqrt((force * span / 4) ** 2 + torque**2) / (np.pi * diameter**3)


def paraboloid(level, x1, x2):
    return 2.5 - (x1 + x2) / ROOT2 + 0.1 * (x1 - x2) ** 2


def parallel_pair(level, x1, x2):
    return np.maximum(x1**2 - 8 * x2 + 16, x2 - 16 * x1 + 32)


def product(level, x1, x2):
    return x1 * x2 - 146.14


def rational(level, x1, x2, x3, x4, x5, x6, x7):
    numerator = x4**2 - 4 * x5 * x6 * x7**2 + x4 * (x6 + 4 * x5 + 2 * x6 * x7)
    denominator = x4 * x5 * (x4 + x6 + 2 * x6 * x7)
    return 155900 - x1 * (x2 / x3) ** 3 / 2 * numerator / denominator


def exponential_sum(level, **x):
    return sum(x.values()) - 8.951


def wedge_or_disc(level, x1, x2):
    wedge = np.maximum(3 - x1**2 + x2**3, 2 - x1 - 8 * x2)
    return np.minimum(wedge, (x1 + 3) ** 2 + (x2 + 3) ** 2 - 4)


def failing_medians(level, x1, **others):
    return 0.1 * sum(x**2 for x in others.values()) - x1 - 4.5


def jump(level, x1, x2, x3):
    return np.where(x3 > 5, x3 - x2, x1 - x2 - x3)


def plane(level, **x):
    return 5 * np.sqrt(10) - sum(x.values())


def four_hyperbolas(level, x1, x2):
    return 12.5 - np.abs(x1 * x2)


def four_branches(level, x1, x2):
    along, across = np.abs(x1 + x2), np.abs(x1 - x2)
    return np.minimum(3 + 0.1 * across**2 - along / ROOT2, 7 / ROOT2 - across)


@dataclass(frozen=True)
class Challenge:
    margin: Any
    inputs: dict
    probability: float

    def study(self, seed=1, seconds=3e-8, **method):
        model = {"type": "python", "function": self.margin, "inputs": self.inputs, "seconds_per_solve": seconds}
        return {"seed": seed, "model": model, "quantity": below(0.0), "method": method}


_MOMENTS = dict.fromkeys(("m1", "m2", "m3", "m4"), _lognormal(120.0, 12.0))
_SHAFT = {
    "strength": {"dist": "uniform", "low": 70.0, "high": 80.0},
    "diameter": _normal(39.0, 0.1),
    "force": {"dist": "gumbel", "mean": 1500.0, "std": 350.0},
    "span": _normal(400.0, 0.1),
    "torque": _normal(250000.0, 35000.0),
}
_MEANS_OF_RP38 = 350.0, 50.8, 3.81, 173.0, 9.38, 33.1, 0.036
_EXPONENTIAL = {"dist": "weibull", "shape": 1.0, "scale": 1.0}

CHALLENGES = {
    "RP8": Challenge(plastic_frame, _MOMENTS | {"h": _lognormal(50.0, 10.0), "v": _lognormal(40.0, 8.0)}, 7.9137e-4),
    "RP14": Challenge(shaft, _SHAFT, 7.713e-4),
    "RP22": Challenge(paraboloid, _standard(2), 4.2073e-3),
    "RP25": Challenge(parallel_pair, _standard(2), 4.1486e-5),
    "RP28": Challenge(product, {"x1": _normal(78064.0, 11710.0), "x2": _normal(0.0104, 0.00156)}, 1.4533e-7),
    "RP38": Challenge(rational, {f"x{i}": _normal(m, m / 10) for i, m in enumerate(_MEANS_OF_RP38, 1)}, 8.04e-3),
    "RP54": Challenge(exponential_sum, dict.fromkeys(_standard(20), _EXPONENTIAL), 9.906e-4),
    "RP57": Challenge(wedge_or_disc, _standard(2), 2.8238e-2),
    "RP63": Challenge(failing_medians, _standard(100), 3.7694e-4),
    "RP77": Challenge(jump, {"x1": _normal(10.0, 0.5), "x2": NORMAL, "x3": _normal(4.0, 1.0)}, 2.6908e-7),
    "RP107": Challenge(plane, _standard(10), 2.8665e-7),
    "RP111": Challenge(four_hyperbolas, _standard(2), 8.0351e-7),
    "four-branch": Challenge(four_branches, _standard(2), 2.2228e-3),
}


# The curved limit states whose tangent planes are a natural control.
PLANES = {
    "RP22": lambda x1, x2: 2.5 - (x1 + x2) / ROOT2,
    "four-branch": lambda x1, x2: np.minimum(3 - np.abs(x1 + x2) / ROOT2, 7 / ROOT2 - np.abs(x1 - x2)),
}


def indicator_with_control(name):
    """The indicator of failure, which is that of the tangent planes on level 0."""

    def indicator(level, x1, x2):
        return np.where((CHALLENGES[name].margin(level, x1, x2) if level else PLANES[name](x1, x2)) < 0, 1.0, 0.0)

    return indicator
