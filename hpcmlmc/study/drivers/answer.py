"""Adds a probability's reliability index, the inputs that drive it, and a typical failure to its result."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from hpcmlmc._errors import SolveError
from hpcmlmc._types import Array
from hpcmlmc.methods.options import Problem
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.models.input_groups import input_groups
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.controller import Controller
from hpcmlmc.runtime.result import FailurePlane, Result
from hpcmlmc.sampling.groups import Groups
from hpcmlmc.study.drivers.failures import FEWEST_FAILURES, Failures, failures_of
from hpcmlmc.study.drivers.shares import shares_of
from hpcmlmc.study.drivers.typical import inputs_at, typical_of

_LISTED = 50  # inputs, beyond which the others share one row. A judgement
_FIRST_ORDER = 0.1  # a judgement: a first-order probability that is right to this share has the right directions too
_VAGUE = 0.25  # the standard error at which a share's 95% interval is as wide as all there is to share
_TIED_DIGITS = 6  # so that rounding does not decide the order of equal shares


def _level_of(model: Model, dimension: int) -> int:
    """Return the first of the finest levels whose normals are all among so many."""
    levels = [level for level in range(model.max_level + 1) if model.dimension(level) <= dimension]
    return next(level for level in levels if model.dimension(level) == model.dimension(levels[-1]))


def _groups(model: Model, dimension: int) -> Groups:
    return {name: columns for name, columns in input_groups(model, _level_of(model, dimension)).items() if len(columns)}


def _side(mean: Array, shift: float, spread: float) -> str | None:
    """Say on which side an input fails. Several numbers that move one way have no side that a word could name."""
    if spread > shift:
        return "either"
    return None if len(mean) > 1 or not shift else "high" if mean[0] > 0 else "low"


def _ranked(rows: list[dict[str, Any]], rest: float = 0.0) -> list[dict[str, Any]]:
    rows = sorted(rows, key=lambda row: -round(row["share"], _TIED_DIGITS))
    rest += sum(row["share"] for row in rows[_LISTED:])
    others = {"input": "others together", "share": rest, "share_error": None, "side": None}
    return rows[:_LISTED] + [others] * (rest > 0)


def _from_planes(model: Model, planes: Sequence[FailurePlane]) -> dict[str, Any]:
    """Take the mean of α² over the design points, each by its probability."""
    alphas, chances = np.array([plane.alpha for plane in planes]), np.array([plane.probability for plane in planes])
    chances = chances / chances.sum() if chances.sum() > 0 else np.eye(len(planes))[0]
    mean, squares = (np.einsum("p,pd->d", chances, each) for each in (alphas, alphas**2))
    rows = []
    for name, columns in _groups(model, len(mean)).items():
        share, shift = float(squares[columns].sum()), float((mean[columns] ** 2).sum())
        signs = alphas[:, columns[0]] * chances
        is_both = len(columns) == 1 and shift < share / 2 and signs.min() < -signs.max() / 10 < 0
        side = _side(mean[columns], shift, math.inf if is_both else 0.0) if round(share, _TIED_DIGITS) else None
        rows.append({"input": name, "share": share, "share_error": None, "side": side})
    return {"drivers": _ranked(rows), "drivers_from": "the design points" if len(planes) > 1 else "the design point"}


def _not_known(reason: str) -> dict[str, Any]:
    return {"drivers": [], "drivers_from": f"not known: {reason}"}


def _from_failures(model: Model, failures: Failures | None) -> dict[str, Any]:
    if failures is None:
        return _not_known("the run has kept no sample that fails")
    count = len(failures.weights)
    source = f"{count:,} failing sample{'s' * (count > 1)}"
    if not failures.levels:
        source += " of the approximation"
    elif model.max_level:
        first, last = failures.levels[0], failures.levels[-1]
        source += f" on level {last}" if first == last else f" on levels {first} to {last}"
    if round(failures.effective) < count:
        source += f" (as good as {failures.effective:,.0f} independent ones)"
    if round(failures.effective) < FEWEST_FAILURES:
        return _not_known(f"it takes {FEWEST_FAILURES} failures to tell, and the run has {source}")
    groups = _groups(model, failures.normals.shape[1])
    if not (found := shares_of(failures.normals, failures.weights, failures.clusters, list(groups.values()))):
        return _not_known(f"no input stands out from its usual values in {source}")
    if found.error.max() > _VAGUE:
        return _not_known(f"{source} are too few for {failures.normals.shape[1]:,} random variables")
    mean = np.average(failures.normals, axis=0, weights=failures.weights)
    rows = [
        {"input": name, "share": float(share) + 0.0, "share_error": float(error), "side": _side(mean[columns], *terms)}
        for (name, columns), share, error, *terms in zip(groups.items(), *found[:4], strict=True)
    ]
    return {"drivers": _ranked(rows, found.rest), "drivers_from": source}


def _typical(model: Model, failures: Failures | None, planes: Sequence[FailurePlane]) -> dict[str, Any]:
    if failures:
        chosen = typical_of(failures)
        point, source = (
            failures.finest_normals[chosen],
            "a sample that fails by the approximation, which real solves have checked",
        )
        if failures.levels:
            source = (
                f"sample {failures.stream}:{failures.clusters[chosen]}" if failures.stream else "one of the samples"
            )
            source += f", which fails on level {failures.levels[-1]}" if model.max_level else ", which fails"
    elif planes:
        point, source = planes[0].point, "the likeliest design point, at which failure just begins"
    else:
        return {}
    level = _level_of(model, len(point))
    rows = inputs_at(model, level, point[: model.dimension(level)], _groups(model, len(point)))
    return {"typical_failure": rows, "typical_failure_from": source}


def _planes_serve(result: Result, failures: Failures | None) -> bool:
    """Say whether design points give the drivers: sampling has confirmed their first order, or there is little else."""
    if not result._planes or result.estimate_from == "importance sampling":
        return False
    first = result.form_probability
    distance = abs(result.details.get("sorm_probability", result.details.get("check_probability", first)) - first)
    return distance <= _FIRST_ORDER * first or failures is None or failures.effective < FEWEST_FAILURES


def with_drivers(problem: Problem, controller: Controller, result: Result) -> Result:
    """Return a probability's result with its reliability index, its drivers and a typical failure."""
    model, quantity = problem.model, problem.quantity
    if not isinstance(quantity, Probability) or math.isnan(result.estimate):
        return result
    index, high, low = (0.0 - ndtri(np.clip([result.estimate, *result.interval], 0.0, 1.0))).tolist()
    ends = [end if math.isfinite(end) else None for end in (index, low, high)]
    details: dict[str, Any] = {"reliability_index": ends[0], "reliability_interval": ends[1:]}
    if model.dimension(0):
        try:
            failures = failures_of(controller, quantity, result._stand_ins)
        except SolveError:  # a user's limit state has refused a pair that it took before
            failures = None
        serve = _planes_serve(result, failures)
        details |= _from_planes(model, result._planes) if serve else _from_failures(model, failures)
        details |= _typical(model, failures, result._planes)
    return replace(result, details=result.details | details)
