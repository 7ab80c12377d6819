"""The scales on which a surrogate sees the inputs and an output, of which it takes the likeliest."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.special import ndtri

from hpcmlmc._types import Array
from hpcmlmc.sampling.distributions.unbounded import Normal
from hpcmlmc.sampling.inputs import Inputs

_QUANTILES = ndtri((np.arange(64) + 0.5) / 64)  # over which an input's mean and deviation are taken
_LARGEST_EXPONENT = 600.0  # which stays within the range of a double


@dataclass(frozen=True)
class Coordinates:
    """The standard normals themselves, or with `inputs`, the standardised physical values of the random scalars.

    An output is often simpler in the physical values. It has no steps there from a discrete input, and no plateau from
    a bounded one.
    """

    inputs: Inputs | None = None

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        assert self.inputs
        values = np.array([law.transform(_QUANTILES) for law in self.inputs.marginals.values()])
        deviations = np.std(values, axis=1)
        return np.mean(values, axis=1), np.where(deviations > 0, deviations, np.abs(np.mean(values, axis=1)) + 1e-300)

    def __call__(self, normals: Array) -> Array:
        """Return the coordinates (n, d) of some points."""
        if self.inputs is None:
            return normals
        means, deviations = self._moments
        return np.hstack([(self.inputs.scalars(normals) - means) / deviations, normals[:, len(means) :]])


def has_physical_coordinates(inputs: Inputs | None) -> bool:
    """Say whether the physical values differ from the normals by more than a shift and a scale."""
    marginals = inputs.marginals.values() if inputs else ()
    return any(not isinstance(law, Normal) or law.bounds != (None, None) for law in marginals)


@dataclass(frozen=True)
class Warp:
    """A monotone function of an output, which is zero at `origin`, and rises with it if `sign` is 1.

    A logarithm suits an output that is a product of its inputs. The inverse hyperbolic sine is linear within `width`
    of the origin, and draws in the far values that would otherwise decide the fit (Snelson et al., 2004).
    """

    kind: Literal["linear", "log", "asinh"]
    origin: float
    sign: float
    width: float

    def suits(self, outputs: Array) -> bool:
        """Say whether it is defined for all these outputs."""
        return self.kind != "log" or (self.origin > 0 and not (outputs <= 0).any())

    def __call__(self, outputs: Array) -> Array:
        """Warp some outputs."""
        if self.kind == "log":
            return np.asarray(self.sign * np.log(outputs / self.origin) * (self.origin / self.width))
        margins = self.sign * (outputs - self.origin) / self.width
        return np.arcsinh(margins) if self.kind == "asinh" else margins

    def inverse(self, values: Array) -> Array:
        """Return the outputs that are warped to these values."""
        if self.kind == "linear":
            return self.origin + self.sign * self.width * values
        exponents = self.sign * values * (self.width / self.origin if self.kind == "log" else 1.0)
        exponents = np.clip(exponents, -_LARGEST_EXPONENT / 4, _LARGEST_EXPONENT / 4)
        if self.kind == "log":
            return np.asarray(self.origin * np.exp(exponents))
        return np.asarray(self.origin + self.width * np.sinh(exponents))

    def slopes(self, outputs: Array) -> Array:
        """Return the size of its derivative at some outputs."""
        if self.kind == "log":
            return self.origin / self.width / outputs
        margins = (outputs - self.origin) / self.width
        return (1 / np.hypot(1.0, margins) if self.kind == "asinh" else np.ones_like(margins)) / self.width


def warps_for(outputs: Array, threshold: float | None, sign: float) -> list[Warp]:
    """Return the warps that are worth a try. Without a threshold, their origin is the median of the outputs."""
    origin = float(np.median(outputs)) if threshold is None else threshold
    distances = np.abs(outputs - origin)
    width = float(np.quantile(distances, 0.75) or distances.max() or 1.0)
    if (log := Warp("log", origin, sign, width)).suits(outputs):
        return [Warp("linear", origin, sign, width), log]
    return [Warp("linear", origin, sign, width), Warp("asinh", origin, sign, width)]
