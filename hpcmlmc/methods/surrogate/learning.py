"""Chooses the batch of solves that most lessens a surrogate's error, and the level of each.

The choice is greedy, in the manner of stepwise uncertainty reduction (Bect et al., 2012). A Gaussian process's variance
does not depend on the outputs, so each point can allow for those before it, which are not solved yet.
"""

from collections.abc import Sequence

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.surrogate.assessment import Assessment
from hpcmlmc.methods.surrogate.solved import Batch

# These are judgements.
_CANDIDATES = 192
_MOST_GREEDY = 64  # points of a batch. The others are drawn where the error lies
_MOST_FAILED = 48  # points on which the model has failed, that a batch keeps away from
_DEAREST = 100.0  # times a coarse solve. The budget counts solves, so a level is never taken as dearer than this


def _condition_on(covariances: list[Array], point: int) -> None:
    for covariance in covariances:
        if (variance := covariance[point, point]) > 0:
            covariance -= np.outer(covariance[point], covariance[point] / variance)


def next_batch(
    assessment: Assessment, count: int, costs: Sequence[float], failed: Array, random: np.random.Generator
) -> Batch:
    """Choose so many points. `costs` are those of a solve at each depth, and `failed` the points that gave nothing."""
    chosen = assessment.pick(_CANDIDATES + max(count - _MOST_GREEDY, 0), random)
    candidates, failed = chosen[:_CANDIDATES], failed[-_MOST_FAILED:]
    points, deciding = np.vstack([assessment.points[candidates], failed]), assessment.doubt.deciding[candidates]
    responses, own = assessment.responses, slice(len(candidates))
    scales = responses.gains() * assessment.steering[:, None]

    processes = []  # each with its depth, its response, and its part of the covariance
    for k in np.unique(deciding):
        response = responses.each[k]
        for depth, process in enumerate(response.processes):
            scale = scales[depth, k] * response.cautions[depth]
            processes.append((depth, k, scale**2 * process.covariance(response.coordinates(points))))
    variances = assessment.floor**2 + sum((deciding == k) * np.diag(each)[own] for _, k, each in processes)
    # A point that the draw was sure to take stands for its own stake, and each other for an equal one.
    stakes = np.maximum(assessment.chances[candidates], min(1 / _CANDIDATES, assessment.chances[candidates].min() * 30))
    weights = stakes / np.maximum(variances, 1e-300)
    for point in range(len(candidates), len(points)):
        _condition_on([each for _, _, each in processes], point)

    prices = np.sqrt(np.minimum(np.cumsum(costs[: responses.depths]) / costs[0], _DEAREST))[:, None]
    picked: list[int] = []
    depths: list[int] = []
    for _ in range(min(count, _MOST_GREEDY)):
        gains = np.zeros((responses.depths, len(candidates)))
        for depth, k, each in processes:
            gains[depth] += (weights * (deciding == k)) @ each[own, own] ** 2 / np.maximum(np.diag(each)[own], 1e-150)
        worth = np.cumsum(gains, axis=0) / prices
        worth[:, picked] = -1
        deepest, point = map(int, np.unravel_index(worth.argmax(), worth.shape))
        _condition_on([each for depth, _, each in processes if depth <= deepest], point)
        picked.append(point)
        depths.append(deepest)
    rows = np.append(candidates[picked], chosen[_CANDIDATES:])
    return Batch(assessment.points[rows], np.resize(depths, len(rows)))
