"""Hierarchies that converge slowly, noisily or not at all. The mean of each that has a limit is zero."""

import numpy as np

from tests.harness import study_of
from tests.known import QUICK


def hierarchy(error, scatter, decay):
    """A level's mean is error(level), and its noise falls by `decay` a level."""
    return lambda level, x, y: x + error(level) + scatter * decay**-level * y


def tail(*corrections, ratio):
    """The error of these corrections, which go on falling by `ratio`."""
    series = [*corrections, *(corrections[-1] / ratio ** np.arange(1, 200))]
    return lambda level: -sum(series[level:])


# name: the function, and the tolerance
CONVERGING = {
    "slow": (hierarchy(lambda n: 1.3**-n, 0.5, 1.3), 0.4),
    "slow, under noise that falls fast": (hierarchy(lambda n: 0.6 * 1.25**-n, 2.0, 2.0), 0.25),
    "slow and noisy": (hierarchy(lambda n: 1.4**-n, 3.0, 1.4), 0.3),
    "fast, then slow": (hierarchy(lambda n: 4.0**-n + 0.3 * 1.25**-n, 0.1, 2.0), 0.15),
    "slowing": (hierarchy(lambda n: 1 / (n + 1), 0.1, 2.0), 0.3),
    "rising first": (hierarchy(tail(-0.25, -0.3, -0.2, ratio=1.6), 1.3, 1.45), 0.6),
    "changing sign": (hierarchy(tail(0.07, -0.1, -0.05, ratio=2.0), 0.9, 1.6), 0.2),
    "noise alone": (hierarchy(lambda n: 0.0, 1.0, 1.6), 0.15),
}
DIVERGING = {
    "drifting": (hierarchy(lambda n: 0.01 * n, 0.0, 1.0), 0.5),
    "drifting, under noise that falls fast": (hierarchy(lambda n: 0.1 * n, 1.0, 2.0), 0.3),
    "harmonic": (hierarchy(lambda n: 0.2 * sum(1 / k for k in range(1, n + 1)), 0.05, 2.0), 0.3),
}


def study(name, seed, max_level=8, **model):
    function, tolerance = (CONVERGING | DIVERGING)[name]
    method = {"type": "mlmc", "abs_tol": tolerance, "theta": 0.1}
    return study_of(function, None, method, seed=seed, max_level=max_level, cost_ratio=4.0, **QUICK, **model)
