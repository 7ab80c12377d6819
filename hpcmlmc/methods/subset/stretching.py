"""A second descent, which sees only whether a sample fails, and so is blind to the units of the modes.

A descent of the margin passes by a mode that is measured in larger units than another, or that lies behind a jump or a
plateau. But a mode at the distance β fails at β/s once the normals are multiplied by s. So the samples that fail when
stretched form stages, which close in on every mode at once as the stretch falls to 1.
"""

import sys
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from hpcmlmc._types import Array, BoolArray
from hpcmlmc.methods.ask_tell import Coroutine
from hpcmlmc.methods.limit_state import LimitState
from hpcmlmc.methods.subset.chains import MOST_KEPT, MOST_STAGES, NEAR_ENOUGH, Descent, Stage, grow, next_stage
from hpcmlmc.methods.subset.curve import MarginCurve

_WIDEST = 5.0  # a stretch at which a tenth of the samples pass a plane with a probability of 1e-10
_SEARCHES = 5  # tries for a stage's stretch
_ORDINARY = 0.3  # the probability of a lower margin, above which a sample's margin gives no sign of failure
_NEGLIGIBLE = 0.005  # the share of a stage below which samples with such margins are followed no further
_MOST_LAG = 2.5  # above which stretched stages, at several solves a step, cost less than the margin's alone
_DRIFT = 0.1  # the power of a stage's rarity by which two descents of one plane may differ: 5 times at 1e-7


def _index(probability: float) -> float:
    return float(-ndtri(probability))


@dataclass(frozen=True)
class Stretched:
    """A descent by stretching. Each stage has a probability, and the mean `rank` of its samples' margins.

    A margin's rank is the probability of one as low. Over the probability of the stage it is the sample's lag, which is
    below 1 where the margin leads the same way, and grows tenfold with each stage in a mode that the margin hides.
    """

    descent: Descent
    probabilities: list[float]
    ranks: list[float]

    def probability_at(self, stretch: float) -> float:
        """The probability of failing under any stretch, interpolated as for a plane."""
        shrinks = [0.0, *(1 / stage.stretch for stage in self.descent.stages), 1.0]
        indices = [0.0, *map(_index, self.probabilities), _index(self.descent.probability)]
        return float(ndtr(-np.interp(1 / stretch, shrinks, indices)))

    def lags_in(self, whole: "Stretched") -> bool:
        """Whether these samples, as a part of the `whole`, lag so far that the margin's stages would starve them."""
        for stage, probability, rank in zip(self.descent.stages, self.probabilities, self.ranks, strict=True):
            total = max(whole.probability_at(stage.stretch), probability)
            if (probability / total) * (rank / total) * total**_DRIFT > _MOST_LAG:
                return True
        return False

    def united(self, curve: MarginCurve) -> list[Stage]:
        """Stages that hold the stretched ones, and as much probability again by the margin.

        Neither kind takes anything from the other, so a mode that only one leads to keeps its share of the samples.
        """
        stages = zip(self.descent.stages, self.probabilities, strict=True)
        return [replace(stage, cut=max(curve.quantile(reached), 0.0)) for stage, reached in stages]


@dataclass
class Stretcher:
    """Descends by stretching, with this `share` of the samples passing each stage.

    `curve` is from the descent of the margin, and `beta` is a guess at the reliability index.
    """

    state: LimitState
    curve: MarginCurve
    beta: float
    share: float
    random: np.random.Generator
    unsolved: int = 0  # stretched samples on which the model failed

    def _fail(self, stretch: float, u: Array) -> Coroutine[BoolArray]:
        """Which samples fail when stretched. That only steers, so one that cannot be solved is taken to fail."""
        _, first, place = np.unique(u[:, 0], return_index=True, return_inverse=True)  # chains repeat their states
        margins = yield from self.state.calling(trial=True).at(stretch * u[first])
        self.unsolved += int(np.isnan(margins).sum())
        return np.asarray(~(margins[place] >= 0))

    def _next_stretch(
        self, u: Array, reached: float, wide: tuple[float, float], index: float
    ) -> Coroutine[tuple[float, BoolArray]]:
        """A stretch at which about `share` of a stage's samples fail, and which of them do.

        The search is regula falsi on the reliability index as a function of 1/stretch, which is a line for a plane.
        Its bracket runs from `wide`, a point of that function, to the `index` without a stretch.
        """
        aim, narrow, candidates = _index(reached * self.share), (1.0, index), np.ones(len(u), dtype=bool)
        best, least_miss = (1.0, ~candidates), np.inf
        for _ in range(_SEARCHES):
            part = float(np.clip((aim - wide[1]) / (narrow[1] - wide[1]), 0.05, 0.95))
            shrink, failing = wide[0] + part * (narrow[0] - wide[0]), candidates.copy()
            failing[candidates] = yield from self._fail(1 / shrink, u[candidates])
            kept = float(failing.mean())
            if 0 < kept <= MOST_KEPT and (miss := max(kept / self.share, self.share / kept)) < least_miss:
                best, least_miss = (1 / shrink, failing), miss
            if least_miss <= NEAR_ENOUGH or (not kept and shrink < 1.25 / _WIDEST):
                break
            end = shrink, _index(reached * float(np.clip(kept, 0.2 / len(u), MOST_KEPT)))
            if kept > self.share:
                wide, candidates = end, failing
            else:
                narrow = end
        return best

    def _margins_within(self, stretch: float, least_rank: float, u: Array) -> Coroutine[Array]:
        """The margins of the samples that fail when stretched and have this rank or more, and NaN for the others."""
        margins = np.full(len(u), np.nan)
        if (inside := (yield from self._fail(stretch, u))).any():
            found = np.minimum((yield from self.state.at(u[inside])), sys.float_info.max)  # to be below a cut of inf
            margins[inside] = np.where(self.curve.probability(found) >= least_rank, found, np.nan)
        return margins

    def descend(self, u: Array, g: Array, whole: Stretched | None = None) -> Coroutine[Stretched]:
        """The descent from independent samples and their margins.

        Given the `whole` descent, it is of the part with ordinary margins alone. The modes that the margin shows soon
        drop out of that part, so a hidden mode is not lost among them by chance.
        """
        found: list[Stage] = []
        probabilities, ranks = [], []
        samples, least_rank = len(g), _ORDINARY if whole else 0.0
        chosen = self.curve.probability(g) >= least_rank
        u, g, reached = u[chosen], g[chosen], float(chosen.mean())
        wide = 1 / _WIDEST, min(self.beta / _WIDEST, _index(reached * self.share * NEAR_ENOUGH))
        while len(g) and (failing := float((g < 0).mean())) < self.share / NEAR_ENOUGH and len(found) < MOST_STAGES:
            index = _index(reached * failing) if failing else max(self.beta, _index(reached * self.share / NEAR_ENOUGH))
            stretch, inside = yield from self._next_stretch(u, reached, wide, index)
            kept = float(inside.mean())
            if not kept or (whole and reached * kept < _NEGLIGIBLE * whole.probability_at(stretch)):
                break
            stage = replace(next_stage(found, np.inf, kept), stretch=stretch)
            margin = partial(self._margins_within, stretch, least_rank)
            chains = yield from grow(margin, stage, u[inside], g[inside], samples, self.random)
            u, g, reached = chains.u, chains.g, reached * kept
            wide = 1 / stretch, _index(reached)
            found.append(chains.stage)
            probabilities.append(reached)
            ranks.append(float(self.curve.probability(g).mean()))
        return Stretched(Descent(found, reached * float((g < 0).sum() / max(len(g), 1)), u, g), probabilities, ranks)

    def finds_hidden_mode(self, u: Array, g: Array, whole: Stretched) -> Coroutine[bool]:
        """Whether the `whole` descent from these samples has failures that the margin's stages would starve."""
        return whole.lags_in(whole) or (yield from self.descend(u, g, whole)).lags_in(whole)
