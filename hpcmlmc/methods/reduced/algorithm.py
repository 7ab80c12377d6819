"""The adaptive loop: build a reduced model, let full solves check and correct it, and improve it if they refute it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.budget import EndsShort
from hpcmlmc.methods.options import Problem, Sampling
from hpcmlmc.methods.reduced.allocation import ReducedAllocation
from hpcmlmc.methods.reduced.corrections import Corrections
from hpcmlmc.methods.reduced.estimate import CorrectedEstimate
from hpcmlmc.methods.reduced.functionals import BAND, Functional, ProbabilityOf
from hpcmlmc.methods.reduced.samplers import Build, FullSolves, ReducedModel, solve_in_full
from hpcmlmc.methods.reduced.sampling import CorrectionPoints, DoesNotServe, OutOfReach, ReducedSamples
from hpcmlmc.methods.reduced.stretched import MOST_STRETCH, StretchedSamples, stretch_for, stretched_counts
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.jobs import compute
from hpcmlmc.runtime.result import Result, StandIns, State
from hpcmlmc.runtime.sampler import Runner
from hpcmlmc.sampling import streams

# These are judgements, which the tests hold to their coverage.
TRAINING = 24
"""The samples that a reduced model is fitted to, for each step of effort."""
FIRST_POINTS = 32, 16, 4
"""The points that are solved on the reduced model's level and on the next two."""
_TRAINING_STRETCH = 2.5  # of their normals
_MOST_EFFORT, _MOST_ATTEMPTS = 3, 4
_MOST_SCATTER = 0.5  # the share of the tolerance that the scatter around the correction may take
_STAND_INS = 2**14  # as many as a quick model keeps solves of


class _Refuted(Exception):
    """Full solves have shown that a level needs a better reduced model, which should be trained on these points too."""

    def __init__(self, level: int, points: Array) -> None:
        self.level, self.points = level, points


class _Misplaced(Exception):
    """The points have turned out to lie away from the threshold. This is the correction, as so many levels give it."""

    def __init__(self, shift: float, levels: int) -> None:
        self.shift, self.levels = shift, levels


@dataclass
class ReducedRun:
    """Estimates one quantity by way of a reduced model, or raises `DoesNotServe`."""

    problem: Problem
    options: Sampling
    functional: Functional
    runner: Runner
    _details: dict[str, Any] = field(default_factory=dict)
    _attempts: int = 0  # each of which has points and stretched samples of its own

    def run(self) -> Result:
        """Begin on the coarsest level. A refuted model is built again: larger, or on the level that refuted it."""
        model = self.problem.model
        level, effort, builds = capabilities_of(model).converges_from, 1, 0
        refuting = np.zeros((0, model.dimension(model.max_level)))
        while effort <= _MOST_EFFORT:
            builds += 1
            self._details = {"reduced_model": "on", "reduced_model_level": level, "reduced_model_builds": builds}
            try:
                return self._answer_with(self._build(level, effort, refuting))
            except _Refuted as refuted:
                effort += 1 if refuted.level == level else 0
                level, refuting = refuted.level, np.vstack([refuting, refuted.points])
        raise DoesNotServe(f"full solves still found it too inaccurate after it was built {builds} times")

    def _build(self, level: int, effort: int, refuting: Array) -> ReducedModel:
        drawn = streams.normals(self.problem.seed, "reduced-training", 0, TRAINING * effort, refuting.shape[1])
        job = Build.of(self.problem.model, level, np.vstack([_TRAINING_STRETCH * drawn, refuting]), effort)
        if np.isnan(numbers := compute(self.runner, job)[0]).all():
            raise DoesNotServe("a solve failed while it was built")
        return ReducedModel(job.name, level, effort, refuting.shape[1], numbers)

    def _at_medians(self, reduced: ReducedModel, levels: int) -> tuple[float, float]:
        """Guess the logarithm of the output at the inputs' medians in the limit, and the correction there."""
        median, used = np.zeros((1, reduced.dimension)), range(reduced.level, reduced.level + levels)
        logs = np.concatenate(solve_in_full(self.runner, {FullSolves("median", median, level): 1 for level in used}))
        own = reduced.logs(self.problem.model, median)[0]
        if not np.isfinite([*logs, own]).all():
            raise DoesNotServe("the solve at the inputs' medians failed, or had no finite output")
        rest = (logs[-1] - logs[-2]) / 3 if used[-1] < self.problem.model.max_level else 0.0  # at second order
        return float(logs[-1] + rest), float(logs[-1] + rest - own)

    def _answer_with(self, reduced: ReducedModel) -> Result:
        counts = list(FIRST_POINTS[: self.problem.model.max_level - reduced.level + 1])
        median, shift = self._at_medians(reduced, len(counts))
        functional = self.functional.from_its_rarer_side(median)
        for attempt in range(_MOST_ATTEMPTS):
            self._attempts += 1
            try:
                return self._converge(
                    ReducedSamples.drawn(self.problem, functional, self.runner, reduced, shift), counts
                )
            except _Misplaced as misplaced:
                shift, counts = misplaced.shift, counts + [1] * (misplaced.levels - len(counts))
            except OutOfReach:
                if attempt:  # it was within reach before, so the correction that has moved it is not to be trusted
                    break
                return self._out_of_reach(functional, reduced, shift)
        raise _Refuted(reduced.level, np.zeros((0, reduced.dimension)))

    def _converge(self, samples: ReducedSamples, counts: list[int]) -> Result:
        samples, points = samples.with_points(self._attempts)
        current = self._first_estimate(samples, points, counts)
        while True:
            self._require_place(current, points)
            allocation = ReducedAllocation(current, samples, points, self.options)
            self.runner.publish(self._result(allocation, "running"), allocation.forecast)
            self._require_accuracy(allocation)
            if allocation.is_met:
                return self._result(allocation, "converged")
            try:
                cohorts, counts = allocation.next_round()
            except EndsShort as ending:
                return ending.applied_to(self._result(allocation, "short"))
            samples = replace(samples, cohorts=cohorts)
            current = self._estimate(samples, points, counts)

    def _estimate(self, samples: ReducedSamples, points: CorrectionPoints, counts: Sequence[int]) -> CorrectedEstimate:
        """Solve so many points on each level, and correct the samples by them."""
        base = samples.stream.reduced.level
        solved = solve_in_full(self.runner, points.streams(self.problem.model, base, counts))
        if not all(np.isfinite(logs).all() for logs in solved):
            raise DoesNotServe("a solve that was to correct it failed, or had no finite output")
        corrections = Corrections(points.logs, solved, base + len(counts) - len(solved), base, self.options.r)
        return CorrectedEstimate(samples.functional, *samples.values(), samples.spread, corrections, points.candidates)

    def _stretched(self, reduced: ReducedModel, stretch: float, levels: int) -> StretchedSamples:
        counts = stretched_counts(self.options, levels)
        return StretchedSamples.drawn(self.problem.seed, self._attempts, reduced, stretch, counts)

    def _first_estimate(
        self, samples: ReducedSamples, points: CorrectionPoints, counts: list[int]
    ) -> CorrectedEstimate:
        """Make the first estimate, and check it against stretched samples. Their solves run side by side."""
        model, reduced = self.problem.model, samples.stream.reduced
        stretched = self._stretched(reduced, stretch_for(samples.distance), len(counts))
        solved = solve_in_full(self.runner, stretched.streams | points.streams(model, reduced.level, counts))
        current = self._estimate(samples, points, counts)
        check = stretched.check(
            model, solved[: len(stretched.streams)], current, self.options.tolerance(current.estimate)
        )
        if refutation := check.refutation():
            self.runner.publish(Result())  # since any earlier answer lacks that mode too
            raise _Refuted(*refutation)
        self._details["stretched_samples"] = check.table()
        return current

    def _require_place(self, current: CorrectedEstimate, points: CorrectionPoints) -> None:
        """Raise if the correction is surely needed outside the band that its points lie in."""
        corrections, needed_at = current.corrections, current.centre
        miss = abs(needed_at - points.centre) - corrections.limit.error
        if current.functional.is_local and miss > BAND * current.spread:
            raise _Misplaced(float(corrections.corrected(np.array(needed_at))) - needed_at, len(corrections.steps))

    def _require_accuracy(self, allocation: ReducedAllocation) -> None:
        """Raise if the points scatter too much around their correction."""
        current, corrections = allocation.current, allocation.current.corrections
        if current.scatter_error > _MOST_SCATTER * max(allocation.tolerance, current.mesh_error):
            own, mesh = corrections.residuals()
            is_mesh = mesh.std() > own.std()
            worst = np.argsort(-np.abs(mesh if is_mesh else own), kind="stable")[: TRAINING // 4]
            raise _Refuted(corrections.base + 1 if is_mesh else corrections.base, allocation.points.normals[worst])

    def _result(self, allocation: ReducedAllocation, state: State) -> Result:
        """Report an estimate. The last has samples for what drives failure, and for the range that test data leave."""
        current, model = allocation.current, self.problem.model
        result = current.result(state, allocation.tolerance, self._details, model.cost(current.corrections.finest))
        inputs = capabilities_of(model).inputs
        if state == "running" or not (isinstance(current.functional, ProbabilityOf) or (inputs and inputs.fitted)):
            return result
        first = np.arange(min(len(current.reduced), _STAND_INS))
        normals, outputs = allocation.samples.stream.points(first), np.exp(current.logs[first])
        return replace(result, _stand_ins=StandIns(normals, outputs, current.weights[first]))

    def _out_of_reach(self, functional: Functional, reduced: ReducedModel, shift: float) -> Result:
        """End short, unless full solves far out do come to the threshold."""
        assert isinstance(functional, ProbabilityOf)
        stretched = self._stretched(reduced, MOST_STRETCH, 1)
        (logs,) = solve_in_full(self.runner, stretched.streams)
        if (beyond := np.flatnonzero(functional.event.holds(logs + shift))).size:
            raise _Refuted(reduced.level, stretched.points[beyond])
        reason = (
            f"Neither the reduced model nor {len(logs)} full solves at {MOST_STRETCH:g} times the inputs' scatter come "
            f"to the threshold, so the probability seems to be next to {1 if functional.is_complement else 0}. That "
            "is unchecked. Check the threshold and the loads."
        )
        estimate = 1.0 if functional.is_complement else math.nan
        return Result(
            estimate, state="short", warnings=(reason,), details=self._details | {"reduced_model": "unchecked"}
        )
