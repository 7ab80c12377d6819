"""Kriging of one number, by scikit-learn's Gaussian process regression."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor

from hpcmlmc._types import Array
from hpcmlmc.methods.surrogate.kernel import LENGTHS, NOISE, TrendAndMatern, first_guess

# These are judgements.
_MOST_LENGTHS = 30  # inputs, above which they share one correlation length, since a few hundred solves cannot fix more
_MOST_TUNED = 256  # solves that the hyperparameters are fitted to, or four per input. The time grows with their cube
_STEPS = 25  # evaluations of the likelihood in one fit. The next fit goes on from there
_PRIOR_WIDTHS = [5.0, 5.0, 5.0, 4.0, 8.0], 1.5  # of the logarithms of the variances, and of the lengths
_MOST_COVARIANCES = 2**17  # in one prediction, so that they stay in the processor's cache


def _most_probable(objective: Callable[..., Any], start: Array, bounds: Array, guess: Array) -> tuple[Array, float]:
    """Minimise the negative log likelihood, under a wide prior that keeps a fit to few solves from extremes."""
    widths = np.append(_PRIOR_WIDTHS[0], np.full(len(guess) - LENGTHS, _PRIOR_WIDTHS[1]))

    def penalised(theta: Array) -> tuple[float, Array]:
        value, gradient = objective(theta)
        away = (theta - guess) / widths
        return min(value, 1e12) + away @ away / 2, gradient + away / widths

    options = {"maxfun": _STEPS, "ftol": 1e-4}
    best = minimize(penalised, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best.x, best.fun


def _standardised(values: Array) -> tuple[Array, float, float]:
    centre, scale = float(values.mean()), float(values.std()) if np.ptp(values) else 0.0
    return (values - centre) / scale if scale else 0 * values, centre, scale


def tune(
    x: Array, values: Array, variances: Array, start: Array | None, noise: float | None = None
) -> tuple[Array, float]:
    """Return the logarithms of the most probable hyperparameters, and the log density of the values under them.

    The values (n,) at the points (n, d) may have known error `variances`. The search may start from some `noise`, as a
    share of their variance, since the likelihood has no slope that leads there from none.
    """
    guess = first_guess(x.shape[1], x.shape[1] if x.shape[1] <= _MOST_LENGTHS else 1)
    standard, _, scale = _standardised(values)
    if not scale:
        return guess, -math.inf
    used = tuned_rows(*x.shape)
    first = np.exp(guess if start is None else start)
    if noise:
        first[NOISE], first[LENGTHS:] = noise, np.maximum(first[LENGTHS:], 1.0)
    regression = GaussianProcessRegressor(
        TrendAndMatern(first),
        alpha=variances[used] / scale**2,
        optimizer=lambda objective, theta, bounds: _most_probable(objective, theta, bounds, guess),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a term that the data do not need ends at its bound
        regression.fit(x[used], standard[used])
    return regression.kernel_.theta, regression.log_marginal_likelihood_value_ - len(used) * math.log(scale)


def tuned_rows(count: int, inputs: int) -> Any:
    """Return the solves that `tune` uses, which are spread evenly over all."""
    return np.linspace(0, count - 1, min(count, max(_MOST_TUNED, 4 * inputs))).round().astype(int)


@dataclass(frozen=True)
class Kriging:
    """A Gaussian process that is conditioned on some solves. Its deviations are those of a new solve, with noise."""

    regression: Any
    centre: float
    scale: float

    @classmethod
    def fitted(cls, x: Array, values: Array, variances: Array, theta: Array) -> Self:
        """Condition the process with these logarithms of its hyperparameters."""
        standard, centre, scale = _standardised(values)
        alpha = variances / (scale**2 or 1.0)
        regression = GaussianProcessRegressor(TrendAndMatern(np.exp(theta)), alpha=alpha, optimizer=None)
        return cls(regression.fit(x, standard), centre, scale)

    def _pieces(self, x: Array) -> list[Array]:
        rows = max(_MOST_COVARIANCES // len(self.regression.X_train_), 256)
        return [x[start : start + rows] for start in range(0, len(x), rows)]

    def mean(self, x: Array) -> Array:
        """Predict the values (n,) at some points (n, d)."""
        standard: Array = np.concatenate([self.regression.predict(part) for part in self._pieces(x)])
        return self.centre + self.scale * standard

    def mean_and_deviation(self, x: Array) -> tuple[Array, Array]:
        """Predict the values, and the standard deviations of their errors.

        The process is as rough everywhere, and an output may not be. So a deviation is widened by the factor by which
        the process would have understated its error at the nearest solve.
        """
        mean, deviation = np.hstack([self.regression.predict(part, return_std=True) for part in self._pieces(x)])
        solved = self.regression.X_train_ / self.regression.kernel_.values[LENGTHS:]
        sizes, solved = (solved**2).sum(axis=1), 2 * solved / self.regression.kernel_.values[LENGTHS:]
        nearest = np.concatenate([(sizes - part @ solved.T).argmin(axis=1) for part in self._pieces(x)])
        return self.centre + self.scale * mean, self.scale * deviation * self._surprises[nearest]

    @cached_property
    def _surprises(self) -> Array:
        residuals, deviations = self.left_out
        return np.asarray(np.maximum(np.abs(residuals) / np.maximum(deviations, 1e-300), 1.0))

    def covariance(self, x: Array) -> Array:
        """Return the covariance (n, n) of the errors at some points."""
        return np.asarray(self.scale**2 * self.regression.predict(x, return_cov=True)[1])

    @property
    def noise(self) -> float:
        """The standard deviation of the part of the values that no smooth function of the inputs explains."""
        return self.scale * math.sqrt(self.regression.kernel_.values[NOISE])

    @cached_property
    def left_out(self) -> tuple[Array, Array]:
        """Each solve's residual and its predicted deviation, had it been left out (Dubrule, 1983)."""
        inverse = solve_triangular(self.regression.L_, np.eye(len(self.regression.L_)), lower=True)
        precision = (inverse**2).sum(axis=0)
        return self.scale * self.regression.alpha_ / precision, self.scale / np.sqrt(precision)
