"""A trial is a run of the study's own method at a proposed design, with random numbers that nothing else has used."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any, cast

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.runtime.controller import Controller
from hpcmlmc.runtime.first_solves import first_solves
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.solves.batch import SolveBatch
from hpcmlmc.runtime.solves.table import Origin
from hpcmlmc.runtime.target import Margin
from hpcmlmc.sampling.streams import stream_key
from hpcmlmc.stats.normal import Z95
from hpcmlmc.study import supplements
from hpcmlmc.study.design.calibration import upper_limit
from hpcmlmc.study.design.space import Design, Requirement
from hpcmlmc.study.estimation import Estimation

KeptSolves = Sequence[tuple[Origin, SolveBatch]]

PLAIN_SAMPLING = ("mc", "mlmc", "mlmc-sr", "separable", "control-variates")
"""The methods whose cost grows as failure gets rarer, and which give a bound if they see none."""

_FAR_OFF = 2.0  # a judgement: the factor between an interval and the aim at which a run is broken off


def trial_seed(seed: int, number: int) -> int:
    """Return a trial's seed, which has nothing to do with the study's own or with another trial's."""
    return stream_key(seed, f"design-trial-{number}") % 2**53  # which JSON readers hold exactly


@dataclass(frozen=True)
class Expectation:
    """What the search expects of one requirement in a trial."""

    requirement: Requirement
    index: float  # the search's own, of the event that is run
    aim: float  # the probability
    abs_tol: float  # in place of the study's tolerance if the probability does not limit the design, and else zero
    moved: Mapping[str, float] = field(default_factory=dict)  # thresholds of a likelier event, which bounds it

    @property
    def is_binding(self) -> bool:
        """Whether a better design would raise this probability."""
        return not self.abs_tol


class _BrokenOff(Exception):
    """A run's answer so far shows that its design is far from the aim."""

    def __init__(self, result: Result) -> None:
        self.result = result


class _Watched:
    """Passes everything on to a controller, and breaks a run off when an answer that it publishes is far off.

    Such a run confirms nothing, so stopping it can never favour a design.
    """

    def __init__(self, controller: Controller, is_far_off: Callable[[Result], bool], earlier: KeptSolves) -> None:
        self._controller, self._is_far_off, self._earlier = controller, is_far_off, earlier

    def kept_solves(self) -> Iterator[tuple[Origin, SolveBatch]]:
        """Yield the solves that a surrogate may start from. It is checked by new ones, as in any run."""
        return chain(self._controller.kept_solves(), self._earlier)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._controller, name)

    def publish(self, result: Result, forecast: object = None) -> None:
        """Make this the answer so far."""
        self._controller.publish(result, forecast)
        if result.state == "running" and self._is_far_off(result):
            raise _BrokenOff(result)


def _is_far_off(expected: Expectation, is_plain: bool, result: Result) -> bool:
    """Say whether finishing would cost far more than a run at the aim does.

    Plain sampling to a relative tolerance costs more as failure gets rarer, and any method to an absolute one as it
    gets likelier.
    """
    if expected.is_binding:
        return is_plain and _FAR_OFF * result.interval[1] < expected.aim
    return result.interval[0] > _FAR_OFF * expected.requirement.target and result.rmse < result.estimate / 4


def _failures(estimation: Estimation, controller: Controller, result: Result) -> tuple[Array, Array]:
    """Return the normals and the weights of the failures that a run has solved or stood in for."""
    quantity, target = cast("Probability", estimation.problem.quantity), estimation.problem.target
    dimension = estimation.problem.model.dimension(0)
    parts = [(np.zeros((0, dimension)), np.zeros(0), np.zeros(0))]
    if result._stand_ins:
        parts.append(result._stand_ins)
    for solved in () if result._stand_ins else first_solves(controller):
        outputs = solved.outputs[max(solved.outputs)]
        values = target.combine(target.margins_of(outputs)) if target.margins else outputs[0]
        parts.append((solved.normals, values, np.ones(len(values)) if solved.weights is None else solved.weights))
    failing = [(normals[:, :dimension], np.nan_to_num(w), quantity.margin(values) < 0) for normals, values, w in parts]
    return np.vstack([normals[own] for normals, _, own in failing]), np.concatenate([w[own] for _, w, own in failing])


@dataclass
class Trial:
    """One trial, whose `answer` is the procedure of its run."""

    number: int  # from 1
    design: Design
    expectations: dict[str, Expectation]
    seed: int
    earlier: KeptSolves  # those of other designs that hold at this one too
    results: dict[str, Result] = field(default_factory=dict)  # of the events that were run, by the requirement's name
    broken_off: set[str] = field(default_factory=set)
    failures: dict[str, Callable[[], tuple[Array, Array]]] = field(default_factory=dict)
    solves: Callable[[], int] = lambda: 0

    def answer(self, estimation: Estimation, controller: Controller) -> Result:
        """Estimate one of the study's quantities."""
        name, count = estimation.name, controller.supply.count
        self.solves = lambda: count.total
        if (expected := self.expectations.get(name)) is None:
            return supplements.answer(supplements.OF_A_RUN, estimation, controller)
        is_far_off = partial(_is_far_off, expected, estimation.method.type in PLAIN_SAMPLING)
        watched = _Watched(controller, is_far_off, self.earlier)
        try:
            result = estimation.run(cast("Controller", watched))
        except _BrokenOff as far:
            self.broken_off.add(name)
            note = "This run was broken off, since its probability is far from the target."
            result = replace(far.result, state="short", warnings=(*far.result.warnings, note))
        if result.estimate == 0 and result.rmse <= expected.abs_tol:  # a bound is all that is asked
            result = replace(result, state="converged", tolerance=expected.abs_tol)
        self.failures[name] = partial(_failures, estimation, controller, result)
        for supplement in () if expected.moved or name in self.broken_off else supplements.OF_A_RUN:
            result = supplement(result, estimation.problem, controller)
        return result

    def limit(self, name: str) -> float:
        """Return the upper limit of a requirement's probability, or NaN if the run gives none."""
        return upper_limit(self.results[name], self.number) if name in self.results else math.nan

    def meets(self, name: str) -> bool:
        """Say whether a requirement's upper limit is within its target."""
        return name not in self.broken_off and self.limit(name) <= self.expectations[name].requirement.target

    @property
    def passes(self) -> bool:
        """Whether every upper limit is within its target."""
        return all(map(self.meets, self.expectations))

    @property
    def confirms(self) -> bool:
        """Whether it passes, with runs that have converged. The interval of any other may be too narrow."""
        return self.passes and all(result.converged for result in self.results.values())

    @property
    def excess(self) -> float:
        """The greatest ratio of an upper limit to its target, which is infinite if one is not known."""
        ratios = [self.limit(name) / each.requirement.target for name, each in self.expectations.items()]
        return float(np.nan_to_num(ratios, nan=math.inf, posinf=math.inf).max())


def _against(row: dict[str, Any], limit: Margin) -> dict[str, Any]:
    """Set a nominal value against the study's own threshold, in place of the likelier event's."""
    distance = limit.sign * (row["value"] - limit.threshold)
    margin = distance / abs(limit.threshold) if limit.threshold else None
    return row | {"threshold": limit.threshold, "fails": bool(distance < 0), "margin": margin}


def as_a_bound(result: Result, estimation: Estimation) -> Result:
    """Turn the result of a likelier event into one that bounds the quantity, as a run that sees no failure does."""
    quantity = estimation.question.labels.quantity
    if math.isnan(upper := result.interval[1]):
        return Result(state=result.state, warnings=result.warnings, quantity=quantity, method=result.method)
    note = f"Failure is too rare to estimate here. Its bound is that of a likelier event, {result.quantity}."
    levels = tuple(replace(row, samples=0, mean=0.0, variance=0.0) for row in result.levels)
    own: dict[str, Any] = {"estimate": 0.0, "std_error": upper / Z95, "bias": 0.0, "interval": (0.0, upper)}
    state = "short" if result.converged and upper / Z95 > result.tolerance else result.state
    warnings = (note, *result.warnings)
    details: dict[str, Any] = {
        "drivers": [],
        "drivers_from": "not known: failure is too rare for any sample to show it",
    }
    if rows := result.details.get("nominal_values"):
        limits = (each.margin(None) for each in cast("Probability", estimation.problem.quantity).conditions)
        details["nominal_values"] = [_against(row, limit) for row, limit in zip(rows, limits, strict=True)]
    return replace(
        result,
        **own,
        state=state,
        levels=levels,
        warnings=warnings,
        quantity=quantity,
        details=details,
        saving=math.nan,
    )
