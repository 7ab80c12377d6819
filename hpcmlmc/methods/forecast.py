"""Where the multilevel loop is heading."""

import math

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.allocation import MOST_BIAS, doublings, top_up
from hpcmlmc.methods.hierarchy import chain_of
from hpcmlmc.methods.telescope import Telescope
from hpcmlmc.runtime.sampler import Planned


def _sobol_counts(variance: Array, costs: Array, have: Array, target: float) -> Array:
    """`doublings`, for as many rounds as it takes."""
    while ((counts := doublings(variance, costs, have, target)) > have).any():
        variance, have = variance * 0.8 ** np.log2(counts / have), counts
    return counts


def forecast(now: Telescope, max_level: int, warmup: int) -> list[Planned]:
    """The streams at the end of the run, with the levels that are yet to be added extrapolated from the finest."""
    hierarchy, data, single = now.hierarchy, now.data, now.known_bias is not None
    tolerance, theta = hierarchy.options.tolerance(now.estimate), hierarchy.options.theta
    finest, bias = now.finest, now.bias_from([term.seen for _, term in now.corrections])
    while finest < max_level and bias > math.sqrt(1 - theta) * tolerance:
        finest, bias = finest + 1, bias / now.ratio
    left = tolerance**2 - min(bias, MOST_BIAS * tolerance) ** 2
    target = left if single and not bias else min(theta * tolerance**2, left)

    chain = now.chain if single else chain_of(now.form, finest)
    nearest = [min(level, now.finest) for level in chain]
    variance = np.array([now.terms[now.chain.index(level)].unit_variance for level in nearest])
    if now.form == "all-levels" and not single:
        variance /= now.ratio ** (hierarchy.variance_order * (np.array(chain) - nearest))
    costs = np.array([hierarchy.cost(data, level, level == now.coarsest) for level in chain])
    have = np.array([data[level].summary.samples if level in data else 0 for level in chain])
    counts = np.maximum(have, warmup).astype(float)
    if target > 0:
        counts = (_sobol_counts if hierarchy.draws.sobol else top_up)(variance, costs, counts, target)

    streams = []
    for level, count, had, like in zip(chain, counts, have, nearest, strict=True):
        solves = hierarchy.solves(data, level, level == now.coarsest)
        streams.append(hierarchy.planned(Planned(level, count, count - had, solves, data[like].sampler), data))
    return streams
