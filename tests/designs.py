"""Design problems whose failure probabilities are known at every design, from closed forms or by quadrature."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr, ndtri

from tests.harness import NORMAL, below


def key(name):
    return f"model.inputs.{name}"


def normal(mean, std):
    return {"dist": "normal", "mean": mean, "std": std}


def lognormal(mean, cv):
    return {"dist": "lognormal", "mean": mean, "cv": cv}


def study_of(function, inputs, design, quantity=None, method="importance", **model):
    quantity = quantity or below(0.0)
    return {
        "seed": 1,
        "model": {"type": "python", "function": function, "inputs": inputs, **model},
        "quantity" if "type" in quantity else "quantities": quantity,
        "method": {"type": method, "rel_tol": 0.1},
        "design": design,
    }


@dataclass
class Known:
    study: dict
    probabilities: Callable  # of each quantity, from the variables in their order
    objective: Callable
    start: tuple = None  # of the search for the true optimum

    def with_keys(self, seed=1, **method):
        return self.study | {"seed": seed, "method": self.study["method"] | method}

    @property
    def targets(self):
        target = self.study["design"]["target"]
        return np.array(list(target.values()) if isinstance(target, dict) else [target])

    def ratios(self, design):
        """Each true probability over its target."""
        return np.atleast_1d(self.probabilities(*design.values())) / self.targets

    def optimum(self, share=1.0):
        """The true optimum for a share of the targets, from the exact probabilities."""
        bounds = np.array(list(self.study["design"]["variables"].values()))
        start, sign = np.array(self.start), 1 if "minimise" in self.study["design"] else -1

        def room(z):
            found = np.clip(self.probabilities(*(start * (1 + z / 10))), 1e-200, 0.99)
            return ndtri(share * self.targets) - ndtri(found)

        size = abs(self.objective(*self.start))
        best = optimize.minimize(
            lambda z: 10 * sign * self.objective(*(start * (1 + z / 10))) / size,
            np.zeros(len(start)),
            method="SLSQP",
            bounds=10 * (bounds / start[:, None] - 1),
            constraints={"type": "ineq", "fun": room},
            options={"ftol": 1e-10, "maxiter": 500},
        )
        assert room(best.x).min() > -1e-3
        return start * (1 + best.x / 10)


def _log_moments(mean, cv):
    variance = math.log1p(cv**2)
    return math.log(mean) - variance / 2, variance


def tie(target=1e-6, **model):
    """The area of a tie with a lognormal strength and load. Each level's error is a quarter of the last's."""
    (strength, s2), (load, l2) = _log_moments(300, 0.08), _log_moments(1e4, 0.2)
    error = 0.12 if model.get("max_level") else 0.0
    return Known(
        study_of(
            lambda level, area, strength, load: area * strength / load * (1 + error * 4.0**-level),
            {"area": 50.0, "strength": lognormal(300.0, 0.08), "load": lognormal(1e4, 0.2)},
            {"target": target, "variables": {key("area"): [10, 400]}, "minimise": key("area")},
            below(1.0),
            **model,
        ),
        lambda area: ndtr(-(math.log(area) + strength - load) / math.sqrt(s2 + l2)),
        lambda area: area,
        (80,),
    )


def allowable(target=1e-4):
    """The greatest threshold below which a Weibull strength falls rarely enough."""
    return Known(
        study_of(
            lambda level, strength, noise: strength + 0 * noise,
            {"strength": {"dist": "weibull", "shape": 12.0, "scale": 500.0}, "noise": NORMAL},
            {"target": target, "variables": {"quantity.below": [50, 600]}, "maximise": "quantity.below"},
            below(100.0),
        ),
        lambda load: -math.expm1(-((load / 500) ** 12)),
        lambda load: load,
        (250,),
    )


def scatter(target=1e-5):
    """The greatest scatter of six errors, whose sum of squares is chi-squared. First order is far out on it."""
    return Known(
        study_of(
            lambda level, error: 1 - (error**2).sum(axis=1),
            {"error": normal(0.0, 0.1) | {"size": 6}},
            {"target": target, "variables": {key("error.std"): [0.01, 1]}, "maximise": key("error.std")},
        ),
        lambda std: stats.chi2.sf(std**-2, 6),
        lambda std: std,
        (0.17,),
    )


_FIVE, _COSTS, _STDS = "abcde", np.array([1.0, 2.0, 3.0, 1.5, 0.5]), np.array([0.1, 0.2, 0.15, 0.3, 0.25])


def _five(function, probability, target, low, high):
    design = {"target": target, "variables": {key(f"{name}.mean"): [low, high] for name in _FIVE}}
    design["minimise"] = dict(zip(design["variables"], _COSTS.tolist(), strict=True))
    inputs = {name: normal(3.0, std) for name, std in zip(_FIVE, _STDS.tolist(), strict=True)}
    return design, inputs, lambda *means: probability(np.array(means)), lambda *means: _COSTS @ means


def chain(target=1e-6):
    """Five links under one output, the least of their strengths. Each is a way to fail."""

    def weakest(level, **links):
        return np.min(list(links.values()), axis=0) - 1

    design, inputs, *known = _five(weakest, lambda m: -np.expm1(np.log1p(-ndtr((1 - m) / _STDS)).sum()), target, 0.5, 6)
    return Known(study_of(weakest, inputs, design), *known, tuple(1 + 5.2 * _STDS))


def springs(target=1e-6):
    """Five springs in a row, each under a normal force of its own. The optimum is inside the ranges."""

    def stretch(level, force, **stiffness):
        return (force / np.column_stack(list(stiffness.values()))).sum(axis=1)

    variables = {key(name): [0.5, 20] for name in _FIVE}
    design = {"target": target, "variables": variables, "minimise": dict(zip(variables, _COSTS.tolist(), strict=True))}
    inputs = dict.fromkeys(_FIVE, 3.0) | {"force": normal(1.0, 0.3) | {"size": 5}}
    return Known(
        study_of(stretch, inputs, design, {"type": "probability", "above": 2.0}),
        lambda *k: ndtr(((1 / np.array(k)).sum() - 2) / (0.3 * np.linalg.norm(1 / np.array(k)))),
        lambda *k: _COSTS @ k,
        (4,) * 5,
    )


def resonance(target=1e-4):
    """A frequency must keep clear of 10, and above 7.5. The lower of the two safe ranges is the lighter."""

    def probability(mean):
        return ndtr((11 - mean) / 0.1) - ndtr((9 - mean) / 0.1) + ndtr((7.5 - mean) / 0.1)

    return Known(
        study_of(
            lambda level, frequency: np.minimum(np.abs(frequency - 10) - 1, frequency - 7.5),
            {"frequency": normal(14.0, 0.1)},
            {"target": target, "variables": {key("frequency.mean"): [5, 15]}, "minimise": key("frequency.mean")},
        ),
        probability,
        lambda mean: mean,
        (8,),
    )


def redundant(target=1e-6):
    """Two independent members, which must both fail."""
    both = {"type": "probability", "all": [{"output": "a", "below": 1.0}, {"output": "b", "below": 1.0}]}
    variables = {key("a.mean"): [1.1, 4], key("b.mean"): [1.1, 4]}
    return Known(
        study_of(
            lambda level, a, b: {"a": a, "b": b},
            {"a": normal(2.0, 0.2), "b": normal(2.0, 0.3)},
            {"target": target, "variables": variables, "minimise": lambda d: sum(v**4 for v in d.values())},
            both,
        ),
        lambda a, b: ndtr((1 - a) / 0.2) * ndtr((1 - b) / 0.3),
        lambda a, b: a**4 + b**4,
        (1.8, 1.8),
    )


def _youn_choi(level, x1, x2):
    return {
        "g1": x1**2 * x2 / 20 - 1,
        "g2": (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1,
        "g3": 80 / (x1**2 + 8 * x2 + 5) - 1,
    }


def _youn_choi_probabilities(m1, m2, std=0.3):
    """Each condition is an interval of x2 for a given x1, which leaves one integral."""
    u, weights = np.polynomial.hermite_e.hermegauss(120)
    x, weights = m1 + std * u, weights / weights.sum()
    a, b, c = 1 / 24, (x - 5) / 15 - (x - 12) / 60, (x - 5) ** 2 / 30 + (x - 12) ** 2 / 120 - 1
    root = np.sqrt((b**2 - 4 * a * c).clip(0))
    second = ndtr(((root - b) / (2 * a) - m2) / std) - ndtr(((-root - b) / (2 * a) - m2) / std)
    return np.array([ndtr((20 / x**2 - m2) / std), second, ndtr((m2 - (75 - x**2) / 8) / std)]) @ weights


def youn_choi():
    """Youn and Choi's problem of two means and three requirements, at an index of 3. The third is far from binding."""
    variables = {key("x1.mean"): [0, 10], key("x2.mean"): [0, 10]}
    return Known(
        study_of(
            _youn_choi,
            {"x1": normal(5.0, 0.3), "x2": normal(5.0, 0.3)},
            {"target": float(ndtr(-3)), "variables": variables, "minimise": dict.fromkeys(variables, 1)},
            {name: below(0.0) | {"output": name} for name in ("g1", "g2", "g3")},
        ),
        _youn_choi_probabilities,
        lambda x1, x2: x1 + x2,
        (3.5, 3.3),
    )


def _column_probability(b, h):
    """Given the force and the yield stress, the moment at failure is known, and it is normal."""
    u, weights = np.polynomial.hermite_e.hermegauss(60)
    mu, variance = _log_moments(5.0, 0.1)
    force, stress = 500 + 100 * u[:, None], np.exp(mu + math.sqrt(variance) * u)
    moment = (1 - (force / (b * h * stress)) ** 2) * b * h**2 * stress / 4
    return weights @ ndtr((2000 + 200 * u[:, None] - moment) / (400 * math.sqrt(0.75))) @ weights / weights.sum() ** 2


def short_column():
    """Kuschel and Rackwitz's (1997), as Dakota's manual has it. Its optimum by FORM is b = 8.68 and h = 25."""
    return Known(
        study_of(
            lambda level, b, h, P, M, Y: 1 - 4 * M / (b * h**2 * Y) - (P / (b * h * Y)) ** 2,
            {"b": 5.0, "h": 15.0, "P": normal(500.0, 100.0), "M": normal(2000.0, 400.0), "Y": lognormal(5.0, 0.1)},
            {
                "target": 0.00621,
                "variables": {key("b"): [5, 15], key("h"): [15, 25]},
                "minimise": lambda design: design[key("b")] * design[key("h")],
            },
            copula={"inputs": ["P", "M"], "matrix": [[1.0, 0.5], [0.5, 1.0]]},
        ),
        _column_probability,
        lambda b, h: b * h,
        (9, 24),
    )


PROBLEMS = {
    "tie": tie(),
    "tie on levels": tie(max_level=6, error_ratio=4.0),
    "allowable": allowable(),
    "scatter": scatter(),
    "resonance": resonance(),
    "redundant": redundant(),
    "chain": chain(),
    "springs": springs(),
    "Youn and Choi": youn_choi(),
    "short column": short_column(),
}
