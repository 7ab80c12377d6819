"""Design points, and the probability that any of them fails."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from hpcmlmc._types import Array
from hpcmlmc.methods.form.hlrf import SearchOutcome, is_same, length
from hpcmlmc.sampling import sobol

_POINTS = 2**14


@dataclass(frozen=True, eq=False)
class DesignPoint:
    """Failure is taken to be α·u > β. So β is negative where the origin fails."""

    point: Array
    alpha: Array
    beta: float
    slope: float  # the size of the margin's gradient
    second: float | str  # the SORM factor on the side away from the origin, or why there is none
    part: str = ""
    mode: str = ""
    noise: float = 0.0  # of the output around the point, in standard deviations

    @classmethod
    def of(cls, data: dict[str, Any], flipped: bool, part: str, mode: str) -> "DesignPoint":
        found, sign = SearchOutcome("found", np.array(data["point"]), np.array(data["gradient"])), 1 - 2 * flipped
        alpha, slope = sign * found.alpha + 0.0, length(found.gradient)
        return cls(found.point, alpha, sign * found.beta, slope, data["second"], part, mode, data["noise"])

    def index(self, second_order: bool) -> float:
        """The distance of the plane that has this point's probability."""
        if not second_order or isinstance(self.second, str):
            return self.beta
        beyond = min(ndtr(-abs(self.beta)) * self.second, 0.999)
        return float(-ndtri(beyond) * math.copysign(1, self.beta)) if beyond > 0 else self.beta

    def probability(self, second_order: bool = True) -> float:
        return float(ndtr(-self.index(second_order)))


def apart(points: Sequence[DesignPoint]) -> list[DesignPoint]:
    """Nearest first, and without repeats."""
    kept: list[DesignPoint] = []
    for point in sorted(points, key=lambda point: round(point.beta, 9)):
        if not any(is_same(point.point, other.point) and point.alpha @ other.alpha > 0.9999 for other in kept):
            kept.append(point)
    return kept


def union(alphas: Array, betas: Array) -> float:
    """P(α_i·u > β_i for some i), as the sum of P(i) · P(no earlier one | i), which keeps its digits far in the tail.

    The conditional probabilities are taken over Sobol points, to about 1e-4 of the whole.
    """
    order = np.argsort(betas, kind="stable")
    alphas, betas = alphas[order], betas[order]
    each = ndtr(-betas)
    count = max(int((each > 1e-7 * each[0]).sum()), 1)
    if count == 1:
        return float(each[0])
    alphas, betas, total = alphas[:count], betas[:count], float(each[0])
    correlation = alphas @ alphas.T
    values, vectors = np.linalg.eigh(correlation)
    uniforms = sobol.uniforms(0, "series", 0, _POINTS, count + 1)
    free = ndtri(uniforms[:, 1:]) @ (vectors * np.sqrt(values.clip(0)))[:, ::-1].T
    for i in range(1, count):
        given = free[:, :i] + np.outer(-ndtri(uniforms[:, 0] * each[i]) - free[:, i], correlation[i, :i])
        total += each[i] * (given < betas[:i]).all(axis=1).mean()
    return min(float(total), 1.0)


def probability(points: Sequence[DesignPoint], second_order: bool = True) -> float:
    """Of a series system. The points of one mode whose origin fails bound its safe regions, and so unite those."""
    if not (points := apart(points)):
        return 0.0
    alphas, betas = np.array([p.alpha for p in points]), np.array([p.index(second_order) for p in points])
    failing = [p for p in points if p.beta < 0]
    if len(failing) == len(points) > 1 and len({(p.part, p.mode) for p in points}) == 1:
        return 1 - union(-alphas, -betas)
    nearest = {(p.part, p.mode): p for p in failing}.values()
    used = [p.beta >= 0 or p in nearest for p in points]
    return union(alphas[used], betas[used])
