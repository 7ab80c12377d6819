"""What the trials so far say of one requirement: whether a run confirms it, and which index to aim the next at."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from hpcmlmc.runtime.result import Result
from hpcmlmc.stats.normal import Z95
from hpcmlmc.study.design.optimiser import hazard

_FIRST_RISK = 0.025  # of a run's own 95% interval, on its upper side

# These are judgements, which change how many trials are needed, and not what confirms a design.
_CAUTION = 1.5  # standard errors by which a trial is aimed to pass, which it then does 14 times in 15
_SLOPE_DOUBT, _SLOPES = 0.3, (0.25, 4.0)  # of the true index against the search's: its prior scatter, and its range
_DRIFT = 0.1  # of the distance from a trial's index to the aim, by which that trial may mislead
_BELOW_A_BOUND, _BOUND_DOUBT = (
    4.0,
    0.3,
)  # where a probability that has only a bound is taken to be, and its index's error
_NEARLY_CERTAIN = 0.99  # a probability whose index says little of how far the design is out
_NEAR = 1.0  # the distance from the target's index within which a run's errors are those of the next
_TOO_SAFE = 1.0, 2.5  # standard errors beyond the aim from which the first trial, and any later one, is bettered


def index_of(probability: float) -> float:
    """Return the reliability index of a probability."""
    return float(-ndtri(min(max(probability, 1e-300), 0.999)))


def _stretch(trial: int) -> float:
    """Return the factor on an interval that halves its risk with each trial, for tails up to an exponential one's."""
    return 1 + (trial - 1) * math.log(2) / -math.log(_FIRST_RISK)


def upper_limit(result: Result, trial: int) -> float:
    """Return the limit that must be within the target at a trial, counted from 1, or NaN if the run has no interval.

    The risks of 2.5%, 1.25% and so on add up to under 5%, however many trials are made.
    """
    return min(result.estimate + _stretch(trial) * (result.interval[1] - result.estimate), 1.0)


@dataclass
class IndexCalibration:
    """Relates the search's index to the method's. All errors here are in units of the index."""

    target: float
    tolerance: float  # relative to the target
    _found: list[tuple[float, float]] = field(default_factory=list)  # the index of each run, and its error
    _errors: list[tuple[float, float]] = field(default_factory=list)  # the standard error and upward reach of runs

    def observe(self, result: Result, is_finished: bool) -> None:
        """Learn from a run that has an interval."""
        if not result.estimate > 0:
            self._found.append((index_of(result.interval[1] / _BELOW_A_BOUND), _BOUND_DOUBT))
            return
        index = index_of(result.estimate)
        error = max(min(result.std_error / result.estimate, 1.0) / hazard(index), 1e-3)
        self._found.append((index, error if result.estimate < _NEARLY_CERTAIN else 1.0))
        if is_finished and abs(index - index_of(self.target)) < _NEAR:
            self._errors.append((error, index - index_of(result.interval[1])))

    def _run_errors(self) -> tuple[float, float]:
        """Return the standard error and the reach that the next run is expected to have."""
        allowed = np.array([self.tolerance, math.log1p(Z95 * self.tolerance)]) / hazard(index_of(self.target))
        error, reach = np.max([allowed / 2, *self._errors], axis=0) if self._errors else allowed
        return float(error), float(reach)

    def aim(self, trial: int) -> float:
        """Return the true index at which a trial should pass, with the calibration as uncertain as the run itself."""
        error, reach = self._run_errors()
        return index_of(self.target) + _stretch(trial) * reach + _CAUTION * error * math.sqrt(min(trial, 2))

    def required(self, trial: int, predictions: Sequence[float] = ()) -> float:
        """Return the search's index that gives the aim, from the `predictions` that it now makes of the runs so far.

        It is from a Bayesian fit of a line, whose slope is 1 until runs at different designs show another.
        """
        aim = self.aim(trial)
        rows = [(each, *found) for each, found in zip(predictions, self._found, strict=True) if math.isfinite(each)]
        if not rows:
            return aim
        predicted, found, errors = np.array(rows).T
        weights = 1 / (errors**2 + (_DRIFT * (found - aim)) ** 2)
        centre, level = (np.average(values, weights=weights) for values in (predicted, found))
        spread, joint = (weights @ ((predicted - centre) * values) for values in (predicted - centre, found - level))
        slope = np.clip((joint + _SLOPE_DOUBT**-2) / (spread + _SLOPE_DOUBT**-2), *_SLOPES)
        return float(centre + (aim - level) / slope)

    def is_too_safe(self, result: Result, trial: int) -> bool:
        """Say whether a trial's probability is so far below the next aim that a better design is worth a trial."""
        return index_of(result.estimate) > self.aim(trial + 1) + _TOO_SAFE[trial > 1] * self._run_errors()[0]
