"""What is left of an output beyond the finest level that a surrogate has solved on."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.stats.extrapolation import mesh_limit
from hpcmlmc.stats.moments import Moments
from hpcmlmc.stats.rates import error_ratio
from hpcmlmc.stats.trend import NOT_CONVERGENT, RateEstimate, trend_of


@dataclass(frozen=True)
class Remainder:
    """The limit is the finest level plus a `multiple` of its correction, to within a `share` of that correction.

    The error is no less than `least`, which allows for a correction that is small by chance.
    """

    multiple: float = 0.0
    share: float = 0.0
    least: float = 0.0
    rate: RateEstimate | None = None  # or None where the finest level is taken as exact

    @classmethod
    def of(cls, corrections: Array, declared: float | None, diverges: bool) -> Self:
        """Judge the corrections (depths − 1, n) at points where the quantity is decided.

        They are extrapolated if they fall steadily. Otherwise, or if a declared ratio holds and leaves a smaller error,
        the error is the bias that MLMC would state.
        """
        if diverges:
            return cls(share=1 / (NOT_CONVERGENT.ratio - 1), rate=NOT_CONVERGENT)
        limit, last = mesh_limit(list(corrections)), float(np.abs(corrections[-1]).mean())
        if limit.rate is None:
            return cls()
        if declared:
            statistics = [Moments.of(each[None])[0] for each in corrections]
            rate = trend_of(statistics, error_ratio(statistics, declared, pathwise=False), declared)
            if (bias := rate.bias(np.abs(corrections).mean(axis=1).tolist())) < limit.error:
                return cls(0.0, 1 / (rate.ratio - 1), bias, rate)
        if limit.remainder:
            return cls(limit.gain - 1, limit.error / last, 0.0, limit.rate)
        return cls(0.0, 1 / (max(limit.rate.ratio, np.nan_to_num(limit.rate.bound_ratio)) - 1), limit.error, limit.rate)

    def limit(self, terms: Array) -> Array:
        """Return the limit (n,), from the coarsest level and the corrections, (depths, n)."""
        return np.asarray(terms.sum(axis=0) + self.multiple * terms[-1])

    def errors(self, terms: Array) -> Array:
        """Return the error (n,) of that limit."""
        return np.asarray(np.maximum(self.share * np.abs(terms[-1]), self.least))
