"""The samples in which the structure fails, of which a stream's summary lists a fair part.

The list holds the first failures in each doubling of the stream. That choice depends on their indices alone, so it is
a sample of all failures, and is the same however the stream was cut and merged.
"""

import numpy as np

from hpcmlmc._types import Array, IntArray

INDEX, WEIGHT, MARGIN, NORMALS = range(4)
"""The columns of a failing sample. Its normals are there only if its address does not give them."""

NONE: Array = np.empty((0, NORMALS))

_AN_OCTAVE = 256  # a judgement: a run with thousands of failures then lists enough to give a share to about 0.01


def thinned(rows: Array) -> Array:
    """Keep the first rows of each doubling of the index. They must be in order."""
    if len(rows) <= _AN_OCTAVE:
        return rows
    octaves = np.frexp(rows[:, INDEX])[1]
    return np.asarray(rows[np.arange(len(rows)) - np.searchsorted(octaves, octaves) < _AN_OCTAVE])


def failing_among(indices: IntArray, weights: Array | None, margins: Array) -> Array:
    """List those of a block's samples whose margins are negative."""
    if not len(chosen := np.flatnonzero(margins < 0)):
        return NONE
    own = np.ones(len(chosen)) if weights is None else weights[chosen]
    return thinned(np.column_stack([indices[chosen], own, margins[chosen]]))
