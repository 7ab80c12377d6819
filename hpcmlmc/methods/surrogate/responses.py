"""The responses of all the outputs that a quantity needs, taken to the limit of the meshes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.surrogate.mesh import Remainder
from hpcmlmc.methods.surrogate.response import Response


class Predicted(NamedTuple):
    """The warped outputs at some points."""

    means: Array  # (responses, n)
    deviations: Array  # (depths, responses, n): each process's part in the error of those
    mesh_errors: Array  # (responses, n)
    terms: Array  # (depths, responses, n): the coarsest level, and each correction


@dataclass(frozen=True)
class ResponseSet:
    """Some responses, each with what is left of it beyond the finest level."""

    each: Sequence[Response]
    remainders: Sequence[Remainder]
    depths: int

    @classmethod
    def of(cls, responses: Sequence[Response]) -> Self:
        """Take the responses on their finest level."""
        return cls(responses, [Remainder()] * len(responses), max(len(each.processes) for each in responses))

    def with_remainders(self, remainders: Sequence[Remainder]) -> Self:
        """Go beyond the finest level."""
        return replace(self, remainders=remainders)

    def gains(self) -> Array:
        """Return the weight (depths, responses) of each process."""
        gains = np.zeros((self.depths, len(self.each)))
        for k, (response, remainder) in enumerate(zip(self.each, self.remainders, strict=True)):
            gains[: len(response.processes), k] = np.abs(response.gains(remainder.multiple))
        return gains

    def means(self, points: Array) -> Array:
        """Predict the warped outputs, (responses, n)."""
        pairs = zip(self.each, self.remainders, strict=True)
        return np.array([remainder.limit(response.terms(points)) for response, remainder in pairs])

    def predict(self, points: Array) -> Predicted:
        """Predict the warped outputs, with their errors."""
        means, mesh_errors = np.empty((2, len(self.each), len(points)))
        terms, deviations = np.zeros((2, self.depths, *means.shape))
        for k, (response, remainder) in enumerate(zip(self.each, self.remainders, strict=True)):
            own, deviations[: len(response.processes), k] = response.terms_and_deviations(points)
            terms[: len(own), k], means[k], mesh_errors[k] = own, remainder.limit(own), remainder.errors(own)
        return Predicted(means, self.gains()[:, :, None] * deviations, mesh_errors, terms)

    def noise(self) -> Array:
        """Return the part (responses,) of the deviations that no more solves would remove."""
        noise = np.zeros((self.depths, len(self.each)))
        for k, response in enumerate(self.each):
            noise[: len(response.processes), k] = [process.noise for process in response.processes]
        return np.asarray(np.linalg.norm(self.gains() * noise, axis=0))
