"""What one round of planning is given, and what it leaves for the next."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from hpcmlmc.methods.surrogate.goals import Goal
from hpcmlmc.methods.surrogate.solved import SolvedPoints
from hpcmlmc.models.protocol import Model

Purpose = Literal["start", "design", "learn", "levels", "explore", "gradient", "descent", "check"]


@dataclass(frozen=True)
class Brief:
    """What stays the same throughout a run."""

    goal: Goal
    seed: int
    tolerance_at: Callable[[float], float]
    batch: int
    first_level: int
    depths: int  # the levels that may be used
    counts_unsolved: bool
    budget: int
    ran_out: str  # the warning of a run whose budget has ended

    @property
    def has_bias(self) -> bool:
        """Whether the answer is for the limit of the levels."""
        return self.depths > 1


@dataclass
class Notes:
    """What the rounds so far have found and decided, as plain data that a run file keeps."""

    number: int = 0
    purpose: Purpose = "start"  # of the last batch
    first_row: int = 0  # of the last batch, among all points
    tunings: list[dict[str, Any]] = field(default_factory=list)
    factors: list[float] = field(default_factory=list)
    depths: int = 1  # that are wanted
    radius: float = 0.0  # out to which unseen regions have been looked for
    leads: list[int] = field(default_factory=list)  # the rows that may still start a search
    searches: int = 0
    followed: tuple[int, int] = (0, 0)  # the row and the response of the search that is under way
    weights: list[float] = field(default_factory=list)  # of the checks
    noisy_since: int = 0  # the points since which noise alone has exceeded the tolerance, or zero
    gaps: list[str] = field(default_factory=list)  # why the answer cannot be trusted, whatever its error


@dataclass(frozen=True)
class PlanningRound:
    """All that one round of planning works on. It writes what it finds into the `notes`."""

    brief: Brief
    model: Model
    solved: SolvedPoints
    notes: Notes
    left: int  # the calls of the model that may still be made
    random: np.random.Generator
