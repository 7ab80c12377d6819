"""Proposes the design of each trial, from the search and from what the earlier trials have shown."""

import math

import numpy as np
from scipy.special import ndtr

from hpcmlmc._types import Array
from hpcmlmc.methods.options import Tolerance
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.study.design.calibration import IndexCalibration, index_of
from hpcmlmc.study.design.search import REACH, DesignSearch
from hpcmlmc.study.design.space import Design, DesignSpace, Requirement
from hpcmlmc.study.design.trials import PLAIN_SAMPLING, Expectation, Trial

# These are judgements. All but the first are differences of a reliability index.
_USUAL_TOLERANCE = 0.1  # relative, for a method that has none of the study's
_BINDS = 0.1  # from the one that is required, within which a requirement limits the design
_OUT_OF_SIGHT = REACH + 1  # from the one that is required, beyond which a probability is only bounded
_STRAIGHT = 0.5  # over which a probe's straight line holds
_SURPRISE = 0.2  # from a trial's aim, beyond which its failures are searched for a way to fail that is new


def _tolerance(space: DesignSpace, requirement: Requirement) -> float:
    """Return a requirement's tolerance as a share of its target. Raise if no run could confirm it."""
    method = space.method_of(requirement)
    if not getattr(method, "verify", True):
        raise space.error("method.verify cannot be false in a design, since only a run with an error confirms one.")
    if not (isinstance(method, Tolerance) and (method.rel_tol or method.abs_tol)):
        return _USUAL_TOLERANCE
    if method.abs_tol and method.abs_tol > requirement.target / 4:
        raise space.error(
            f"abs_tol is {method.abs_tol:g}, which is too coarse to confirm a target of {requirement.target:g}. "
            "Give at most a quarter of the target, or a rel_tol."
        )
    return method.tolerance(requirement.target) / requirement.target


class Proposer:
    """Holds the search, with a calibration of it for each requirement. Its methods may solve."""

    def __init__(self, space: DesignSpace) -> None:
        self._space = space
        self._calibrations = [IndexCalibration(each.target, _tolerance(space, each)) for each in space.requirements]
        self._observed: list[list[tuple[Design | None, float]]] = [[] for _ in space.requirements]
        self.search = DesignSearch(space, self._required(1))

    def _required(self, number: int) -> Array:
        """Return the index that the search must give each requirement, for a trial to come out at its aim."""
        predictions = [[self._predicted(need, *each) for each in own] for need, own in enumerate(self._observed)]
        return np.array([each.required(number, own) for each, own in zip(self._calibrations, predictions, strict=True)])

    def _predicted(self, need: int, design: Design | None, then: float) -> float:
        """Return the search's index of an earlier trial: by today's probes if they reach it, and else as it was."""
        now = math.nan if design is None else float(self.search.indices(design)[need])
        return now if abs(now - self.search.required[need]) < _STRAIGHT else then

    def _learn(self, trial: Trial) -> None:
        """Correct the search by a trial, and follow up its failures if they were far likelier than was predicted."""
        for need, (name, expected) in enumerate(trial.expectations.items()):
            if trial.meets(name) and not expected.is_binding:
                continue
            result = trial.results[name]
            self._calibrations[need].observe(result, name not in trial.broken_off)
            self._observed[need].append((None if expected.moved else trial.design, expected.index))
            surprise = index_of(expected.aim) - index_of(result.estimate)
            if surprise > _SURPRISE and name in trial.failures and not expected.moved:
                self.search.follow(need, trial.design, *trial.failures[name]())
                self._observed[need][-1] = trial.design, float(self.search.indices(trial.design)[need])

    def propose(self, last: Trial | None) -> None:
        """Move the search to the design for the next trial."""
        if last is None:
            self.search.propose(self._required(1))
            return
        self._learn(last)
        self.search.propose(self._required(last.number + 1))
        self.search.adjust(self._required(last.number + 1))  # since the probes' predictions have moved with them

    def _likelier_event(self, need: int) -> tuple[dict[str, float], float]:
        """Move a requirement's thresholds to its probes, where a method finds failure. Return them, and that index."""
        space, (clearances, radius) = self._space, self.search.clearances(need)
        margins = space.margins_at(self.search.design)
        moved = {i: margins[i].threshold + margins[i].sign * clearance for i, clearance in clearances.items()}
        return {space.threshold_key(i): threshold for i, threshold in moved.items()}, radius

    def expectations(self, number: int) -> dict[str, Expectation]:
        """Say how a trial at the search's design is to run each requirement, by its name."""
        search, space, found = self.search, self._space, {}
        is_reduced = capabilities_of(space.study.model).reduction is not None
        for need, index in enumerate(search.indices(search.design).tolist()):
            requirement, calibration = space.requirements[need], self._calibrations[need]
            gives_bounds = space.method_of(requirement).type in PLAIN_SAMPLING and not is_reduced
            excess = index - search.required[need]
            moved, radius = self._likelier_event(need) if excess > _OUT_OF_SIGHT and not gives_bounds else ({}, index)
            abs_tol = 0.0 if excess < _BINDS else calibration.tolerance * calibration.target
            aim = float(ndtr(-calibration.aim(number)))
            found[requirement.name] = Expectation(requirement, radius if moved else index, aim, abs_tol, moved)
        return found

    def is_too_safe(self, trial: Trial) -> bool:
        """Say whether a probability that limits the design has come out far below its aim."""
        return any(
            expected.is_binding and calibration.is_too_safe(trial.results[name], trial.number)
            for calibration, (name, expected) in zip(self._calibrations, trial.expectations.items(), strict=True)
        )
