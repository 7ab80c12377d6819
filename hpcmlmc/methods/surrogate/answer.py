"""Turns an assessment into a result, and says why it is short if it is."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from hpcmlmc.methods.surrogate import sizes
from hpcmlmc.methods.surrogate.assessment import Assessment
from hpcmlmc.methods.surrogate.goals import Errors, FailureGoal, Sample
from hpcmlmc.methods.surrogate.notes import Brief, Notes
from hpcmlmc.methods.surrogate.solved import SolvedPoints
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.result import Level, Result, State
from hpcmlmc.stats.normal import Z95

# These are judgements.
_STAND_INS, _STAND_IN_NUMBERS = 4096, 2**17  # the samples that are handed on, for what drives the answer
_SOLVES_AN_INPUT = 20  # below which a surrogate that falls short has too many inputs
_STEEP = 8.0  # times the usual slope between neighbouring solves, at which one of them is a jump
_UNCHECKED = "Fresh solves have not checked the surrogate, so its stated error may be too small."


@dataclass(frozen=True)
class Answer:
    """An assessment, with all that the run knows besides."""

    brief: Brief
    model: Model
    assessment: Assessment
    solved: SolvedPoints
    notes: Notes
    checks: SolvedPoints | None
    is_too_noisy: bool

    def _with_unseen(self, errors: Errors) -> Errors:
        """Add, to a probability that is smaller still, that of a plane just beyond where failure was looked for."""
        unseen = float(ndtr(-self.notes.radius))
        if not (isinstance(self.brief.goal, FailureGoal) and self.notes.radius and errors.values[0] < unseen):
            return errors
        return replace(errors, surrogate=np.hypot(errors.surrogate, unseen))

    @cached_property
    def _errors(self) -> Errors:
        return self._with_unseen(self.assessment.errors(is_final=True))

    @property
    def _lacks_levels(self) -> bool:
        return self.brief.has_bias and self.assessment.responses.depths < min(sizes.FIRST_DEPTHS, self.brief.depths)

    @property
    def _varies(self) -> bool:
        return any(each.processes[0].scale for each in self.assessment.responses.each)

    @cached_property
    def _usable_checks(self) -> int:
        if self.checks is None:
            return 0
        return len(self.checks) if self.brief.counts_unsolved else int(self.checks.is_solved[0].sum())

    @property
    def _is_checked(self) -> bool:
        return self._usable_checks >= sizes.FEWEST_CHECKS // 2 + 2

    @property
    def is_within_tolerance(self) -> bool:
        """Whether the run has converged."""
        assessment = self.assessment
        if self.notes.gaps or self._lacks_levels or not (self._varies and self._is_checked):
            return False
        if math.hypot(assessment.surrogate_error, assessment.mesh_error) > 1.5 * assessment.tolerance:
            return False  # which spares the samples of a final answer
        result = self._result(self._errors, "running")
        return 0 < result.rmse <= result.tolerance

    def _rows(self) -> tuple[Level, ...]:
        """Describe each level by what it adds to the quantity. The extrapolation is in no row."""
        sample, counts = self.assessment.sample, self.solved.is_solved.sum(axis=1).tolist()
        levels = (
            Sample(each, sample.weights, sample.warp) for each in np.cumsum(self.assessment.prediction.terms, axis=0)
        )
        added = np.diff([self.brief.goal.values(each)[0] for each in levels], prepend=0.0).tolist()
        return tuple(Level(self.brief.first_level + k, counts[k], 0, mean, math.nan) for k, mean in enumerate(added))

    def _result(self, errors: Errors, state: State) -> Result:
        goal, assessment = self.brief.goal, self.assessment
        worst, estimate = goal.governing(np.hypot(errors.std_errors, errors.mesh)), float(errors.values[0])
        std_error, bias = float(errors.std_errors[worst]), float(errors.mesh[worst])
        details = {"surrogate_error": float(errors.surrogate[worst]), "sampling_error": float(errors.sampling[worst])}
        if rates := [each.rate.ratio for each in assessment.responses.remainders if each.rate]:
            details["error_ratio"] = min(rates)
        spreads = np.hypot(assessment.spreads, assessment.prediction.mesh_errors)
        is_unknown = self.brief.has_bias and assessment.responses.depths == 1
        return Result(
            estimate=estimate,
            std_error=std_error,
            bias=math.nan if is_unknown else bias,
            interval=(math.nan, math.nan) if is_unknown else goal.interval(estimate, Z95 * std_error + bias),
            tolerance=self.brief.tolerance_at(estimate),
            state=state,
            levels=self._rows(),
            details=details | goal.details(errors, assessment.sample, spreads),
        )

    def so_far(self) -> dict[str, Any]:
        """Return the result of a run that goes on, as plain data."""
        errors = self._with_unseen(self.assessment.errors(is_final=False))
        return replace(self._result(errors, "running"), warnings=(_UNCHECKED,)).to_dict()

    def _has_jump(self) -> bool:
        """Say whether several neighbouring solves differ far more steeply than neighbours usually do."""
        solved = self.solved[self.solved.is_solved[0]]
        for response, outputs in zip(self.assessment.responses.each, solved.outputs[0], strict=False):
            x, values = response.coordinates(solved.points), np.nan_to_num(outputs, posinf=1e150, neginf=-1e150)
            distances = (
                (x**2).sum(axis=1)[:, None] + (x**2).sum(axis=1) - 2 * x @ x.T + np.diag(np.full(len(x), np.inf))
            )
            slopes = np.abs(values - values[distances.argmin(axis=1)]) / np.sqrt(
                np.maximum(distances.min(axis=1), 1e-12)
            )
            if np.count_nonzero(slopes > _STEEP * np.quantile(slopes, 0.6)) > 2:
                return True
        return False

    def _why_the_surrogate_is_short(self, result: Result) -> str:
        assessment, inputs = self.assessment, self.solved.points.shape[1]
        if not self.brief.goal.is_rare and abs(result.estimate) < 2 * result.rmse and not self.brief.tolerance_at(0.0):
            return "The answer is near zero, where no relative tolerance can be met. Give an abs_tol."
        if len(assessment.responses.each) > len(self.brief.goal.margins):
            return "The solver fails where no margin does, and the edge of that region is hard to learn."
        if self.solved.has_failed.mean() > 1 / 8:
            return "The model has failed on many of the points that the surrogate needs."
        if self.brief.budget < _SOLVES_AN_INPUT * inputs and not self.is_too_noisy:
            return f"It is too small for a surrogate of this output: there are too many inputs ({inputs:,})."
        if assessment.noise_error > max(result.tolerance, assessment.surrogate_error / 3):
            return "The output has noise or a jump, which no smooth surrogate follows."
        if self._has_jump():
            return "The output seems to have a jump or noise, since some neighbouring solves differ steeply."
        return "The surrogate is not yet accurate enough. An output with a kink or a jump takes many more solves."

    def _main_reason(self, result: Result) -> str | None:
        """Say why the stated error is above the tolerance, if it is."""
        error, sampling, ran_out = result.surrogate_error, result.sampling_error, self.brief.ran_out
        if not self._varies:
            return "All solves have given the same output, so a surrogate has nothing to learn from."
        is_probability = isinstance(self.brief.goal, FailureGoal)
        if is_probability and self.assessment.surrogate_error <= sizes.NEGLIGIBLE > result.tolerance:
            return f"No failure was found within {self.notes.radius:.2g} standard deviations of the inputs' medians."
        if math.hypot(result.std_error, np.nan_to_num(result.bias)) <= result.tolerance:
            return None
        if result.bias > max(error, sampling):
            is_finest = self.assessment.responses.depths == self.brief.depths
            ending = "The model has no finer level." if is_finest else f"A finer level is needed. {ran_out}"
            return f"The mesh's error is too large for the tolerance. {ending}"
        if sampling > error:
            return "The tolerance is tighter than millions of samples of the surrogate can meet."
        ending = "The run has ended early, since more solves would not help." if self.is_too_noisy else ran_out
        return f"{ending} {self._why_the_surrogate_is_short(result)}"

    def _reasons(self, result: Result) -> list[str]:
        """Give the main reason, and then all that the budget has left undone."""
        main, undone = self._main_reason(result), list(self.notes.gaps)
        undone += [_UNCHECKED] * (not self._is_checked)
        undone += ["Too few levels were solved to know the mesh's error."] * self._lacks_levels
        if self.brief.ran_out not in (main or "") and (undone or not main):
            undone = [" ".join([self.brief.ran_out, *undone])]
        return [main, *undone] if main else undone

    def _check_data(self) -> dict[str, Any]:
        """List the checks on the coarsest level: by output, the solved and the predicted values and their reach."""
        if self.checks is None:
            return {}
        checks, found = self.checks[self.checks.is_solved[0]], {}
        for k, (margin, response) in enumerate(
            zip(self.brief.goal.margins, self.assessment.responses.each, strict=False)
        ):
            if len(checks):
                terms, _ = response.terms_and_deviations(checks.points)
                found[margin.output or ""] = [checks.outputs[0, k], response.tuning.warp.inverse(terms[0])]
        return found

    def _stand_ins(self) -> list[Any]:
        assessment, goal = self.assessment, self.brief.goal
        first = slice(min(_STAND_INS, _STAND_IN_NUMBERS // assessment.points.shape[1]))
        means = assessment.sample.means[:, first]
        outputs = assessment.sample.warp.inverse(means[0])
        if isinstance(goal, FailureGoal) and goal.is_compound:
            outputs = goal.joined(means)
        elif len(means) > 1:  # where the solver fails
            outputs = np.where(means[-1] < 0, -goal.margins[0].sign * np.inf, outputs)
        return [assessment.points[first], outputs, assessment.weights[first]]

    def final(self) -> dict[str, Any]:
        """Return the last result, with what the report and the drivers of failure need, as plain data."""
        result, responses = (
            self._result(self._errors, "converged" if self.is_within_tolerance else "short"),
            self.assessment.responses,
        )
        warnings = [] if result.converged else self._reasons(result)
        for remainder in responses.remainders:
            warnings += remainder.rate.warnings(remainder.least, self.model.error_ratio) if remainder.rate else []
        checked = {"checking_solves": self._usable_checks, "check_factor": float(self.assessment.factors.max())}
        result = replace(
            result, warnings=tuple(dict.fromkeys(warnings)), details=result.details | (checked if self.checks else {})
        )
        variance = self.brief.goal.plain_variance(result.estimate, self.assessment.sample)
        cost = self.model.cost(self.brief.first_level + responses.depths - 1)
        return {
            "result": result.to_dict(),
            "plain_cost": variance * cost / result.std_error**2 if result.std_error > 1e-150 else math.nan,
            "checks": self._check_data(),
            "stand_ins": self._stand_ins(),
        }
