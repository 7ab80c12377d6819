"""Problems with closed forms that the surrogate method is held to, apart from the reliability challenge."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from tests.harness import below, study_of

LEVELS = {"max_level": 5, "cost_ratio": 4.0}


@dataclass(frozen=True)
class Learnable:
    function: object  # of the level and the standard normals (inputs, n)
    inputs: int
    truth: float
    quantity: dict = field(default_factory=lambda: below(0.0))
    model: dict = field(default_factory=dict)
    tolerance: float = 0.1

    def study(self, seed=1, failures=None, **method):
        function, names = self.function, [f"x{i}" for i in range(self.inputs)]
        keys = {"type": "surrogate", "rel_tol": self.tolerance, "max_solves": 300} | method
        keys = {key: value for key, value in keys.items() if value is not None}

        def named(level, **x):
            return function(level, np.array([x[name] for name in names]))

        return study_of(named, self.quantity, keys, names, seed, failures, **self.model)

    def is_covered_by(self, result):
        return result.interval[0] <= self.truth <= result.interval[1]


def plane(level, x):
    return 3 - x.sum(axis=0) / np.sqrt(len(x))


def with_mesh_error(level, x):
    """Level 0 makes the probability about 25 times too small."""
    return plane(level, x) + 0.5 + 4.0**-level * (0.6 + 0.1 * x[2] + 0.05 * np.sin(x[0] * x[1]))


def first_order(level, x):
    return plane(level, x) + 2.0**-level * (0.4 + 0.1 * x[1])


def mode_of_finer_levels(level, x):
    return np.minimum(3.5 - x[0], 3.2 - x[1] + 9 * (level == 0)) + 0.3 * 4.0**-level


def steep_second_mode(level, x):
    """The likelier mode is so steep that no sample of the bulk shows it."""
    signs = np.where(np.arange(len(x)) % 2, -1, 1)
    return np.minimum(1 + plane(level, x), 4 * (3.7 - signs @ x / np.sqrt(len(x))))


def island(level, x):
    """A small disc holds 99% of the probability."""
    return np.minimum(4 - x[0], 6 * (np.hypot(x[0] + 1.8, x[1] - 1.8) - 0.35))


def noisy(size):
    return lambda level, x: plane(level, x) + size * np.sin(1e6 * (x[0] + 1.37 * x[1] + 2.11 * x[2]))


def _of_noisy(size):
    return float(ndtr(-3 - size * np.sin(np.linspace(0, 2 * np.pi, 1000, endpoint=False))).mean())


def step(level, x):
    return 3.5 - x[0] - 1.2 * (x[1] > 1)


def cliff(level, x):
    return np.where(x[1] > 3.2, -1.0, 3.8 - x[0])


def lognormal(level, x):
    """In the limit, its logarithm has a deviation of 0.3."""
    return np.exp(0.3 * x.sum(axis=0) / np.sqrt(len(x))) * (1 + 4.0**-level * (0.1 + 0.02 * np.tanh(x[0])))


def rough(level, x):
    return 5 + np.abs(x[0]) + np.sin(2 * x[1]) * x[2]


def with_jump(level, x):
    return 10 + x[0] + 20 * (x[1] + x[2] > 2 * np.sqrt(2))


def _statistic(kind, truth, tolerance, **keys):
    return Learnable(lognormal, 3, truth, {"type": kind} | keys, LEVELS, tolerance)


_MEAN, _DISC = np.exp(0.045), stats.ncx2.cdf(0.35**2, 2, 2 * 1.8**2)
PROBABILITIES = {
    "plane": Learnable(plane, 2, ndtr(-3)),
    "sphere at 1e-8": Learnable(lambda level, x: 40 - (x**2).sum(axis=0), 3, stats.chi2.sf(40, 3)),
    "levels": Learnable(with_mesh_error, 3, ndtr(-3.5), model=LEVELS),
    "first-order levels": Learnable(first_order, 2, ndtr(-3), model=LEVELS | {"max_level": 7}),
    "mode of finer levels": Learnable(mode_of_finer_levels, 2, 1 - ndtr(3.5) * ndtr(3.2), model=LEVELS),
    "steep second mode": Learnable(steep_second_mode, 2, 1 - ndtr(4) * ndtr(3.7)),
    "island": Learnable(island, 2, ndtr(-4) + _DISC),
    "slight noise": Learnable(noisy(0.01), 3, _of_noisy(0.01)),
}
HARD = {
    "noise": Learnable(noisy(0.3), 3, _of_noisy(0.3)),
    "step": Learnable(step, 3, ndtr(1) * ndtr(-3.5) + ndtr(-1) * ndtr(-2.3)),
    "cliff": Learnable(cliff, 5, 1 - ndtr(3.2) * ndtr(3.8)),
    "mean with a jump": Learnable(with_jump, 3, 10 + 20 * ndtr(-2), {"type": "mean"}, tolerance=0.01),
    "steep second mode in 10 inputs": Learnable(steep_second_mode, 10, 1 - ndtr(4) * ndtr(3.7)),
}
STATISTICS = {
    "mean": _statistic("mean", _MEAN, 0.003),
    "rough mean": Learnable(rough, 3, 5 + np.sqrt(2 / np.pi), {"type": "mean"}, tolerance=0.01),
    "variance": _statistic("variance", _MEAN**2 * np.expm1(0.09), 0.02),
    "low quantile": _statistic("quantile", np.exp(0.3 * ndtri(0.001)), 0.005, probability=0.001),
    "high quantile": _statistic("quantile", np.exp(0.3 * ndtri(0.99)), 0.005, probability=0.99),
    "median": _statistic("cdf", 1.0, 0.01),
    "shortfall": _statistic(
        "expected-shortfall", _MEAN * ndtr(0.3 - ndtri(0.95)) / 0.05, 0.005, probability=0.05, tail="upper"
    ),
}
