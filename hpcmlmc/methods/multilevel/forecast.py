"""A forecast of the samples that a multilevel run will end with, for its progress and its cost estimate."""

import math

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.multilevel.allocation import MOST_BIAS, SOBOL_GAIN, constrained_allocation, doublings
from hpcmlmc.methods.multilevel.estimate import MultilevelEstimate
from hpcmlmc.methods.multilevel.estimators.base import Streams, index_set_of
from hpcmlmc.runtime.sampler import Planned


def _sobol_counts(variance: Array, costs: Array, have: Array, target: float) -> Array:
    """Apply `doublings` for as many rounds as it takes."""
    while ((counts := doublings(variance, costs, have, target)) > have).any():
        variance, have = variance * (2 * SOBOL_GAIN) ** np.log2(counts / have), counts
    return counts


def forecast(
    current: MultilevelEstimate,
    max_level: int,
    warmup: int,
    asked: Streams | None = None,
    last_bias: float | None = None,
) -> list[Planned]:
    """Predict the streams at the end of the run. Levels that are yet to be added are extrapolated from the finest.

    If the estimate has more samples than the run has `asked` for, the counts may be less than its own. A `last_bias`
    replaces the bias on the last level, and so changes the counts but not the levels.
    """
    estimator, data, single = current.estimator, current.data, current.known_bias is not None
    tolerance, theta = estimator.options.tolerance(current.estimate), estimator.options.theta
    finest, bias = current.finest, current.bias_from([term.abs_mean for _, term in current.corrections])
    while finest < max_level and bias > math.sqrt(1 - theta) * tolerance:
        finest, bias = finest + 1, bias / current.ratio
    left = tolerance**2 - min(bias if last_bias is None else last_bias, MOST_BIAS * tolerance) ** 2
    target = left if single and not bias else min(theta * tolerance**2, left)

    index_set = current.index_set if single else index_set_of(current.scheme, finest)
    nearest = [min(level, current.finest) for level in index_set]
    variance = np.array([current.terms[current.index_set.index(level)].unit_variance for level in nearest])
    if current.scheme == "all-levels" and not single:
        variance /= current.ratio ** (estimator.variance_order * (np.array(index_set) - nearest))
    costs = np.array([estimator.cost(data, level, level == current.coarsest) for level in index_set])
    asked = data if asked is None else asked
    have = np.array([asked[level].summary.samples if level in asked else 0 for level in index_set])
    counts = np.maximum(have, warmup).astype(float)
    if target > 0:
        counts = (_sobol_counts if estimator.draws.sobol else constrained_allocation)(variance, costs, counts, target)

    streams = []
    for level, count, had, like in zip(index_set, counts, have, nearest, strict=True):
        solves = estimator.solves(data, level, level == current.coarsest)
        streams.append(estimator.planned(Planned(level, count, count - had, solves, data[like].sampler), data))
    return streams
