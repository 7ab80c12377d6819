"""Random numbers by address: a sample's inputs follow from its seed, its stream and its index alone."""

import hashlib

import numpy as np
from scipy.special import ndtri

from hpcmlmc._types import Array


def stream_key(seed: int, stream: str) -> int:
    return int.from_bytes(hashlib.blake2b(f"{seed}/{stream}".encode(), digest_size=16).digest(), "little")


def uniforms(seed: int, stream: str, start: int, stop: int, dimension: int) -> Array:
    """Uniforms in (0, 1), (stop − start, dimension), for the samples `start` to `stop` of a stream."""
    counter, skip = divmod(start * dimension, 4)  # Philox makes four words a count
    bits = np.random.Philox(key=stream_key(seed, stream), counter=counter)
    words = bits.random_raw(skip + (stop - start) * dimension)[skip:]
    # 52 random bits under the exponent of 1.0 are uniform on [1, 2). The centres of their cells avoid 0 and 1.
    words >>= np.uint64(12)
    words |= np.uint64(0x3FF << 52)
    values = words.view(np.float64)
    values -= 1 - 2.0**-53
    return values.reshape(stop - start, dimension)


def normals(seed: int, stream: str, start: int, stop: int, dimension: int) -> Array:
    """Standard normals, by inversion: it takes one word each, so that any sample can be drawn alone."""
    values = uniforms(seed, stream, start, stop, dimension)
    ndtri(values, out=values)
    return values
