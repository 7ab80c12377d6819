"""Cheap hierarchies and limit states whose answers are known in closed form."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from tests.harness import below, run, study_of

QUICK = {"seconds_per_solve": 3e-8}
CALLS = []  # for a model that counts its own solves
RARE = float(stats.norm.ppf(1 / 150))


def smooth(level, x, y):
    return np.exp(x / 2) + 4.0**-level * (1 + y / 2)


def alternating(level, x, y):
    return x + (-0.4) ** level * (1 + y / 2)


def crossing(level, x, y):
    """Levels 1 and 2 have the same error, so the correction between them vanishes and the next has the other sign."""
    return x + 2.0**-level * (1 - 4 / 3 * 2.0**-level) * (1 + y / 4)


def offset(level, x, y):
    return 1e8 + x + 4.0**-level * (1 + y / 2)


def from_above(level, x, y):
    return x + 0.4 * 4.0**-level * (1 + y / 4)


def erratic(level, x, y):
    """Each level's error is unrelated to the last, so eq. 21 often understates it."""
    return x + 0.5 * 3.0**-level * (0.5 + np.sin(7.0 * (level + 1) * y + level))


# name: the function, its model keys, the quantity, the tolerance, and the truth
HIERARCHIES = {
    "smooth": (smooth, {"error_ratio": 4.0}, None, {"rel_tol": 0.02}, np.exp(1 / 8)),
    "smooth, fitted": (smooth, {}, None, {"abs_tol": 0.02}, np.exp(1 / 8)),
    "alternating": (alternating, {}, None, {"abs_tol": 0.03}, 0.0),
    "crossing": (crossing, {}, None, {"abs_tol": 0.04}, 0.0),
    "crossing, declared": (crossing, {"error_ratio": 2.0}, None, {"abs_tol": 0.04}, 0.0),
    "offset": (offset, {"error_ratio": 4.0}, None, {"abs_tol": 0.02}, 1e8),
    "rare": (from_above, {"error_ratio": 4.0}, below(RARE), {"rel_tol": 0.1}, 1 / 150),
    "rare, fitted": (from_above, {}, below(RARE), {"rel_tol": 0.1}, 1 / 150),
    "rare, alternating": (alternating, {}, below(RARE), {"rel_tol": 0.15}, 1 / 150),
    "rare, erratic": (erratic, {"error_ratio": 3.0}, below(RARE), {"rel_tol": 0.1}, 1 / 150),
    "common, crossing": (crossing, {"error_ratio": 2.0}, below(-1.0), {"rel_tol": 0.08}, stats.norm.cdf(-1)),
}


def hierarchy(name, seed=1, **method):
    function, model, quantity, tolerance, truth = HIERARCHIES[name]
    model = model | (QUICK if quantity else {})
    return study_of(function, quantity, tolerance | method, seed=seed, max_level=10, **model), truth


def linear(level, **x):
    return 4.0 - sum(x.values()) / np.sqrt(len(x))


def two_sided(level, **x):
    return 4.0 - np.abs(x["a"] + x["b"]) / np.sqrt(2)


def sphere(level, **x):
    return 30.0 - sum(value**2 for value in x.values())


def unused(level, **x):
    return 4.0 - (x["x0"] + x["x1"]) / np.sqrt(2)


def series(level, a, b):
    """Two design points at right angles, on surfaces of very different slope."""
    return np.minimum(3.8 - a, 10 * (4.0 - b))


# name: the function, which is negative at failure, its inputs, and the probability of that
LIMIT_STATES = {
    "linear": (linear, "abcde", stats.norm.sf(4)),
    "two-sided": (two_sided, "abc", 2 * stats.norm.sf(4)),
    "sphere": (sphere, "abcde", stats.chi2.sf(30, 5)),
    "unused inputs": (unused, [f"x{i}" for i in range(50)], stats.norm.sf(4)),
    "series": (series, "ab", 1 - stats.norm.cdf(3.8) * stats.norm.cdf(4)),
}


def limit_state(name, seed=1, **method):
    function, inputs, truth = LIMIT_STATES[name]
    return study_of(function, below(0.0), {"rel_tol": 0.05} | method, inputs, seed, **QUICK), truth


def assert_lands_on(result, truth, errors=3):
    """The run has converged, with an error that is within its tolerance and that accounts for its distance."""
    assert result.converged, result.warnings
    assert result.rmse <= result.tolerance
    assert abs(result.estimate - truth) < errors * result.rmse


@dataclass
class Record:
    """How a method did over many seeds."""

    error: float  # the real root mean square error, over the tolerance
    coverage: float
    converged: float

    @classmethod
    def of(cls, make, seeds):
        """`make(seed)` gives a study and its true answer."""
        studies = [make(seed) for seed in range(seeds)]
        (method, truth), results = (studies[0][0]["method"], studies[0][1]), [run(study) for study, _ in studies]
        tolerance = method.get("abs_tol") or method["rel_tol"] * abs(truth)
        return cls(
            float(np.sqrt(np.mean([(result.estimate - truth) ** 2 for result in results])) / tolerance),
            float(np.mean([result.interval[0] <= truth <= result.interval[1] for result in results])),
            float(np.mean([result.converged for result in results])),
        )


def scaled(level, x, y):
    """A lognormal in the limit."""
    return np.exp(x / 2) * (1 + 0.3 * 4.0**-level) + 0.2 * 4.0**-level * (1 + y / 2)


def plain(level, x, y):
    return x * (1 - 0.2 * 4.0**-level) + (-0.25) ** level * (1 + y / 4)


LOGNORMAL = stats.lognorm(0.5)

# name: the function, the quantity, the tolerance, and the truth
SHAPES = {
    "variance": (scaled, {"type": "variance"}, {"rel_tol": 0.05}, LOGNORMAL.var()),
    "standard deviation": (plain, {"type": "standard-deviation"}, {"rel_tol": 0.03}, 1.0),
    "1% quantile": (plain, {"type": "quantile", "probability": 0.01}, {"abs_tol": 0.06}, stats.norm.ppf(0.01)),
    "10% quantile": (scaled, {"type": "quantile", "probability": 0.1}, {"rel_tol": 0.03}, LOGNORMAL.ppf(0.1)),
    "lower shortfall": (
        plain,
        {"type": "expected-shortfall", "probability": 0.05},
        {"abs_tol": 0.05},
        -stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05,
    ),
    "upper shortfall": (
        scaled,
        {"type": "expected-shortfall", "probability": 0.1, "tail": "upper"},
        {"rel_tol": 0.02},
        LOGNORMAL.expect(lb=LOGNORMAL.isf(0.1), conditional=True),
    ),
    "cdf": (scaled, {"type": "cdf"}, {"abs_tol": 0.08}, 1.0),
}


def shape(name, seed=1, **method):
    function, quantity, tolerance, truth = SHAPES[name]
    method = {"type": "mlmc"} | tolerance | method
    return study_of(function, quantity, method, seed=seed, max_level=8, error_ratio=4.0, **QUICK), truth
