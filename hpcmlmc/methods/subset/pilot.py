"""The pilot of subset simulation, which fixes the stages and is no part of the estimate."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from hpcmlmc._types import Array
from hpcmlmc.methods.ask_tell import Coroutine
from hpcmlmc.methods.limit_state import LimitState
from hpcmlmc.methods.subset.chains import Stage, descend, generator
from hpcmlmc.methods.subset.curve import MarginCurve
from hpcmlmc.methods.subset.stretching import Stretcher

_NEAR = 16  # samples near the limit state from each descent, for the levels' rate of convergence
_NEGLIGIBLE = 1e-3  # a ratio of the two descents' probabilities that their noise hardly ever explains
_USUAL_BETA = 4.5  # the guess at the reliability index where the margin leads to no failure


@dataclass(frozen=True, eq=False)
class Pilot:
    """What the pilot has found on one level."""

    stages: tuple[Stage, ...]
    direction: Array  # (d,), for the stages' floors, or empty
    probability: float  # of failure, roughly, or zero if none was seen
    curve: MarginCurve
    near: Array  # (n, d): samples near the limit state
    unsolved: int  # stretched samples on which the model failed

    @classmethod
    def of(cls, data: dict[str, Any]) -> Self:
        """The pilot that `stages` has given as plain data."""
        curve = MarginCurve(np.array(data["curve"]["margins"]), np.array(data["curve"]["scores"]))
        found = tuple(Stage(**stage) for stage in data["stages"])
        near, direction = np.array(data["near"]), np.array(data["direction"])
        return cls(found, direction, data["probability"], curve, near, data["unsolved"])

    @property
    def is_stretched(self) -> bool:
        """Whether the stages also hold the samples that fail when stretched."""
        return any(stage.stretch > 1 for stage in self.stages)

    @property
    def solves(self) -> float:
        """The solves of one family, on average."""
        stretches = [sum(later.stretch > 1 for later in self.stages[n:]) for n in range(len(self.stages) + 1)]
        steps = (stage.solved * (1 - 1 / stage.length) * (1 + stretches[n]) for n, stage in enumerate(self.stages))
        return 1 + stretches[0] + sum(steps)


def _nearest(u: Array, g: Array) -> Array:
    """The distinct samples whose margins are nearest to zero."""
    distinct = np.unique(u[:, 0], return_index=True)[1]
    return np.asarray(u[distinct[np.argsort(np.abs(g[distinct]), kind="stable")[:_NEAR]]])


def stages(state: LimitState, seed: int, samples: int, share: float) -> Coroutine[dict[str, Any]]:
    """Descend by the margin and by stretching, and unite their stages if the margin's alone would starve a mode."""
    random = generator(seed, f"stages-{state.level}", 0)
    u = random.standard_normal((samples, state.dimension))
    g = yield from state.at(u)
    by_margin, curve, direction = yield from descend(state, u, g, share, random)
    found, probability, near = by_margin.stages, by_margin.probability, _nearest(by_margin.u, by_margin.g)

    stretcher = Stretcher(state, curve, float(-ndtri(probability)) if probability else _USUAL_BETA, share, random)
    stretched = yield from stretcher.descend(u, g)
    matters = stretched.descent.probability > _NEGLIGIBLE * probability and len(stretched.descent.stages) > 0
    if matters and (not probability or (yield from stretcher.finds_hidden_mode(u, g, stretched))):
        found, direction, probability = stretched.united(curve), np.empty(0), stretched.descent.probability
        near = np.vstack([near, _nearest(stretched.descent.u, stretched.descent.g)])
    return asdict(Pilot(tuple(found), direction, probability, curve, near, stretcher.unsolved))
