"""The prior covariance of a Kriging model, as a kernel for scikit-learn, which takes most of a second to import."""

import math
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Hyperparameter, Kernel

from hpcmlmc._types import Array

LINEAR, SQUARES, PRODUCTS, ROUGH, NOISE, LENGTHS = range(6)
"""The places of the hyperparameters: five variances, and then the correlation lengths."""

_CONSTANT = 4.0  # the variance of the constant term, for data of unit variance
_JITTER = 1e-11  # of the prior variance, on the diagonal, which keeps the factorisation from breaking down
_VARIANCES = [(1e-9, 1e3), (1e-9, 1e3), (1e-9, 1e3), (1e-8, 1e4), (1e-10, 2.0)]
_LENGTHS = 0.1, 1e3


def _matern(squared_distances: Array) -> tuple[Array, Array]:
    """Return Matérn's correlation of smoothness 5/2, and −2 times its derivative by the squared distance."""
    root = np.sqrt(5 * np.maximum(squared_distances, 0.0))
    decay = np.exp(-root)
    first = (1 + root) * decay
    return first + root * root * decay / 3, first * (5 / 3)


class TrendAndMatern(Kernel):  # type: ignore[misc]
    """A quadratic trend with random coefficients, a Matérn process around it, and noise.

    It is one class and not a sum of the library's kernels, whose gradients take several times as long.
    """

    def __init__(self, values: Array) -> None:
        self.values = values

    @property
    def hyperparameter_values(self) -> Hyperparameter:
        """The hyperparameters, as the library asks for them."""
        return Hyperparameter("values", "numeric", np.exp(self.bounds), len(self.values))

    @property
    def theta(self) -> Array:
        """The logarithms of the hyperparameters."""
        return np.log(self.values)

    @theta.setter
    def theta(self, theta: Array) -> None:
        self.values = np.exp(theta)

    @property
    def bounds(self) -> Array:
        """The range of each of `theta`."""
        return np.log([*_VARIANCES, *[_LENGTHS] * (len(self.values) - LENGTHS)])

    def is_stationary(self) -> bool:
        """Say that the covariance depends on more than the distance."""
        return False

    def _trends(self, linear: Array, squares: Array) -> list[Array]:
        return [self.values[LINEAR] * linear, self.values[SQUARES] * squares, self.values[PRODUCTS] * linear * linear]

    def diag(self, X: Array) -> Array:
        """Return the prior variance of a solve at each point, with its noise."""
        trends = self._trends((X**2).mean(axis=1), ((X**2 - 1) ** 2).mean(axis=1))
        return np.asarray((1 + _JITTER) * (_CONSTANT + sum(trends) + self.values[ROUGH]) + self.values[NOISE])

    def __call__(self, X: Array, Y: Array | None = None, eval_gradient: bool = False) -> Any:
        """Return the covariances of two sets of points, or of one set's solves, with their gradients if asked."""
        other, inputs = X if Y is None else Y, X.shape[1]
        near, far = X / self.values[LENGTHS:], other / self.values[LENGTHS:]
        distances = (near**2).sum(axis=1)[:, None] + (far**2).sum(axis=1) - 2 * near @ far.T
        trends = self._trends(X @ (other.T / inputs), (X**2 - 1) @ ((other.T**2 - 1) / inputs))
        correlation, slope = _matern(distances)
        correlation *= self.values[ROUGH]
        covariance = _CONSTANT + correlation + trends[0] + trends[1] + trends[2]
        if Y is None:
            covariance[np.diag_indices(len(X))] = self.diag(X)
        if not eval_gradient:
            return covariance
        gradient = np.empty((len(self.values), *covariance.shape))
        gradient[:LENGTHS] = *trends, correlation, self.values[NOISE] * np.eye(len(X))
        is_isotropic = len(self.values) == LENGTHS + 1
        gradient[LENGTHS:] = distances if is_isotropic else (near.T[:, :, None] - near.T[:, None, :]) ** 2
        gradient[LENGTHS:] *= self.values[ROUGH] * slope
        return covariance, gradient.transpose(1, 2, 0)


def first_guess(inputs: int, lengths: int) -> Array:
    """Return logarithms of the hyperparameters from which a fit starts."""
    return np.log([0.3, 0.03, 0.03, 0.5, 1e-6, *[2 * math.sqrt(inputs)] * lengths])
