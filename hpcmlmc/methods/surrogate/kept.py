"""The solves of a run file that a surrogate starts from, whichever method or quantity they were made for."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.normal_source import from_name
from hpcmlmc.methods.surrogate.solved import SolvedPoints
from hpcmlmc.methods.surrogate.solving import STREAMS, BatchSolver
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.solves.batch import CALLS, ERRORS, FACTS, INDEX, LEVEL, SolveBatch, digests_of
from hpcmlmc.runtime.solves.table import Origin
from hpcmlmc.runtime.target import Margin

# These are judgements.
_MOST_READ = 2**14  # of one stream's solves
_MOST_CHOSEN, _MOST_OTHERS = 2000, 256  # points that a surrogate has chosen, and others, that a run starts from
_MOST_FINER = 64  # of those others, that are taken for having a solve on a finer level


class LevelSolves(NamedTuple):
    """Solves, each on one level."""

    points: Array  # (n, d)
    depths: Array  # (n,)
    outputs: Array  # (k, n), NaN where the model has failed


def merged(rows: Sequence[LevelSolves], solver: BatchSolver) -> SolvedPoints:
    """Join the solves of each point, in an order that depends on nothing but the points."""
    if not sum(len(each.depths) for each in rows):
        return SolvedPoints.none(solver.inputs, solver.depths, len(solver.names))
    points, place = np.unique(np.vstack([each.points for each in rows]), axis=0, return_inverse=True)
    depths, values = np.concatenate([each.depths for each in rows]), np.hstack([each.outputs for each in rows])
    place, is_sound = place.ravel(), ~np.isnan(values).any(axis=0)
    outputs = np.full((solver.depths, len(values), len(points)), np.nan)
    outputs[depths[is_sound].astype(int), :, place[is_sound]] = values.T[is_sound]
    has_failed = np.zeros(len(points), dtype=bool)
    has_failed[place[~is_sound & np.isnan(outputs[depths.astype(int), 0, place])]] = True
    return SolvedPoints(points, outputs, has_failed)[np.argsort(digests_of(0, points), kind="stable")]


def most_useful(solved: SolvedPoints, margins: Sequence[Margin], most: int = _MOST_OTHERS) -> SolvedPoints:
    """Keep, of too many points, some on finer levels, those nearest to a threshold or furthest out, and some others."""
    if len(solved) <= most:
        return solved
    outputs = np.nan_to_num(solved.outputs[solved.is_solved.argmax(axis=0), :, np.arange(len(solved))].T)
    distances = [
        -np.abs(own - np.median(own)) if np.isnan(margin.threshold) else np.abs(own - margin.threshold)
        for own, margin in zip(outputs, margins, strict=True)
    ]
    ranks = np.argsort(np.argsort(distances, axis=1, kind="stable"), axis=1, kind="stable").min(axis=0)
    finest = np.where(solved.is_solved, np.arange(len(solved.outputs))[:, None], 0).max(axis=0)
    finer = np.argsort(-finest, kind="stable")[: min(np.count_nonzero(finest), _MOST_FINER)]
    order = np.concatenate([finer, np.argsort(ranks, kind="stable")[: most // 3], np.arange(most)])
    return solved[np.sort(order[np.sort(np.unique(order, return_index=True)[1])][:most])]


def _points(solver: BatchSolver, origin: Origin, batch: SolveBatch) -> Array | None:
    """Recover the normals of some solves: from their inputs, or else from their addresses. A row may be NaN."""
    model, values = solver.problem.model, dict(zip(batch.inputs, batch.rows[:, FACTS:].T, strict=False))
    inputs = capabilities_of(model).inputs
    if inputs and not inputs.fields:
        if not set(inputs.labels) <= set(values) or set(inputs.plain) & set(values):  # which were overridden
            return None
        return inputs.normals_of(np.column_stack([values[label] for label in inputs.labels]))
    levels = batch.rows[:, LEVEL].astype(int)
    if inputs is None and len(values) >= model.dimension(levels.max()):
        points = np.column_stack(list(values.values()))
    elif stream := from_name(solver.problem.seed, origin.source):
        indices = batch.rows[:, INDEX].astype(int)
        points = stream.normals(model, 0, min(indices.max() + 1, _MOST_READ)).take(indices, axis=0, mode="clip")
    else:
        return None
    for level in np.unique(levels).tolist():
        is_other = digests_of(level, points[:, : model.dimension(level)]) != batch.digests
        points[(levels == level) & is_other] = np.nan
    return points[:, : solver.inputs]


def _usable(solver: BatchSolver) -> Iterator[tuple[Origin, LevelSolves]]:
    for origin, batch in solver.runner.kept_solves():
        columns, depths = batch.columns(solver.names), batch.rows[:, LEVEL] - solver.first_level
        is_wanted = (depths >= 0) & (depths < solver.depths) & (batch.rows[:, INDEX] < _MOST_READ)
        if not batch.outputs:  # the model has raised, which under "stop" must happen again
            is_wanted &= (batch.rows[:, ERRORS] > 0) & (solver.problem.failures.policy != "stop")
        if (batch.outputs and not columns) or not is_wanted.any():
            continue
        if (points := _points(solver, origin, batch := batch.take(is_wanted))) is not None:
            outputs = batch.rows[:, columns].T if columns else np.full((len(solver.names), len(batch)), np.nan)
            is_known = ~np.isnan(points).any(axis=1)
            if solver.problem.failures.policy == "stop":
                is_known &= ~np.isnan(outputs).any(axis=0)
            yield origin, LevelSolves(points[is_known], depths[is_wanted][is_known], outputs[:, is_known])


def kept_points(solver: BatchSolver, margins: Sequence[Margin]) -> tuple[SolvedPoints, int]:
    """Return the points to start from, and the calls of the model that this quantity's surrogate has made for them."""
    found = list(_usable(solver))
    chosen, others = (
        merged(
            [rows for origin, rows in found if origin.stream.rpartition("/")[2].startswith(STREAMS) == is_own], solver
        )
        for is_own in (True, False)
    )
    calls: dict[int, float] = {}
    for origin, batch in solver.runner.kept_solves() if len(chosen) else ():
        if origin.source.startswith(solver.name):
            for digest, count in zip(batch.digests.tolist(), batch.rows[:, CALLS].tolist(), strict=True):
                calls[digest] = max(calls.get(digest, 0), count)
    return most_useful(chosen, margins, _MOST_CHOSEN) + most_useful(others, margins), int(sum(calls.values()))
