"""Solves that a surrogate has not been fitted to, which measure its error and can find it wrong."""

import math
from dataclasses import replace

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.surrogate.assessment import Assessment
from hpcmlmc.methods.surrogate.goals import FailureGoal
from hpcmlmc.methods.surrogate.solved import SolvedPoints

# These are judgements.
_KINDS = 0, 0, 1, 0, 0, 1, 0, 2  # of checks in turn: where it doubts, where it is fairly sure, and among its failures
_SCEPTICISM = 4.0  # the factor on the deviations, under which the second kind is drawn
_EXCUSED = 1.5  # deviations, from within which a prediction on the wrong side refutes nothing
_PLAIN_SHARE = 0.3  # of the checks of an average, which bounds their weights


def choose_checks(assessment: Assessment, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Draw the points of a check, with a weight for each.

    The weights of an average's checks make their mean unbiased. Otherwise a weight is 1 where the quantity is decided,
    and 0 at a predicted failure, which counts only if it turns out safe.
    """
    goal, weights = assessment.goal, assessment.weights
    if assessment.averages:
        chances = (1 - _PLAIN_SHARE) * assessment.chances + _PLAIN_SHARE * weights / weights.sum()
        rows = random.choice(len(chances), count, p=chances)
        return assessment.points[rows], weights[rows] / (len(weights) * chances[rows])
    kinds, taken = np.resize(_KINDS, count), np.zeros(len(weights), dtype=bool)
    chances = [assessment.chances, goal.doubt(assessment.sample, _SCEPTICISM * assessment.spreads).stakes]
    if isinstance(goal, FailureGoal) and (failures := weights * (goal.joined(assessment.sample.means) < 0)).any():
        chances.append(failures)
    rows, kinds = np.empty(count, dtype=int), kinds % len(chances)
    for kind, own in enumerate(chances):
        rows[kinds == kind] = picked = assessment.pick(np.count_nonzero(kinds == kind), random, own * ~taken)
        taken[picked] = True
    return assessment.points[rows], (kinds < 2).astype(float)


def _root_mean_square(values: Array) -> float:
    return math.sqrt(np.mean(values**2)) if len(values) else 0.0


def residuals_of(assessment: Assessment, checks: SolvedPoints) -> Array:
    """Return the error (depths, responses, n) that each process has added to the prediction, or NaN if unknown."""
    responses = assessment.responses
    residuals = np.zeros((responses.depths, len(responses.each), len(checks)))
    for k, response in enumerate(responses.each):
        depths = len(response.processes)
        outputs = checks.outputs[:depths, k] if k < checks.outputs.shape[1] else checks.solver_outcomes
        residuals[:depths, k] = response.residuals(checks.points, outputs)
    return np.asarray(residuals * responses.gains()[:, :, None])


def checked(assessment: Assessment, checks: SolvedPoints, weights: Array) -> Assessment:
    """Widen each process's deviations until they account for the checks' residuals. They are never narrowed."""
    goal, each = assessment.goal, np.arange(len(checks))
    prediction, residuals = assessment.responses.predict(checks.points), residuals_of(assessment, checks)
    deviations = np.sqrt(prediction.deviations**2 + assessment.floor**2 / len(residuals))
    scores = residuals / np.maximum(deviations, 1e-150)
    deciding, refuting = 0 * each, 1.0
    if isinstance(goal, FailureGoal):
        actual = prediction.means + np.nansum(residuals, axis=0)
        is_wrong = (goal.joined(actual) < 0) != (goal.joined(prediction.means) < 0)
        sureness = prediction.means / np.maximum(np.linalg.norm(deviations, axis=0), 1e-150)
        deciding = np.where(is_wrong & (goal.joined(actual) < 0), goal.deciding(actual), goal.deciding(sureness))
        refuting = max(np.abs(goal.joined(sureness))[is_wrong].max(initial=0.0) / _EXCUSED, 1.0)
    factors = [
        max(_root_mean_square(own[~np.isnan(own) & (weights > 0)]), refuting) for own in scores[:, deciding, each]
    ]
    assessment = replace(assessment, factors=np.array(factors), averaged=1)
    is_known = ~np.isnan(residuals[0, 0])
    if not assessment.averages or is_known.sum() < 2:
        return assessment
    predicted, warp = prediction.means[0, is_known], assessment.sample.warp
    solved = warp.inverse(predicted + residuals[0, 0, is_known])
    return assessment.corrected(checks.points[is_known], warp.inverse(predicted), solved, weights[is_known])
