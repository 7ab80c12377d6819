"""Plain data as the values of one sample, so that a ledger can hold what a worker has worked out."""

import json
import zlib
from typing import Any

import numpy as np

from hpcmlmc.runtime.sampler import Rows
from hpcmlmc.runtime.summary import Summary


def pack(data: Any) -> Rows:
    """As compressed JSON, four bytes to a number. It is the only sample of its stream."""
    packed = zlib.compress(json.dumps(data, default=lambda array: array.tolist()).encode(), 1)
    words = np.frombuffer(packed + bytes(-len(packed) % 4), "<u4")
    return Rows(np.arange(1), words.astype(float)[:, None])


def unpack(summary: Summary) -> Any:
    return json.loads(zlib.decompress(summary.values[:, 0].astype("<u4").tobytes()))
