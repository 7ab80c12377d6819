"""The pilot's second pass scales the normals, as in scaled-sigma sampling (Sun et al., 2015).

It sees only whether a sample fails, so the units of the modes do not matter to it.

A pass by the margin misses a mode that is measured in larger units than another, or that lies behind a jump or a
plateau. But a mode at the distance β fails at β/s once the normals are multiplied by s. So the samples that fail when
scaled form stages, which close in on every mode at once as the scale falls to 1.
"""

import sys
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from hpcmlmc._types import Array, BoolArray
from hpcmlmc.methods.ask_tell import Coroutine
from hpcmlmc.methods.limit_state import LimitState
from hpcmlmc.methods.subset.chains import MOST_KEPT, MOST_STAGES, NEAR_ENOUGH, PilotPass, Stage, grow, next_stage
from hpcmlmc.methods.subset.curve import MarginCurve

_WIDEST = 5.0  # a scale at which a tenth of the samples pass a plane with a probability of 1e-10

# All these are judgements, unless they say otherwise.
_SEARCHES = 5  # tries for a stage's scale
_ORDINARY = 0.3  # the probability of a lower margin, above which a sample's margin gives no sign of failure
_NEGLIGIBLE = 0.005  # the share of a stage below which samples with such margins are followed no further
_MOST_LAG = 2.5  # above which scaled stages, at several solves a step, cost less than the margin's alone
_MOST_UNEVEN = 5.0  # the same for the unevenness. Two planes reach it when their units are a factor of 1.3 apart
_DRIFT = 0.1  # the power of a stage's rarity by which two passes of one plane may differ: 5 times at 1e-7
_WITHIN_BRACKET = 0.05, 0.95  # so that each try narrows the bracket
_NEAR_WIDEST = 1.25  # if no sample fails within this factor of the widest scale, the search ends
_FEWEST_FAILING = 0.2  # stands in for no failing sample, whose reliability index would be infinite


def _index(probability: float) -> float:
    return float(-ndtri(probability))


@dataclass(frozen=True)
class ScaledPass:
    """This is a pass by scaling. Each stage has a probability, and the mean percentile of its samples' margins.

    A margin's percentile is the probability of one as low. A sample's lag is that over the probability of its stage.
    It is below 1 where the margin leads the same way, and grows tenfold per stage in a mode that the margin hides.

    A lag rests on the rough probabilities of two passes, whose noise conceals a mode that lags only a little. The
    `unevenness` rests on neither. Where the margin leads the same way, a stage's percentiles are uniform, so their mean
    is twice their lower quartile. It is the product over the stages of the factor by which the mean exceeds that.
    """

    pilot_pass: PilotPass
    probabilities: list[float]
    percentiles: list[float]
    unevenness: float

    def probability_at(self, scale: float) -> float:
        """Return the probability of failing at any scale, interpolated as for a plane."""
        shrinks = [0.0, *(1 / stage.scale for stage in self.pilot_pass.stages), 1.0]
        indices = [0.0, *map(_index, self.probabilities), _index(self.pilot_pass.probability)]
        return float(ndtr(-np.interp(1 / scale, shrinks, indices)))

    def lags_in(self, whole: "ScaledPass") -> bool:
        """Say whether these samples, as a part of the `whole`, lag so far that the margin's stages would miss them."""
        for stage, probability, percentile in zip(
            self.pilot_pass.stages, self.probabilities, self.percentiles, strict=True
        ):
            total = max(whole.probability_at(stage.scale), probability)
            if (probability / total) * (percentile / total) * total**_DRIFT > _MOST_LAG:
                return True
        return False

    def united(self, curve: MarginCurve) -> list[Stage]:
        """Return stages that hold the scaled ones, and as much probability again by the margin.

        Neither kind takes anything from the other, so a mode that only one leads to keeps its share of the samples.
        """
        stages = zip(self.pilot_pass.stages, self.probabilities, strict=True)
        return [replace(stage, threshold=max(curve.quantile(reached), 0.0)) for stage, reached in stages]


@dataclass
class ScaledSigmaSearch:
    """This finds stages by scaling, so that this `share` of the samples passes each.

    `curve` is from the pass of the margin, and `beta` is a guess at the reliability index.
    """

    state: LimitState
    curve: MarginCurve
    beta: float
    share: float
    random: np.random.Generator
    unsolved: int = 0  # scaled samples on which the model failed

    def _fail(self, scale: float, u: Array) -> Coroutine[BoolArray]:
        """Find which samples fail when scaled. That only steers, so one that cannot be solved is taken to fail."""
        _, first, place = np.unique(u[:, 0], return_index=True, return_inverse=True)  # chains repeat their states
        margins = yield from self.state.calling(trial=True).at(scale * u[first])
        self.unsolved += int(np.isnan(margins).sum())
        return np.asarray(~(margins[place] >= 0))

    def _next_scale(
        self, u: Array, reached: float, wide: tuple[float, float], index: float
    ) -> Coroutine[tuple[float, BoolArray]]:
        """Find a scale at which about `share` of a stage's samples fail, and which of them do.

        The search is regula falsi on the reliability index as a function of 1/scale, which is a line for a plane.
        Its bracket runs from `wide`, a point of that function, to the `index` at a scale of 1.
        """
        aim, narrow, candidates = _index(reached * self.share), (1.0, index), np.ones(len(u), dtype=bool)
        best, least_miss = (1.0, ~candidates), np.inf
        for _ in range(_SEARCHES):
            part = float(np.clip((aim - wide[1]) / (narrow[1] - wide[1]), *_WITHIN_BRACKET))
            shrink, failing = wide[0] + part * (narrow[0] - wide[0]), candidates.copy()
            failing[candidates] = yield from self._fail(1 / shrink, u[candidates])
            kept = float(failing.mean())
            if 0 < kept <= MOST_KEPT and (miss := max(kept / self.share, self.share / kept)) < least_miss:
                best, least_miss = (1 / shrink, failing), miss
            if least_miss <= NEAR_ENOUGH or (not kept and shrink < _NEAR_WIDEST / _WIDEST):
                break
            end = shrink, _index(reached * float(np.clip(kept, _FEWEST_FAILING / len(u), MOST_KEPT)))
            if kept > self.share:
                wide, candidates = end, failing
            else:
                narrow = end
        return best

    def _margins_within(self, scale: float, least_percentile: float, u: Array) -> Coroutine[Array]:
        """Return the margins of samples that fail when scaled and reach this percentile, and NaN for the others."""
        margins = np.full(len(u), np.nan)
        if (inside := (yield from self._fail(scale, u))).any():
            found = np.minimum(
                (yield from self.state.at(u[inside])), sys.float_info.max
            )  # to be below a threshold of inf
            margins[inside] = np.where(self.curve.probability(found) >= least_percentile, found, np.nan)
        return margins

    def run_pass(self, u: Array, g: Array, whole: ScaledPass | None = None) -> Coroutine[ScaledPass]:
        """Make a pass from independent samples and their margins.

        Given the `whole` pass, it is of the part with ordinary margins alone. The modes that the margin shows soon
        drop out of that part, so a hidden mode is not lost among them by chance.
        """
        found: list[Stage] = []
        probabilities, percentiles, unevenness = [], [], 1.0
        samples, least_percentile = len(g), _ORDINARY if whole else 0.0
        chosen = self.curve.probability(g) >= least_percentile
        u, g, reached = u[chosen], g[chosen], float(chosen.mean())
        wide = 1 / _WIDEST, min(self.beta / _WIDEST, _index(reached * self.share * NEAR_ENOUGH))
        while len(g) and (failing := float((g < 0).mean())) < self.share / NEAR_ENOUGH and len(found) < MOST_STAGES:
            index = _index(reached * failing) if failing else max(self.beta, _index(reached * self.share / NEAR_ENOUGH))
            scale, inside = yield from self._next_scale(u, reached, wide, index)
            kept = float(inside.mean())
            if not kept or (whole and reached * kept < _NEGLIGIBLE * whole.probability_at(scale)):
                break
            stage = replace(next_stage(found, np.inf, kept), scale=scale)
            margin = partial(self._margins_within, scale, least_percentile)
            chains = yield from grow(margin, stage, u[inside], g[inside], samples, self.random)
            u, g, reached = chains.u, chains.g, reached * kept
            wide = 1 / scale, _index(reached)
            found.append(chains.stage)
            probabilities.append(reached)
            own = self.curve.probability(g)
            percentiles.append(float(own.mean()))
            unevenness *= percentiles[-1] / (2 * max(float(np.quantile(own, 0.25)), sys.float_info.min))
        last = PilotPass(found, reached * float((g < 0).sum() / max(len(g), 1)), u, g)
        return ScaledPass(last, probabilities, percentiles, unevenness)

    def finds_hidden_mode(self, u: Array, g: Array, whole: ScaledPass) -> Coroutine[bool]:
        """Say whether the `whole` pass from these samples has failures that the margin's stages would miss."""
        if whole.unevenness > _MOST_UNEVEN or whole.lags_in(whole):
            return True
        return (yield from self.run_pass(u, g, whole)).lags_in(whole)
