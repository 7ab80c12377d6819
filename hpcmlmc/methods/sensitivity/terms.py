"""One term of the telescoping sum of the indices: the coarsest level's own, or one level's change to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.sensitivity.design import REPLICATES
from hpcmlmc.methods.sensitivity.indices import (
    Control,
    IndexSample,
    plain_variance,
    sobol_indices,
    spread_of,
    standardised,
)
from hpcmlmc.stats.moments import Moments, SampleStatistics

_ROUNDING = 1e-10  # a judgement: a change below this share of the output's spread is a solver's rounding
_ROUNDED_STEP = 4  # a judgement: the units in the last place by which rounding may change an output
_CLEARLY_WORSE = 1.5  # a judgement: a ratio of two errors that their own noise seldom makes
_EPSILON = float(np.finfo(float).eps)
# A judgement: a run stops when its errors seem small, and an error from 16 replicates is uncertain by about this much.
_MARGIN = 1.15

UNSEEN_ROWS = 3
"""No sample can show that an input never matters. So an error allows for this many rows in which an input changes the
output by as much as the term's outputs usually differ. An event that 3 rows should have shows in 95% of designs."""


def _statistics(values: Array) -> SampleStatistics:
    return Moments.of(values.reshape(1, -1))[0]


def _resolution(outputs: Array) -> float:
    """Return the outputs' last digit, as a share of their standard deviation."""
    spread = spread_of(outputs)
    return _EPSILON * float(np.nanmax(np.abs(outputs))) / spread if spread else 0.0


def _best_of(outputs: Array, controls: Sequence[Control]) -> IndexSample:
    """Estimate the term with its controls, unless they are clearly worse than none, as a fit to few points may be."""

    def estimate(chosen: Sequence[Control | None]) -> IndexSample:
        *coarse, fine = (sobol_indices(own, REPLICATES, control) for own, control in zip(outputs, chosen, strict=True))
        return fine - coarse[0] if coarse else fine

    plain = estimate([None] * len(outputs))
    controlled = estimate(controls) if controls else plain
    return plain if controlled.std_errors.max() > _CLEARLY_WORSE * plain.std_errors.max() else controlled


@dataclass(frozen=True)
class IndexTerm:
    """A term's part in each index, with what its outputs say of how far that can be believed."""

    rows: int
    values: Array  # (2, inputs)
    std_errors: Array  # (2, inputs)
    output: SampleStatistics  # of the finer level's standardised outputs
    resolution: float  # the outputs' last digit, over their standard deviation
    change: SampleStatistics | None = None  # the size of a standardised output's step from the level below
    levels_agree: bool = False  # whether no output differs at all from that on the level below
    plain_variance: float = 0.0

    @classmethod
    def of(cls, outputs: Array, controls: Sequence[Control]) -> "IndexTerm":
        """Estimate a level's indices from outputs (1, rows, inputs + 2), or their change from those (2, ...) of two.

        Each level is divided by its own variance, so a mesh error that only shifts or scales the output costs nothing.
        """
        (levels, rows, width), resolution = outputs.shape, max(map(_resolution, outputs))
        found = _best_of(outputs, controls)
        output, unseen = _statistics(standardised(outputs[-1])), UNSEEN_ROWS / rows if width > 3 else 0.0
        if levels == 1:
            errors = np.hypot(_MARGIN * found.std_errors, unseen)
            return cls(rows, found.values, errors, output, resolution, plain_variance=plain_variance(outputs[0]))
        steps = np.abs(standardised(outputs[1]) - standardised(outputs[0]))
        steps[steps < max(_ROUNDING, _ROUNDED_STEP * resolution)] = 0.0
        change = _statistics(steps)
        errors = np.hypot(_MARGIN * found.std_errors, unseen * math.sqrt(change.mean_square))
        agree = np.array_equal(outputs[0], outputs[1], equal_nan=True)
        return cls(rows, found.values, errors, output, resolution, change, agree)
