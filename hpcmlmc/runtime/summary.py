"""What is remembered of a range of samples."""

from dataclasses import dataclass, field

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.runtime import failing_samples
from hpcmlmc.stats.moments import Moments, SampleStatistics

SOLVES, SCREENED, UNSOLVED, RETRIED, TIMED, SECONDS, SET_UP, REPEATED = range(8)
WORK_ROWS = 8
"""The rows of `Summary.work`. A worker's first call on a level builds its caches: that is SET_UP, and not TIMED.
RETRIED counts the calls that failed and were tried again, and REPEATED the samples that those tries were on."""

LISTED_UNSOLVED = 20


@dataclass(frozen=True)
class Summary:
    """The statistics of a range of samples, which add up to those of a longer range."""

    samples: int
    moments: Moments  # of each of the sampler's k values
    replicas: Array  # (2, replicates, k): the count and the mean in each replicate
    work: Array  # (WORK_ROWS, levels)
    kept: Array  # (m, 1 + k): the index and the values of each kept sample, in order
    first_unsolved: Array  # (f, 2): the index and the level of the first failed solves
    failing: Array = field(default_factory=lambda: failing_samples.NONE)  # samples in which the structure fails

    def __add__(self, other: "Summary") -> "Summary":
        replicas = self.replicas
        if replicas.size:
            count = replicas[0] + other.replicas[0]
            share = other.replicas[0] / np.maximum(count, 1)
            replicas = np.array([count, replicas[1] + (other.replicas[1] - replicas[1]) * share])
        return Summary(
            self.samples + other.samples,
            self.moments + other.moments,
            replicas,
            self.work + other.work,
            _in_order(self.kept, other.kept),
            _in_order(self.first_unsolved, other.first_unsolved)[:LISTED_UNSOLVED],
            failing_samples.thinned(_in_order(self.failing, other.failing)),
        )

    def __getitem__(self, index: int) -> SampleStatistics:
        return self.moments[index]

    @property
    def values(self) -> Array:
        """The values of the kept samples, (k, m)."""
        return self.kept[:, 1:].T

    @property
    def unsolved(self) -> int:
        """The number of samples on which the model failed."""
        return int(self.work[UNSOLVED].sum())


def _in_order(first: Array, second: Array) -> Array:
    if not (len(first) and len(second)):
        return first if len(first) else second
    both = np.concatenate([first, second])
    return both if first[-1, 0] < second[0, 0] else both[np.argsort(both[:, 0], kind="stable")]
