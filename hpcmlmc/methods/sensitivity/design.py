"""The pick-and-freeze design: its points by address, and the sampler that solves them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from hpcmlmc._types import Array, IntArray
from hpcmlmc.methods.normal_source import fingerprint
from hpcmlmc.methods.samplers import OutputSampler
from hpcmlmc.models.protocol import Model
from hpcmlmc.sampling import sobol, streams

REPLICATES = 16
"""The independent scramblings. A judgement: more would lose what Sobol points gain, and fewer would blur the error."""

_BLOCK_SECONDS = 1e-3  # as measured, about what the runtime spends on a block besides its solves
_SOBOL_COLUMNS = 128  # a judgement: later normals are a field's small modes, on which Sobol points gain nothing


def base_points(seed: int, stream: str, start: int, stop: int, dimension: int) -> tuple[Array, Array]:
    """Return the normals A and B, each (n, dimension), of some rows. Row i is of the replicate i mod `REPLICATES`."""
    leading = min(dimension, _SOBOL_COLUMNS)
    points = ndtri(sobol.uniforms(seed, stream, start, stop, 2 * leading, REPLICATES))
    a, b = points[:, :leading], points[:, leading:]
    if rest := dimension - leading:
        others = streams.normals(seed, f"{stream}/rest", start, stop, 2 * rest)
        return np.hstack([a, others[:, :rest]]), np.hstack([b, others[:, rest:]])
    return a, b


def owners(groups: Sequence[IntArray]) -> IntArray:
    """Return the number of the input that each column belongs to."""
    found = np.empty(sum(map(len, groups)), dtype=np.int64)
    for number, columns in enumerate(groups):
        found[columns] = number
    return found


def design_points(seed: int, stream: str, start: int, stop: int, owner: IntArray, inputs: int) -> Array:
    """Return the normals (n, dimension) of some points. Each row of the design is `inputs` + 2 points in turn."""
    row, place = np.divmod(np.arange(start, stop), inputs + 2)
    a, b = base_points(seed, stream, int(row[0]), int(row[-1]) + 1, len(owner))
    from_b = (place[:, None] == 1) | (place[:, None] == owner + 2)
    return np.where(from_b, b[row - row[0]], a[row - row[0]])


@dataclass(frozen=True, eq=False)
class DoublingSampler(OutputSampler):
    """Samples a stream that grows by doubling, so that fine steps in its count would only cost a quick model calls."""

    def has_large_batches(self, model: Model) -> bool:
        return model.cost(0) < _BLOCK_SECONDS


@dataclass(frozen=True, eq=False, kw_only=True)
class PickFreezeSampler(DoublingSampler):
    """Solves the design on a level, and on the one below for a correction.

    Each point is a sample of its own, so that the points of a row spread over the workers and have their own addresses.
    """

    owner: IntArray
    inputs: int

    @property
    def source(self) -> str:
        return f"{self.stream} inputs={fingerprint(self.owner, self.inputs)}"

    @property
    def key(self) -> str:
        return f"{super().key} of {self.source}"

    @property
    def is_pilot(self) -> bool:
        return False

    def draw(self, model: Model, start: int, stop: int) -> tuple[Array, None]:
        return design_points(self.draws.seed, self.stream, start, stop, self.owner, self.inputs), None
