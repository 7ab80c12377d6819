"""A few samples solved on every coarse level, to learn how a probability's output converges.

Failures are too rare to show that, and a ladder never sees the levels above the one on which it stops.
"""

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.ladder import Selection
from hpcmlmc.methods.outputs import Outputs
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.stats.rates import UNKNOWN, error_ratio

SAMPLES = 32
DEEPEST = 5


def calibrate(pilot: Outputs, summary: Summary, declared: float | None, r: float, base: int = 0) -> Selection:
    """The rate comes from the steps beyond `base`. On the levels before it, the slack covers what the steps miss."""
    extrapolated = bool(pilot.extrapolation)
    differences = [summary[pilot.difference(level)] for level in range(base + 1 + extrapolated, pilot.level + 1)]
    rule = Selection(_rounded(error_ratio(differences, declared, pathwise=True)), r, (), extrapolated)

    outputs = summary.values[: pilot.level + 1]
    outputs = outputs[:, np.isfinite(outputs).all(axis=0)]
    steps = np.diff(outputs, axis=0)
    if not steps.size or (steps[0] == 0).mean() > 0.25:  # as for a pass or a fail: eq. 21 would say nothing
        return Selection(rule.ratio, r, (np.inf,), extrapolated)
    limit = outputs[-1] + steps[-1] / (rule.ratio - 1) * (pilot.level > base)
    slack = []
    for level in range(1, pilot.level):
        missed: Array = np.abs(limit - outputs[level]) - rule.error(np.abs(steps[:level]))
        slack.append(_rounded(2 * float(missed.max(initial=0.0))))
    return Selection(rule.ratio, r, tuple(slack), extrapolated)


def is_conclusive(selection: Selection) -> bool:
    """False if the output converges so slowly that the pilot may not have reached its asymptotic range."""
    return selection.ratio >= UNKNOWN


def _rounded(value: float) -> float:
    """To three digits, so that bounds in place of solves give the same rule."""
    return float(f"{value:.3g}")
