"""Starts for searches, in regions of failure that the gradient at the origin does not lead to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.ask_tell import Coroutine
from hpcmlmc.methods.form.hlrf import length
from hpcmlmc.methods.limit_state import LimitState
from hpcmlmc.sampling.streams import normals

_BISECTIONS = 6
_FEW_INPUTS = 32  # up to which each is also tried alone


@dataclass(frozen=True)
class StartPoints:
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

    def send(self, state: LimitState, beta: float, known: Sequence[Array], wave: int = 0) -> Coroutine[list[Array]]:
        """Starts that lie apart, and away from the `known` directions of failure. `beta` is how far those are."""
        return (yield from self.starts_and_failures(state, beta, known, wave))[0]

    def starts_and_failures(
        self, state: LimitState, beta: float, known: Sequence[Array], wave: int
    ) -> Coroutine[tuple[list[Array], Array]]:
        """The starts of `send`, and all the points that were not safe, those on which the model failed included."""
        points = self._points(state.dimension, beta, known, wave)
        margins = yield from state.at(points)
        is_new = np.all([points @ alpha < beta / 2 for alpha in known], axis=0)
        chosen = np.flatnonzero((margins < 0) & is_new)
        chosen = chosen[np.argsort(np.linalg.norm(points[chosen], axis=1), kind="stable")[: 4 * self.starts]]
        failing, beyond = points[chosen], margins[chosen]
        # Each is drawn in to the surface, and left on its far side, where the gradient is that of the mode that fails.
        inner, outer = np.zeros(len(failing)), np.ones(len(failing))
        for _ in range(_BISECTIONS if len(failing) else 0):
            middle = (inner + outer) / 2
            values = yield from state.at(middle[:, None] * failing)
            safe, beyond = values >= 0, np.where(values >= 0, beyond, values)
            inner, outer = np.where(safe, middle, inner), np.where(safe, outer, middle)
        # An infinite margin has no gradient, so there the near side must do.
        ranked = sorted(np.where(np.isinf(beyond), inner, outer)[:, None] * failing, key=length)
        if not self.only_failing:
            ranked += [points[i] for i in np.argsort(margins, kind="stable") if margins[i] >= 0]
        starts: list[Array] = []
        for point in ranked:
            if len(starts) < self.starts and all(point @ s < 0.8 * length(point) * length(s) for s in starts):
                starts.append(point)
        return starts, points[~(margins >= 0)]
