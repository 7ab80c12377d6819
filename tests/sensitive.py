"""Functions whose Sobol indices are closed forms or quadratures, as studies. Truths are (first-order, total)."""

import math
from dataclasses import dataclass, field
from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy.special import ndtr

from hpcmlmc import Study
from tests.harness import NORMAL

UNIT, ANGLE = {"dist": "uniform", "low": 0.0, "high": 1.0}, {"dist": "uniform", "low": -math.pi, "high": math.pi}


@dataclass(frozen=True)
class Case:
    function: object
    inputs: dict
    truth: np.ndarray
    tolerance: float = 0.01
    model: dict = field(default_factory=dict)

    def study(self, seed=1, quantity=None, failures=None, **method):
        model = {"type": "python", "function": self.function, "inputs": self.inputs, "seconds_per_solve": 1e-8}
        return {
            "seed": seed,
            "model": model | self.model,
            "quantity": {"type": "sensitivity"} | (quantity or {}),
            "method": {
                key: v for key, v in ({"type": "mlmc", "abs_tol": self.tolerance} | method).items() if v is not None
            },
            "failures": failures or {},
        }


class _Direct:
    """A runner without the runtime's blocks and kept solves, which take most of the time of these quick functions."""

    def __init__(self, model):
        self.model, self.values = model, {}

    def __call__(self, level, normals, indices, call):
        return self.model.evaluate(level, normals[:, : self.model.dimension(level)])

    def sample(self, wanted):
        for sampler, count in wanted.items():
            parts = self.values.setdefault(sampler, [])
            if (have := sum(part.shape[1] for part in parts)) < count:
                parts.append(sampler.run(self, have, count).values)
        return {each: SimpleNamespace(samples=n, values=np.hstack(self.values[each])) for each, n in wanted.items()}

    def publish(self, result, forecast):
        pass


def run_directly(study):
    """The indices that a run of a study without a budget gives."""
    (estimation,) = Study(**study)._resolved.estimations
    return estimation.method.run(estimation.problem, _Direct(estimation.problem.model))


def table(result):
    """The indices and their errors, each (2, inputs)."""
    rows = result["indices"] if isinstance(result, dict) else result.indices
    return (np.array([[row[kind + end] for row in rows] for kind in ("first", "total")]) for end in ("", "_error"))


def named(law, count):
    return {f"x{i}": law for i in range(count)}


def of_product(relative_variances):
    """The indices of a product of independent factors, from each one's variance over its squared mean."""
    v = np.asarray(relative_variances, dtype=float)
    return np.array([v, v * np.prod(1 + v) / (1 + v)]) / (np.prod(1 + v) - 1)


def by_quadrature(function, rules):
    """The indices of a function of a few inputs, from each one's nodes and weights."""
    values = function(0, *np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij", sparse=True))

    def mean(array, axes):
        for axis in axes:
            array = np.expand_dims(np.tensordot(array, rules[axis][1], (axis, 0)), axis)
        return array

    every = range(len(rules))
    values = values - mean(values, every)
    alone = [mean(mean(values, set(every) - {i}) ** 2, [i]).item() for i in every]
    total = [mean((values - mean(values, [i])) ** 2, every).item() for i in every]
    return np.array([alone, total]) / mean(values**2, every).item()


def normal_rule(count):
    """A fine midpoint rule, which unlike Gauss's converges well at a kink."""
    edges = np.linspace(-6, 6, count + 1)
    nodes = (edges[1:] + edges[:-1]) / 2
    return nodes, np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()


def uniform_rule(law, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return law["low"] + (law["high"] - law["low"]) * (nodes + 1) / 2, weights / 2


def ishigami(level, x0, x1, x2, a=7.0, b=0.1):
    return np.sin(x0) * (1 + b * x2**4) + a * np.sin(x1) ** 2


def ishigami_indices(a=7.0, b=0.1):
    one, two, joint = (1 + b * math.pi**4 / 5) ** 2 / 2, a**2 / 8, 8 * b**2 * math.pi**8 / 225
    return np.array([[one, two, 0], [one + joint, two, joint]]) / (one + two + joint)


G_WEIGHTS = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])


def g_function(level, **x):
    return math.prod((abs(4 * x[f"x{i}"] - 2) + a) / (1 + a) for i, a in enumerate(G_WEIGHTS))


def ishigami_levels(level, x0, x1, x2):
    """Its parameters converge by 4 per level, from indices that are 0.14 off."""
    return ishigami(level, x0, x1, x2, 7.0 - 2 * 4.0**-level, 0.1 + 0.02 * 4.0**-level)


def decay(level, x0, x1, x2):
    """u(1) for u' = −k u + s, with random u(0), k and s, by Euler's method. None gives the exact solution."""
    u, k, s = 1 + 0.3 * x0, np.exp(0.3 * x1), 0.5 + 0.1 * x2
    if level is None:
        return s / k + (u - s / k) * np.exp(-k)
    for _ in range(steps := 4 * 2**level):
        u = u + (s - k * u) / steps
    return u


def hidden_by_shift(level, x0, x1):
    """Its mean converges by 4 per level, which hides that its indices converge by 2."""
    return 100 * 4.0**-level + x0 + (1 - 0.5 * 2.0**-level) * x1


def passes(level, x0, x1):
    """A pass or a fail, whose boundary turns with the level."""
    return 1.0 * (x0 + (1 - 0.4 * 4.0**-level) * x1 > 0)


def lognormal(level, x0, x1, x2):
    return np.exp(0.7 * x0 + 0.5 * x1 + 0.2 * x2)


def weakest(level, x0, x1, x2):
    return np.minimum(x0 + 0.5 * x1, 1.5 + x2)


def rarely_matters(level, x0, x1):
    """The second input acts in one sample of 200."""
    return x0 + 3.0 * (x1 > 2.5758293)


def product(level, **x):
    return math.prod(x.values())


def borehole(level, x0, x1, x2, x3, x4, x5, x6, x7):
    log = np.log(x1 / x0)
    return 2 * math.pi * x2 * (x3 - x5) / (log * (1 + 2 * x6 * x2 / (log * x0**2 * x7) + x2 / x4))


BOREHOLE = [
    (0.05, 0.15),
    (100, 5e4),
    (63070, 115600),
    (990, 1110),
    (63.1, 116),
    (700, 820),
    (1120, 1680),
    (9855, 12045),
]


def many(level, **x):
    return sum(np.sin(x[f"x{i}"]) / (1 + i) for i in range(20))


def oscillating(level, x0, x1, x2):
    return np.cos(1 + 9 * x0 + 6 * x1 + 2 * x2)


def resonance(level, x0, x1, x2):
    return (1 + 0.1 * x2) / np.sqrt((1 - (0.8 + 0.1 * x0) ** 2) ** 2 + (0.2 * np.exp(0.2 * x1)) ** 2)


def _twice(shares):
    return np.array([shares, shares]) / np.sum(shares)


@cache
def designed_on():
    """The cases that the estimator's constants were chosen on."""
    smooth, kinked, rare = [normal_rule(40)] * 3, [normal_rule(120)] * 3, 1 - ndtr(2.5758293)
    levels = {"max_level": 10, "cost_ratio": 2.0}
    return {
        "Ishigami": Case(ishigami, named(ANGLE, 3), ishigami_indices()),
        "g": Case(g_function, named(UNIT, 8), of_product(1 / (3 * (1 + G_WEIGHTS) ** 2))),
        "lognormal": Case(lognormal, named(NORMAL, 3), of_product(np.expm1(np.array([0.7, 0.5, 0.2]) ** 2)), 0.02),
        "weakest": Case(weakest, named(NORMAL, 3), by_quadrature(weakest, kinked)),
        "rarely matters": Case(rarely_matters, named(NORMAL, 2), _twice([1, 9 * rare * (1 - rare)])),
        "Ishigami with levels": Case(ishigami_levels, named(ANGLE, 3), ishigami_indices(), model={"max_level": 6}),
        "Euler": Case(decay, named(NORMAL, 3), by_quadrature(lambda _, *x: decay(None, *x), smooth), model=levels),
        "hidden by a shift": Case(hidden_by_shift, named(NORMAL, 2), _twice([1, 1]), 0.02, levels),
        "pass or fail": Case(passes, named(NORMAL, 2), np.array([[1, 1], [2, 2]]) / 3, 0.03, {"max_level": 6}),
    }


@cache
def held_out():
    """The cases that were first run after the constants were fixed."""
    ranges = [{"dist": "uniform", "low": float(low), "high": float(high)} for low, high in BOREHOLE]
    dice = {"dist": "discrete", "values": [1, 2, 6], "probabilities": [0.6, 0.3, 0.1]}  # mean 1.8, variance 2.16
    gamma = {"dist": "gamma", "mean": 1.0, "cv": 0.5}
    return {
        "borehole": Case(
            borehole,
            {f"x{i}": law for i, law in enumerate(ranges)},
            by_quadrature(borehole, [uniform_rule(law, 5) for law in ranges]),
        ),
        "discrete": Case(
            product, {"x0": dice, "x1": gamma, "x2": UNIT}, of_product([2.16 / 1.8**2, 0.25, 1 / 3]), 0.02
        ),
        "20 inputs": Case(
            many, {f"x{i}": NORMAL for i in range(20)}, _twice(1 / (1 + np.array(sorted(range(20), key=str))) ** 2)
        ),
        "oscillating": Case(
            oscillating, named(UNIT, 3), by_quadrature(oscillating, [uniform_rule(UNIT, 30)] * 3), 0.02
        ),
        "resonance": Case(resonance, named(NORMAL, 3), by_quadrature(resonance, [normal_rule(120)] * 3)),
    }
