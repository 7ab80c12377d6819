"""Decides what a surrogate's next batch is for: to learn, to begin a level, to search, or to check."""

import math

import numpy as np
from scipy.special import ndtri

from hpcmlmc.methods.surrogate import exploration, sizes
from hpcmlmc.methods.surrogate.assessment import Assessment
from hpcmlmc.methods.surrogate.checks import choose_checks
from hpcmlmc.methods.surrogate.goals import FailureGoal
from hpcmlmc.methods.surrogate.learning import next_batch
from hpcmlmc.methods.surrogate.notes import PlanningRound, Purpose
from hpcmlmc.methods.surrogate.solved import Batch

# These are judgements.
_AIM = 0.7  # of the error that is left for the surrogate, so that most checks pass
_ROUGH = 3.0  # times that aim, within which the surrogate knows where its levels and far points should go
_MESH_SHARE = 0.7  # of the tolerance, above which a level is added
_RADII = 2.5, 7.5  # the least and the greatest to which regions are looked for
_RADIUS_SLACK, _RADIUS_STEP = 0.5, 2.0  # by which it may fall short, and by which it grows while no failure is known
_MOST_SEARCHES = 4
_PATIENCE = 192  # points, or four per input, before which no noise ends a run. With fewer, a kink may pass for noise

Step = tuple[Purpose, Batch]


class StepChooser(PlanningRound):
    """The part of a round that chooses its batch."""

    def next_step(self, assessment: Assessment) -> Step:
        """Choose the next batch. The solves of the search, of the levels and of the check are held back for them."""
        notes, depths = self.notes, assessment.responses.depths
        is_noisy = not assessment.averages and assessment.noise_error > assessment.tolerance > 0
        notes.noisy_since = (notes.noisy_since or len(self.solved)) if is_noisy else 0
        notes.depths = max(notes.depths, depths, min(sizes.FIRST_DEPTHS, self.brief.depths))
        aim, radius = self._aim(assessment), self._radius(assessment)
        if (step := self._finish_search(assessment)) is not None:
            return step

        far = sizes.in_batches(self.brief, sizes.far_points(self.brief, self.solved.inputs)) if radius else 0
        spare = self.left - self._solves(self._checks(assessment), notes.depths, sizes.FINER_CHECKS)
        levels = sizes.depths_missing(self.brief, self.solved.is_solved.sum(axis=1)[: notes.depths])
        free = spare - self._solves(far, notes.depths, sizes.FINER_FAR) - int((levels + 1).sum())
        can_learn, is_coarse = free > 0 and not self.is_too_noisy, assessment.mesh_error > assessment.surrogate_error
        if is_coarse and not len(levels) and (step := self._refine(assessment, free)):
            return step
        if can_learn and assessment.surrogate_error > _ROUGH * aim and (depths == 1 or not len(levels)):
            return self._learn(assessment, free)
        if len(levels) and spare >= (levels + 1).sum():
            return "levels", Batch(assessment.points[assessment.pick(len(levels), self.random)], levels)
        if far and not notes.gaps and (step := self._explore(far, radius, depths, spare)):
            return step
        if (step := self._begin_search(assessment, spare)) is not None:
            return step
        if can_learn and assessment.surrogate_error > aim:
            return self._learn(assessment, free)
        if step := self._refine(assessment, spare):
            return step
        points, weights = choose_checks(assessment, self._checks(assessment), self.random)
        notes.weights = weights.tolist()
        return "check", Batch(points, sizes.depths_of(len(points), depths, sizes.FINER_CHECKS))

    def can_improve(self, assessment: Assessment) -> bool:
        """Say whether more solves could mend an answer that a check has left outside the tolerance."""
        if not self.can_check(assessment) or self.is_too_noisy or self.notes.gaps or not assessment.sample.means.std():
            return False
        if not assessment.tolerance:
            return assessment.surrogate_error > sizes.NEGLIGIBLE
        return self._needs_level(assessment) or assessment.surrogate_error > self._aim(assessment)

    def can_check(self, assessment: Assessment) -> bool:
        """Say whether the budget pays for another check."""
        points = sizes.checks(self.brief, 0, self.brief.budget)
        return self.left > self._solves(points, assessment.responses.depths, sizes.FINER_CHECKS)

    @property
    def is_too_noisy(self) -> bool:
        """Whether noise alone has exceeded the tolerance for so long that learning is given up."""
        return 0 < 2 * self.notes.noisy_since <= len(self.solved) >= max(_PATIENCE, 4 * self.solved.inputs)

    def _aim(self, assessment: Assessment) -> float:
        """Return the error to which the surrogate is to learn."""
        tolerance, mesh = assessment.tolerance, assessment.mesh_error
        if self._can_refine(assessment):
            mesh = min(mesh, _MESH_SHARE * tolerance)
        aim = _AIM * math.sqrt(max(tolerance**2 - mesh**2, (max(tolerance, mesh) / 2) ** 2))
        return max(aim, sizes.NEGLIGIBLE if isinstance(self.brief.goal, FailureGoal) else 0.0)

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

    def _checks(self, assessment: Assessment) -> int:
        return sizes.checks(self.brief, len(self.solved) if assessment.averages else 0, self.left)

    def _solves(self, points: int, depths: int, finer: tuple[int, int]) -> int:
        return int((sizes.depths_of(points, depths, finer) + 1).sum())

    def _can_refine(self, assessment: Assessment) -> bool:
        return self.brief.has_bias and assessment.responses.depths < self.brief.depths

    def _needs_level(self, assessment: Assessment) -> bool:
        return self._can_refine(assessment) and assessment.mesh_error > _MESH_SHARE * assessment.tolerance > 0

    def _refine(self, assessment: Assessment, solves: int) -> Step | None:
        """Begin a finer level, if the mesh's error calls for one and these solves pay for it and for its checks."""
        levels = np.full(sizes.FEWEST_POINTS, depths := assessment.responses.depths)
        if (
            not self._needs_level(assessment)
            or self.is_too_noisy
            or solves < (levels + 1).sum() + sum(sizes.FINER_CHECKS)
        ):
            return None
        self.notes.depths = depths + 1
        return "levels", Batch(assessment.points[assessment.pick(len(levels), self.random)], levels)

    def _learn(self, assessment: Assessment, solves: int) -> Step:
        count = min(sizes.in_batches(self.brief, max(len(self.solved) // sizes.GROWTH, 1)), solves)
        costs = [self.model.cost(self.brief.first_level + depth) for depth in range(assessment.responses.depths)]
        failed = self.solved.points[self.solved.has_failed & (not self.brief.counts_unsolved)]
        batch = next_batch(assessment, count, costs, failed, self.random)
        return "learn", batch.within(max(solves, batch.depths[0] + 1))

    def _explore(self, count: int, radius: float, depths: int, solves: int) -> Step | None:
        points = exploration.far_points(count, radius, self.solved.points, self.random)
        batch = Batch(points, sizes.depths_of(count, depths, sizes.FINER_FAR)).within(solves)
        if len(batch.points) < sizes.far_points(self.brief, self.solved.inputs):
            self.notes.gaps.append("The search for regions that the surrogate has not seen was cut short.")
        self.notes.radius = radius
        self.notes.leads += range(len(self.solved), len(self.solved) + len(batch.points))
        return ("explore", batch) if len(batch.points) else None

    def lead(self, assessment: Assessment) -> tuple[int, int] | None:
        """Return the row and the response of a solve that is worth a search, if there is one."""
        if not isinstance(self.brief.goal, FailureGoal) or self.notes.searches >= _MOST_SEARCHES:
            return None
        return exploration.unexplained(self.brief.goal, assessment.responses, self.solved, self.notes.leads)

    def _begin_search(self, assessment: Assessment, solves: int) -> Step | None:
        """Take the gradient at a solve that the surrogate cannot explain."""
        notes = self.notes
        if notes.gaps or (found := self.lead(assessment)) is None:
            return None
        if solves <= self.solved.inputs:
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
