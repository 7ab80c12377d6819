"""Scrambled Sobol points by address, in independent replicates."""

from functools import lru_cache
from pathlib import Path

import numpy as np
import scipy

from hpcmlmc._types import Array, IntArray
from hpcmlmc.sampling.streams import as_uniforms, words

REPLICATES = 32  # a judgement: enough independent scramblings to know their standard error to 13%
MAX_DIMENSION = 21201  # of SciPy's direction numbers
_BITS = 32  # of a direction number, which allows 2³² points in each replicate
_DIGIT = 6  # bits of an index that one table look-up covers


@lru_cache(maxsize=2)
def _joe_kuo(dimension: int) -> tuple[IntArray, IntArray]:
    """Read SciPy's table of Joe and Kuo (2008): each coordinate's polynomial, and its first direction numbers."""
    with np.load(Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as table:
        return table["poly"][:dimension].astype(np.int64), table["vinit"][:dimension].astype(np.int64)


@lru_cache(maxsize=8)
def _directions(dimension: int, count: int) -> IntArray:
    """Return the first `count` direction numbers, (count, dimension), as fractions of 2³².

    This is the recurrence of Bratley and Fox (1988), since importing scipy.stats would cost each rank half a second.
    """
    try:
        polynomial, first = _joe_kuo(dimension)
    except (OSError, KeyError):  # the table is private to SciPy, and may move
        return _directions_from_points(dimension, count)
    degree = np.frexp(polynomial)[1] - 1
    m = np.ones((count, dimension), dtype=np.int64)
    for j in range(count):
        value = m[np.maximum(j - degree, 0), np.arange(dimension)]
        for k in range(1, j + 1):
            value ^= ((polynomial << k >> degree) & (k <= degree)) * (m[j - k] << k)
        m[j, 1:] = np.where(j < degree, first[:, min(j, first.shape[1] - 1)], value)[1:]
    return np.asarray(m << (_BITS - 1 - np.arange(count))[:, None], dtype=np.uint64)


def _directions_from_points(dimension: int, count: int) -> IntArray:
    """Return the same numbers through SciPy's public interface."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, scramble=False, bits=_BITS)
    engine.random(1)
    directions = []
    for bit in range(count):  # in SciPy's Gray code order, point 2^(bit + 1) − 1 is a direction number alone
        if bit:
            engine.fast_forward(2**bit - 1)
        directions.append(engine.random(1)[0] * 2.0**_BITS)
    return np.array(directions).astype(np.uint64).reshape(count, dimension)


@lru_cache(maxsize=8)
def _tables(seed: int, stream: str, dimension: int, count: int) -> IntArray:
    """What each digit of an index adds to a point: (digits, replicates * 2^_DIGIT, dimension).

    The scrambling is Matoušek's (1998): a random lower triangular matrix on the bits, then a random digital shift.
    """
    random = words(seed, stream, 0, _BITS + 1, REPLICATES * dimension).reshape(_BITS + 1, REPLICATES, dimension)
    directions = _directions(dimension, count)
    digits = max(1, -(-count // _DIGIT))
    scrambled = np.zeros((digits * _DIGIT, REPLICATES, dimension), dtype=np.uint64)
    for bit in range(count):  # no direction number has bits beyond its own place
        column = (random[bit] | np.uint64(1 << 63)) >> np.uint64(bit)
        scrambled[:count] ^= column * ((directions[:, None] >> np.uint64(_BITS - 1 - bit)) & np.uint64(1))
    tables = np.zeros((digits, REPLICATES, 2**_DIGIT, dimension), dtype=np.uint64)
    tables[0, :, 0] = random[_BITS]
    for bit in range(_DIGIT):
        tables[:, :, 2**bit : 2 ** (bit + 1)] = tables[:, :, : 2**bit] ^ scrambled[bit::_DIGIT, :, None]
    return tables.reshape(digits, -1, dimension)


def uniforms(seed: int, stream: str, start: int, stop: int, dimension: int, replicates: int = REPLICATES) -> Array:
    """Return the samples `start` to `stop`. Sample i is the point i // replicates of the scrambling i % replicates."""
    if dimension == 0:
        return np.empty((stop - start, 0))
    point, replicate = np.divmod(np.arange(start, stop), replicates)
    tables = _tables(seed, stream, dimension, max(_DIGIT, int(point[-1]).bit_length()))
    bits = np.zeros((stop - start, dimension), dtype=np.uint64)
    for digit, table in enumerate(tables):
        bits ^= table.take((replicate << _DIGIT) + ((point >> (_DIGIT * digit)) & (2**_DIGIT - 1)), axis=0)
    return as_uniforms(bits)
