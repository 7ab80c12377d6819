"""Standard limit states of standard normals, each with its failure probability and its reliability index.

The probabilities are closed forms or quadratures of them. Failure is a margin below zero.
"""

from functools import cache

import numpy as np
from scipy import integrate, optimize, special, stats

ROOT2 = np.sqrt(2)


class Model:
    max_level, error_ratio = 0, None

    def __init__(self, margin, dimension, seconds=1e-7):
        self.margin, self._dimension, self.seconds = margin, dimension, seconds

    def dimension(self, level):
        return self._dimension

    def cost(self, level):
        return self.seconds

    def evaluate(self, level, normals):
        return self.margin(normals)


def study(margin, dimension, seed=1, seconds=1e-7, **method):
    return {
        "seed": seed,
        "model": Model(margin, dimension, seconds),
        "quantity": {"type": "probability", "below": 0.0},
        "method": method,
    }


def linear(u):
    return 4.5 - u.sum(axis=1) / np.sqrt(u.shape[1])


def convex(u):
    """A paraboloid with the curvature 0.4."""
    return 3.5 - (u[:, 0] + u[:, 1]) / ROOT2 + 0.1 * (u[:, 0] - u[:, 1]) ** 2


def four_branches(u):
    """The series system of Waarts (2000), with design points at 3 and at 3.5."""
    along, across = (u[:, 0] + u[:, 1]) / ROOT2, (u[:, 0] - u[:, 1]) / ROOT2
    return np.minimum(3 + 0.2 * across**2 - np.abs(along), ROOT2 * (3.5 - np.abs(across)))


def unlike_units(u):
    """A series system whose likelier mode is the larger margin until just before it fails."""
    return np.minimum(4.5 - u[:, 0], 10 * (4 - u[:, 1]))


def parabola(u):
    """Der Kiureghian and Dakessian (1998), with two design points."""
    return 5 - u[:, 1] - 0.5 * (u[:, 0] - 0.1) ** 2


def exponentials(u):
    """A sum of unit exponentials passes its 1 − 1e-5 quantile."""
    return _gamma_quantile(u.shape[1]) + special.log_ndtr(-u).sum(axis=1)


@cache
def _gamma_quantile(count):
    return stats.gamma.isf(1e-5, count)


def lognormals(u):
    """A resistance R1·R2 against a load S, all lognormal: a plane, though the margin is far from linear."""
    return np.exp(1.6 + 0.2 * u[:, 0] + 0.1 * u[:, 1]) - np.exp(0.3 * u[:, 2])


def quartic(u):
    """x⁴ + 2y⁴ − 20 with x and y normal (10, 5), on which plain HL-RF does not converge (Wang and Grandhi, 1996)."""
    return (10 + 5 * u[:, 0]) ** 4 + 2 * (10 + 5 * u[:, 1]) ** 4 - 20


def oscillator(u):
    """The undamped oscillator under a pulse of Rajashekhar and Ellingwood (1993), with a weaker force."""
    m, c1, c2, r, force, t = (np.array([1, 1, 0.1, 0.5, 0.6, 1]) + u * [0.05, 0.1, 0.01, 0.05, 0.1, 0.2]).T
    omega = np.sqrt((c1 + c2) / m)
    return 3 * r - np.abs(2 * force / (m * omega**2) * np.sin(omega * t / 2))


def average(function, low=-10, high=10):
    return integrate.quad(lambda x: stats.norm.pdf(x) * function(x), low, high, epsabs=0)[0]


def nearest(margin, dimension, start=0.1):
    """β by SciPy's SLSQP."""
    constraint = {"type": "eq", "fun": lambda u: margin(u[None])[0] / abs(margin(np.zeros((1, dimension)))[0])}
    found = optimize.minimize(
        lambda u: u @ u, np.full(dimension, start), method="SLSQP", constraints=constraint, tol=1e-12,
        jac="3-point", options={"maxiter": 500},
    )  # fmt: skip
    assert found.success
    return np.sqrt(found.fun)


tail = stats.norm.sf
PROBABILITIES = {
    (linear, 2): tail(4.5),
    (linear, 200): tail(4.5),
    (convex, 2): average(lambda x: tail(3.5 + 0.2 * x * x)),
    (four_branches, 2): 2 * tail(3.5) + average(lambda x: 2 * tail(3 + 0.2 * x * x), -3.5, 3.5),
    (parabola, 2): average(lambda x: tail(5 - 0.5 * (x - 0.1) ** 2)),
    (unlike_units, 2): tail(4.5) + tail(4),
    (unlike_units, 50): tail(4.5) + tail(4),
    (exponentials, 20): 1e-5,
    (exponentials, 200): 1e-5,
    (lognormals, 3): tail(1.6 / np.sqrt(0.14)),
}
