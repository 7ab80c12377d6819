"""What is left from the finest level to the limit of the meshes, from the same few points solved on each level.

Where their corrections fall steadily, the rest is a geometric series whose ratio lies in a range. The remainder is
then the middle of what that range gives, and its error reaches to both ends. Otherwise nothing is extrapolated, and the
error is the bias that MLMC would state.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.stats.moments import Moments, SampleStatistics
from hpcmlmc.stats.rates import SLOWEST, error_ratio, remaining_error
from hpcmlmc.stats.trend import RateEstimate, trend_of

SECOND_ORDER = 4.0
"""The error ratio of linear elements on a smooth problem, which no series is taken to keep above."""

ROUNDING = 1e-9
"""A smaller correction is the eigensolver's noise, and has no rate."""

# These are judgements, which the tests hold to their coverage on sums of two geometric series.
_DRIFT = 0.15  # of the observed order of convergence, by which a steady one may still change
_CANCELLING = 4.5  # a faster fall than this is two errors that cancel, and may be about to change sign
_AFTER_CANCELLING = 2.0  # the ratio that is then assumed at most


@dataclass(frozen=True)
class MeshLimit:
    """The change of the output's logarithm beyond the finest level, and its error."""

    remainder: float = 0.0
    error: float = 0.0
    rate: RateEstimate | None = None  # the cautious one, or None where the finest level is taken as exact
    gain: float = 1.0  # the factor by which the extrapolation multiplies an error of the last correction


def _paired_ratio(coarse: Array, fine: Array) -> float:
    """Return the ratio of two corrections on the points that both have, or NaN unless all of those agree in sign."""
    both = np.concatenate([coarse[: len(fine)], fine])
    return float(coarse[: len(fine)].mean() / fine.mean()) if (both > 0).all() or (both < 0).all() else math.nan


def _ratio_range(ratios: Sequence[float], r: float) -> tuple[float, float]:
    """Return the slowest and the fastest fall that may follow these ratios, of which the last is steady.

    After one ratio alone, the order may halve or the corrections may end. Ratios that rise may go on to second order,
    but are not taken to turn back. With the last ratio ρ, which has risen by a factor q, the range is from
    min(ρ, ρ^0.85 √q) to max(ρ^1.15, ρq²).
    """
    last = min(ratios[-1], SECOND_ORDER)
    if len(ratios) < 2 or not ratios[-2] > 0:
        return r * math.sqrt(last), math.inf
    rise = ratios[-1] / ratios[-2]
    slowest = min(last, last ** (1 - _DRIFT) * math.sqrt(rise))
    if rise < 1 and ratios[-1] < SECOND_ORDER:  # the rule for a series that slows, on exact terms with these ratios
        sizes = [ratios[-2] * ratios[-1], ratios[-1], 1.0]
        slowest = min(slowest, trend_of([SampleStatistics(1, size, 0.0, 0.0) for size in sizes], last, None).ratio)
    return r * slowest, min(_CANCELLING, max(last ** (1 + _DRIFT), min(last * rise**2, SECOND_ORDER)))


def mesh_limit(corrections: Sequence[Array], r: float = 1.0) -> MeshLimit:
    """Extrapolate from the corrections of consecutive levels, each at the first of the points of the one before."""
    if not corrections or np.abs(corrections[-1]).max() < ROUNDING:
        return MeshLimit()
    ratios = [_paired_ratio(*pair) for pair in pairwise(corrections)]
    if ratios and SLOWEST < ratios[-1] < _CANCELLING:
        slowest, fastest = _ratio_range(ratios, r)
        if slowest > SLOWEST:
            most, least, last = 1 / (slowest - 1), 1 / (fastest - 1), float(corrections[-1].mean())
            middle, rate = (most + least) / 2, RateEstimate(slowest, "measured")
            return MeshLimit(middle * last, (most - least) / 2 * abs(last), rate, 1 + middle)
    statistics = [Moments.of(each[None])[0] for each in corrections]
    rate = trend_of(statistics, min(error_ratio(statistics, None, pathwise=False), _AFTER_CANCELLING), None, r)
    sizes = [abs(each.mean) + each.std_error for each in statistics]
    return MeshLimit(0.0, max(rate.bias(sizes, r), float(remaining_error(np.array(sizes), _AFTER_CANCELLING, r))), rate)
