"""A few samples solved on every coarse level, to learn how a probability's output converges.

Failures are too rare to show that, and a refined sample never sees the levels above the one on which it stops.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.multilevel.selective_refinement.criterion import RefinementCriterion
from hpcmlmc.methods.samplers import OutputSampler
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.stats.rates import UNKNOWN, error_ratio

SAMPLES = 32
DEEPEST = 5


@dataclass(frozen=True, eq=False)
class Calibration:
    """The refinement test that a pilot gives, and the pilot's outputs (levels, n)."""

    criterion: RefinementCriterion
    outputs: Array


def calibrate(
    pilot: OutputSampler, summary: Summary, declared: float | None, r: float, base: int = 0
) -> RefinementCriterion:
    """The rate comes from the steps beyond `base`, and no sample stops on the stand-ins before it."""
    extrapolated = bool(pilot.extrapolation)
    differences = [summary[pilot.difference(level)] for level in range(base + 1 + extrapolated, pilot.level + 1)]
    rule = RefinementCriterion(
        rounded(error_ratio(differences, declared, pathwise=True)), r, (), extrapolated, max(base, 1)
    )

    outputs = summary.values[: pilot.level + 1]
    outputs = outputs[:, np.isfinite(outputs).all(axis=0)]
    steps = np.diff(outputs, axis=0)
    if pilot.level <= base:  # only stand-ins come before the finest level, so no sample stops early anyway
        return rule
    if not steps.size or (steps[base] == 0).mean() > 0.25:  # as for a pass or a fail: eq. 21 would say nothing
        return replace(rule, safety_margin=(np.inf,))
    limit = outputs[-1] + steps[-1] / (rule.ratio - 1) * (pilot.level > base)
    safety_margin = []
    for level in range(1, pilot.level):
        if level < base:
            safety_margin.append(0.0)
            continue
        missed: Array = np.abs(limit - outputs[level]) - rule.error(np.abs(steps[:level]))
        safety_margin.append(rounded(2 * float(missed.max(initial=0.0))))
    return replace(rule, safety_margin=tuple(safety_margin))


def is_conclusive(criterion: RefinementCriterion) -> bool:
    """False if the output converges so slowly that the pilot may not have reached its asymptotic range."""
    return criterion.ratio >= UNKNOWN


def rounded(value: float) -> float:
    """Round to three digits, so that bounds in place of solves give the same rule."""
    return float(f"{value:.3g}")
