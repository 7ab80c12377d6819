"""These thresholds on a model's speed decide how much a method asks of it, and how the work is divided.

Each is in declared seconds, and each is a judgement. A change to one changes results or the keys of run files.
"""

from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.protocol import Model

LARGE_BATCH_SECONDS = 1e-4
"""Solves that are quicker than this come in large batches, since a batch's overhead would outweigh them."""

SPREAD_SECONDS = 1e-2
"""A request for points that takes less than this gains nothing from being spread over the workers."""

ONE_TASK_SECONDS = 0.25
"""A whole job that takes less than this stays on one worker. It is as long as the scheduler's shortest block."""

_CHEAP_SOLVE = 1e-3  # at which the half a million samples of FORM's longest check take under ten minutes
_CHEAP_GUESSED_SOLVE = 1e-5  # which only a vectorised function is guessed to be below


def affords_many_solves(model: Model, level: int) -> bool:
    """Say whether FORM's start points, curvatures and check may take many solves.

    A function of one sample that does not state its cost may well wrap a slow solver.
    """
    return model.cost(level) < (_CHEAP_GUESSED_SOLVE if capabilities_of(model).guesses_cost else _CHEAP_SOLVE)


def is_assumed_slow(model: Model) -> bool:
    """Say whether a model states no cost, and is of a kind that usually wraps a slow solver."""
    return capabilities_of(model).guesses_cost and model.cost(0) >= _CHEAP_GUESSED_SOLVE
