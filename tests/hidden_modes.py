"""Hierarchies with a weak mode that only the finer levels show, in a small share of samples, with closed forms."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from tests.harness import below


@dataclass(frozen=True)
class HiddenMode:
    """The margin is `beta` + x. From `level` on, the `share` of samples with the largest y have a second mode.

    That mode takes `drop` from the margin. Without a `drop`, it is a margin of its own that fails in those samples.
    """

    beta: float = 2.8
    share: float = 0.01
    drop: float | None = 4.0
    level: int = 2
    error: float = 0.05  # of level 0, which falls fourfold a level
    converges_from: int = 0
    max_level, error_ratio = 6, 4.0

    def dimension(self, level):
        return 2

    def cost(self, level):
        return 3e-8 * 4**level

    def evaluate(self, level, normals):
        x, y = normals.T
        margin, edge = self.beta + x, -special.ndtri(self.share)
        if level >= self.level:
            margin = np.minimum(margin, edge - y) if self.drop is None else margin - self.drop * (y > edge)
        return margin + self.error * 4.0**-level

    @property
    def probability(self):
        weakened = 1.0 if self.drop is None else stats.norm.sf(self.beta - self.drop)
        return (1 - self.share) * stats.norm.sf(self.beta) + self.share * weakened

    def study(self, seed=1, **method):
        return {"seed": seed, "model": self, "quantity": below(0.0), "method": method}
