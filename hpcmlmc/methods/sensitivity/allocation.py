"""How many rows each level's design gets, now and by the end of the run."""

import math

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.multilevel.allocation import SOBOL_GAIN
from hpcmlmc.methods.sensitivity.estimate import IndexEstimate
from hpcmlmc.runtime.sampler import Planned


def doubled_rows(variances: Array, costs: Array, have: Array, targets: Array, most: Array) -> Array:
    """Double the level that does most per cost for the indices whose `variances` (levels, ...) miss their `targets`.

    This is the rule of Giles and Waterhouse (2009) for several quantities. It ends when all targets are predicted to be
    met, or when the best level has had the `most` that it may have.
    """
    rows, excess = have.astype(float), (variances / targets).reshape(len(have), -1)
    while (is_unmet := excess.sum(axis=0) > 1).any():
        best = int(np.argmax(excess[:, is_unmet].sum(axis=1) / (rows * costs)))
        if rows[best] >= most[best]:
            break
        rows[best] *= 2
        excess[best] *= SOBOL_GAIN
    return rows


def _plan(current: IndexEstimate, costs: list[float], targets: Array, growth: float) -> dict[int, int]:
    have = np.array([term.rows for term in current.terms.values()])
    most = np.minimum(growth * have, current.streams.most_rows)
    rows = doubled_rows(current.variances, np.array(costs), have, targets, most)
    return {level: int(count) for level, count in zip(current.terms, rows, strict=True)}


def final_rows(current: IndexEstimate, targets: Array) -> dict[int, int]:
    """Predict the rows that meet the targets in the least time."""
    return _plan(current, [current.streams.seconds_a_row(level) for level in current.terms], targets, math.inf)


def is_limited(current: IndexEstimate, targets: Array) -> bool:
    """Say whether `max_solves` is likely to end the run."""
    streams = current.streams
    solves = sum(rows * streams.solves_a_row(level) for level, rows in final_rows(current, targets).items())
    return solves > (streams.options.max_solves or math.inf) * streams.problem.budget_share


def next_rows(current: IndexEstimate, targets: Array) -> dict[int, int]:
    """Plan a round, which at most doubles a level, since a better polynomial may cut its error far more than planned.

    If the solves are limited, they are the cost, and not their time.
    """
    streams = current.streams
    cost = streams.solves_a_row if is_limited(current, targets) else streams.seconds_a_row
    return _plan(current, [cost(level) for level in current.terms], targets, 2)


def forecast(current: IndexEstimate, targets: Array, allowed_bias: float, max_level: int) -> list[Planned]:
    """Predict the streams at the end of the run, within its budgets. A level that is yet to come only warms up."""
    streams, rows = current.streams, current.streams.affordable(final_rows(current, targets))
    finest, bias = current.finest, float(current.biases.max())
    while finest < max_level and bias > allowed_bias and streams.fits(rows | {finest + 1: streams.first_rows}):
        finest, bias = finest + 1, bias / current.trend.ratio
        rows[finest] = streams.first_rows
    planned = []
    for level, count in rows.items():
        points = sum(streams.points_on(level, count).values())
        have = sum(streams.points_on(level, streams.rows[level]).values()) if level in streams.rows else 0
        solves = dict.fromkeys(streams.design(level).block_levels(streams.model), 1.0)
        planned.append(Planned(level, points, points - have, solves, streams.design(min(level, current.finest))))
    return planned
