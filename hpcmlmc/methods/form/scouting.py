"""Starts for searches, in regions of failure that the gradient at the origin does not lead to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.errands import Errand
from hpcmlmc.methods.form.search import length
from hpcmlmc.methods.limit_state import LimitState
from hpcmlmc.sampling.streams import normals

_BISECTIONS = 6
_FEW_INPUTS = 32  # up to which each is also tried alone


@dataclass(frozen=True)
class Scouts:
    seed: int
    count: int
    starts: int = 4
    only_failing: bool = False  # else those that come nearest to failure make up the number

    def _points(self, dimension: int, beta: float, known: Sequence[Array], wave: int) -> Array:
        """Their spread is such that one in 15 passes any plane at the distance β, however many inputs there are."""
        spread = min(max(beta / 1.5, 1.0), 3.0)
        points = spread * normals(self.seed, f"scouts-{wave}", 0, self.count, dimension)
        for alpha in known:
            points -= 2 * np.outer(np.maximum(points @ alpha, 0.0), alpha)
        axes = np.eye(dimension) if dimension <= _FEW_INPUTS else np.empty((0, dimension))
        straight = np.vstack([axes, -axes, *(-alpha for alpha in known)]) if wave == 0 else axes[:0]
        return np.vstack([points, min(beta + 1.5, 8.0) * straight])

    def send(self, state: LimitState, beta: float, known: Sequence[Array], wave: int = 0) -> Errand[list[Array]]:
        """Starts that lie apart, and away from the `known` directions of failure. `beta` is how far those are."""
        points = self._points(state.dimension, beta, known, wave)
        margins = yield from state.at(points)
        is_new = np.all([points @ alpha < beta / 2 for alpha in known], axis=0)
        failing = points[(margins < 0) & is_new]
        failing = failing[np.argsort(np.linalg.norm(failing, axis=1), kind="stable")[: 4 * self.starts]]
        # Each is drawn in to the surface, and left on its far side, where the gradient is that of the mode that fails.
        inner, outer = np.zeros(len(failing)), np.ones(len(failing))
        for _ in range(_BISECTIONS if len(failing) else 0):
            middle = (inner + outer) / 2
            safe = (yield from state.at(middle[:, None] * failing)) >= 0
            inner, outer = np.where(safe, middle, inner), np.where(safe, outer, middle)
        ranked = sorted(outer[:, None] * failing, key=length)
        if not self.only_failing:
            ranked += [points[i] for i in np.argsort(margins, kind="stable") if margins[i] >= 0]
        starts: list[Array] = []
        for point in ranked:
            if len(starts) < self.starts and all(point @ s < 0.8 * length(point) * length(s) for s in starts):
                starts.append(point)
        return starts
