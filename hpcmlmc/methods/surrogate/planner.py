"""One round of the surrogate method: fit, assess, and choose the next batch or end.

A run learns until its error seems small, adds levels, looks for regions that it has not seen, and then has fresh solves
check the surrogate. Whatever one of those steps finds sends it back to learning.
"""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from hpcmlmc._types import Array
from hpcmlmc.methods.normal_source import NormalSource
from hpcmlmc.methods.subset.chains import generator
from hpcmlmc.methods.surrogate import exploration, sizes
from hpcmlmc.methods.surrogate.answer import Answer
from hpcmlmc.methods.surrogate.assessment import Assessment, density_of
from hpcmlmc.methods.surrogate.checks import checked, choose_checks
from hpcmlmc.methods.surrogate.goals import FailureGoal
from hpcmlmc.methods.surrogate.indices import IndexAssessment, IndexGoal
from hpcmlmc.methods.surrogate.learning import next_batch
from hpcmlmc.methods.surrogate.mesh import Remainder
from hpcmlmc.methods.surrogate.notes import Brief, Notes, Purpose
from hpcmlmc.methods.surrogate.response import Response, Tuning
from hpcmlmc.methods.surrogate.responses import ResponseSet
from hpcmlmc.methods.surrogate.solved import Batch, SolvedPoints
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.protocol import Model

# These are judgements.
_AIM = 0.7  # of the error that is left for the surrogate, so that most checks pass
_ROUGH = 3.0  # times that aim, within which the surrogate knows where its levels and far points should go
_MESH_SHARE = 0.7  # of the tolerance, above which a level is added
_MOST_CARRIED = 3.0  # of a failed check's factors. The fit to its solves takes up the rest
_RADII = 2.5, 7.5  # the least and the greatest to which regions are looked for
_RADIUS_SLACK, _RADIUS_STEP = 0.5, 2.0  # by which it may fall short, and by which it grows while no failure is known
_AGREEING = 1.5  # tolerances, within which a surrogate must stay when its checks are added to it
_MOST_SEARCHES = 4
_MESH_POINTS = 16  # at which the corrections are judged
_PATIENCE = 96  # points, or four per input, before which no noise ends a run

Step = tuple[Purpose, Batch]


@dataclass
class Planner:
    """Plans one round. `left` is the calls of the model that may still be made."""

    brief: Brief
    model: Model
    solved: SolvedPoints
    notes: Notes
    left: int

    def plan(self) -> dict[str, Any]:
        """Return the answer so far, with the next batch and the notes unless the run ends, as plain data."""
        have, wanted = int(self.solved.is_solved[0].sum()), sizes.first_points(self.brief, self._inputs)
        if have < (wanted if self.notes.purpose == "start" else sizes.FEWEST_POINTS):
            points = exploration.first_design(self._in_batches(wanted - have), self.solved.points, self._random)
            self.notes.leads += range(len(self.solved), len(self.solved) + min(len(points), self.left))
            return self._go_on(("design", Batch.coarse(points)), None)
        if self.notes.purpose != "check":
            assessment = self._assess(self._fit(self.solved))
            return self._go_on(self._next_step(assessment), assessment)
        answer = self._judge_check()
        if not (answer.is_within_tolerance or self._can_improve(answer.assessment)):
            return answer.final()
        self.notes.factors = np.minimum(answer.assessment.factors, _MOST_CARRIED).tolist()
        self.notes.leads += range(self.notes.first_row, len(self.solved))
        assessment = self._assess(self._fit(self.solved))
        if answer.is_within_tolerance and self._confirms(assessment, answer.assessment):
            return answer.final()
        if not self._can_check(assessment):
            self.notes.gaps.append("The last check has cast doubt on the surrogate.")
            return replace(answer).final()
        return self._go_on(self._next_step(assessment), assessment)

    def _confirms(self, refitted: Assessment, checked: Assessment) -> bool:
        """Say whether the surrogate still stands once it has learnt from its checks, which may show something new."""
        is_same = self._averages(checked) or abs(refitted.estimate - checked.estimate) <= _AGREEING * checked.tolerance
        refitted = replace(refitted, averaged=checked.averaged)
        return is_same and refitted.surrogate_error <= _AGREEING * checked.tolerance and not self._lead(refitted)

    @property
    def _inputs(self) -> int:
        return int(self.solved.points.shape[1])

    @cached_property
    def _random(self) -> np.random.Generator:
        return generator(self.brief.seed, "surrogate", self.notes.number)

    def _answer(self, assessment: Assessment, checks: SolvedPoints | None = None) -> Answer:
        return Answer(self.brief, self.model, assessment, self.solved, self.notes, checks, self._is_too_noisy)

    def _go_on(self, step: Step, assessment: Assessment | None) -> dict[str, Any]:
        purpose, batch = step[0], step[1].within(self.left)
        if not len(batch.points):
            return self._answer(assessment).final() if assessment else {"result": None}
        notes = replace(self.notes, number=self.notes.number + 1, purpose=purpose, first_row=len(self.solved))
        result = self._answer(assessment).so_far() if assessment else None
        return {"result": result, "batch": asdict(batch), "notes": asdict(notes)}

    def _fit(self, solved: SolvedPoints) -> ResponseSet:
        """Fit each output on the levels that have enough solves."""
        counts, margins = solved.is_solved.sum(axis=1), self.brief.goal.margins
        depths = next((depth for depth in range(1, len(counts)) if counts[depth] < sizes.FEWEST_POINTS), len(counts))
        data = [(solved.outputs[:depths, k], each.threshold, each.sign) for k, each in enumerate(margins)]
        responses = self._fit_each(solved, data, 0)
        if self.brief.counts_unsolved and solved.has_failed.any():
            assert isinstance(self.brief.goal, FailureGoal)
            if (self.brief.goal.joined(ResponseSet.of(responses).means(solved.points[solved.has_failed])) >= 0).any():
                responses += self._fit_each(solved, [(solved.solver_outcomes, 0.0, 1.0)], len(margins))
        self.notes.tunings = [each.tuning.to_data() for each in responses]
        return ResponseSet.of(responses)

    def _fit_each(self, solved: SolvedPoints, data: list[tuple[Array, float, float]], first: int) -> list[Response]:
        inputs, tunings = capabilities_of(self.model).inputs, dict(enumerate(map(Tuning.from_data, self.notes.tunings)))
        return [
            Response.fitted(solved.points, outputs, inputs, None if math.isnan(edge) else edge, sign, tunings.get(k))
            for k, (outputs, edge, sign) in enumerate(data, first)
        ]

    def _assess(self, responses: ResponseSet, factors: Array | None = None) -> Assessment:
        brief, notes = self.brief, self.notes
        if factors is None:
            factors = np.append(notes.factors, np.ones(responses.depths))[: responses.depths]
        radius = max(notes.radius, exploration.FIRST_RADIUS + 1)
        density = density_of(brief.goal, responses, factors, self.solved.points, radius, self._random)
        draws, stream = NormalSource(brief.seed, sobol=True, density=density), f"surrogate-{notes.number}"
        kind = IndexAssessment if isinstance(brief.goal, IndexGoal) else Assessment
        assessment = kind.of(brief.goal, responses, brief.tolerance_at, draws, stream, self._inputs, factors)
        if brief.has_bias and responses.depths > 1:
            assessment = assessment.of_responses(responses.with_remainders(self._remainders(assessment)))
        return replace(assessment, averaged=self._checks(assessment) if self._averages(assessment) else 1)

    def _remainders(self, assessment: Assessment) -> list[Remainder]:
        remainders, diverges = [], capabilities_of(self.model).diverges
        for k, response in enumerate(assessment.responses.each):
            chances = assessment.chances * np.where(assessment.doubt.deciding == k, 1.0, 1e-9)
            rows = assessment.pick(_MESH_POINTS, self._random, chances)
            corrections = assessment.prediction.terms[1 : len(response.processes), k, rows]
            remainders.append(
                Remainder.of(corrections, self.model.error_ratio, diverges) if len(corrections) else Remainder()
            )
        return remainders

    def _judge_check(self) -> Answer:
        """Hold the surrogate as it was before the last batch against that batch."""
        fitted, checks = self.solved[: self.notes.first_row], self.solved[self.notes.first_row :]
        weights = np.array(self.notes.weights)[: len(checks)]
        assessment = checked(before := self._assess(self._fit(fitted)), checks, weights)
        if not self._averages(assessment) and (assessment.factors > 1.5 * before.factors).any():
            # The wider deviations reach regions that the density did not cover.
            assessment = self._assess(before.responses, assessment.factors)
        return self._answer(assessment, checks)

    def _averages(self, assessment: Assessment) -> bool:
        return self.brief.goal.influence(assessment.sample) is not None

    def _in_batches(self, points: int) -> int:
        return sizes.in_batches(self.brief, points)

    def _checks(self, assessment: Assessment) -> int:
        return sizes.checks(self.brief, len(self.solved) if self._averages(assessment) else 0, self.left)

    def _solves(self, points: int, depths: int, finer: tuple[int, int]) -> int:
        return int((sizes.depths_of(points, depths, finer) + 1).sum())

    def _aim(self, assessment: Assessment) -> float:
        """Return the error to which the surrogate is to learn."""
        tolerance, mesh = assessment.tolerance, assessment.mesh_error
        if self._can_refine(assessment):
            mesh = min(mesh, _MESH_SHARE * tolerance)
        return _AIM * math.sqrt(max(tolerance**2 - mesh**2, (max(tolerance, mesh) / 2) ** 2))

    def _can_refine(self, assessment: Assessment) -> bool:
        return self.brief.has_bias and assessment.responses.depths < self.brief.depths

    @property
    def _is_too_noisy(self) -> bool:
        return 0 < 2 * self.notes.noisy_since <= len(self.solved) >= max(_PATIENCE, 4 * self._inputs)

    def _can_check(self, assessment: Assessment) -> bool:
        points = sizes.checks(self.brief, 0, self.brief.budget)
        return self.left > self._solves(points, assessment.responses.depths, sizes.FINER_CHECKS)

    def _can_improve(self, assessment: Assessment) -> bool:
        """Say whether more solves could mend an answer that a check has left outside the tolerance."""
        if (
            not self._can_check(assessment)
            or self._is_too_noisy
            or self.notes.gaps
            or not assessment.sample.means.std()
        ):
            return False
        if not assessment.tolerance:
            return assessment.surrogate_error > sizes.NEGLIGIBLE
        aim = max(self._aim(assessment), sizes.NEGLIGIBLE * self._is_probability)
        return self._needs_level(assessment) or assessment.surrogate_error > aim

    @property
    def _is_probability(self) -> bool:
        return isinstance(self.brief.goal, FailureGoal)

    def _radius(self, assessment: Assessment) -> float:
        """Return the radius to which regions must be looked for next, or zero if they have been."""
        needed = float(np.clip(-ndtri(min(self.brief.goal.least_probability(assessment.tolerance), 0.5)), *_RADII))
        if needed <= self.notes.radius + _RADIUS_SLACK:
            return 0.0
        return (
            needed
            if assessment.estimate
            else min(needed, max(self.notes.radius, exploration.FIRST_RADIUS) + _RADIUS_STEP)
        )

    def _next_step(self, assessment: Assessment) -> Step:
        notes, depths = self.notes, assessment.responses.depths
        is_noisy = not self._averages(assessment) and assessment.noise_error > assessment.tolerance > 0
        notes.noisy_since = (notes.noisy_since or len(self.solved)) if is_noisy else 0
        notes.depths = max(notes.depths, depths, min(sizes.FIRST_DEPTHS, self.brief.depths))
        aim, radius = max(self._aim(assessment), sizes.NEGLIGIBLE * self._is_probability), self._radius(assessment)
        if (step := self._finish_search(assessment)) is not None:
            return step

        far = self._in_batches(sizes.far_points(self.brief, self._inputs)) if radius else 0
        spare = self.left - self._solves(self._checks(assessment), notes.depths, sizes.FINER_CHECKS)
        levels = sizes.depths_missing(self.brief, self.solved.is_solved.sum(axis=1)[: notes.depths])
        free = spare - self._solves(far, notes.depths, sizes.FINER_FAR) - int((levels + 1).sum())
        can_learn, is_coarse = free > 0 and not self._is_too_noisy, assessment.mesh_error > assessment.surrogate_error
        if is_coarse and not len(levels) and (step := self._refine(assessment, free)):
            return step
        if can_learn and assessment.surrogate_error > _ROUGH * aim and (depths == 1 or not len(levels)):
            return self._learn(assessment, free)
        if len(levels) and spare >= (levels + 1).sum():
            return "levels", Batch(assessment.points[assessment.pick(len(levels), self._random)], levels)
        if far and not notes.gaps and (step := self._explore(far, radius, depths, spare)):
            return step
        if (step := self._begin_search(assessment, spare)) is not None:
            return step
        if can_learn and assessment.surrogate_error > aim:
            return self._learn(assessment, free)
        if step := self._refine(assessment, spare):
            return step
        points, weights = choose_checks(assessment, self._checks(assessment), self._random)
        notes.weights = weights.tolist()
        return "check", Batch(points, sizes.depths_of(len(points), depths, sizes.FINER_CHECKS))

    def _needs_level(self, assessment: Assessment) -> bool:
        return self._can_refine(assessment) and assessment.mesh_error > _MESH_SHARE * assessment.tolerance > 0

    def _refine(self, assessment: Assessment, solves: int) -> Step | None:
        """Begin a finer level, if the mesh's error calls for one and these solves pay for it and for its checks."""
        levels = np.full(sizes.FEWEST_POINTS, depths := assessment.responses.depths)
        if (
            not self._needs_level(assessment)
            or self._is_too_noisy
            or solves < (levels + 1).sum() + sum(sizes.FINER_CHECKS)
        ):
            return None
        self.notes.depths = depths + 1
        return "levels", Batch(assessment.points[assessment.pick(len(levels), self._random)], levels)

    def _learn(self, assessment: Assessment, solves: int) -> Step:
        count = min(self._in_batches(max(len(self.solved) // sizes.GROWTH, 1)), solves)
        costs = [self.model.cost(self.brief.first_level + depth) for depth in range(assessment.responses.depths)]
        failed = self.solved.points[self.solved.has_failed & (not self.brief.counts_unsolved)]
        batch = next_batch(assessment, count, costs, failed, self._random)
        return "learn", batch.within(max(solves, batch.depths[0] + 1))

    def _explore(self, count: int, radius: float, depths: int, solves: int) -> Step | None:
        points = exploration.far_points(count, radius, self.solved.points, self._random)
        batch = Batch(points, sizes.depths_of(count, depths, sizes.FINER_FAR)).within(solves)
        if len(batch.points) < sizes.far_points(self.brief, self._inputs):
            self.notes.gaps.append("The search for regions that the surrogate has not seen was cut short.")
        self.notes.radius = radius
        self.notes.leads += range(len(self.solved), len(self.solved) + len(batch.points))
        return ("explore", batch) if len(batch.points) else None

    def _lead(self, assessment: Assessment) -> tuple[int, int] | None:
        if not isinstance(self.brief.goal, FailureGoal) or self.notes.searches >= _MOST_SEARCHES:
            return None
        return exploration.unexplained(self.brief.goal, assessment.responses, self.solved, self.notes.leads)

    def _begin_search(self, assessment: Assessment, solves: int) -> Step | None:
        """Take the gradient at a solve that the surrogate cannot explain."""
        notes = self.notes
        if notes.gaps or (found := self._lead(assessment)) is None:
            return None
        if solves <= self._inputs:
            notes.gaps.append("A solve hints at another way to fail, which was not followed.")
            return None
        notes.followed, notes.searches = found, notes.searches + 1
        notes.leads.remove(found[0])
        return "gradient", Batch.coarse(exploration.stencil(self.solved.points[found[0]]))

    def _finish_search(self, assessment: Assessment) -> Step | None:
        """Solve where the gradient leads, if that is near enough to matter."""
        if self.notes.purpose != "gradient":
            return None
        (row, k), warp = self.notes.followed, assessment.responses.each[self.notes.followed[1]].tuning.warp
        point, outputs = self.solved.points[row], self.solved.outputs[0, k]
        margins = warp.sign * (np.append(outputs[row], outputs[self.notes.first_row :]) - warp.origin)
        points = exploration.descents(point, margins[0], margins[1:]) if np.isfinite(margins[0]) else point[None][:0]
        points = points[np.abs(points).max(axis=1, initial=0.0) <= self.notes.radius + 1][: self.left]
        if not len(points):
            return None
        self.notes.leads += range(len(self.solved), len(self.solved) + len(points))
        return "descent", Batch.coarse(points)
