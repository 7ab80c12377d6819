"""One round of the surrogate method: fit, assess, and choose the next batch or end.

A run learns until its error seems small, adds levels, looks for regions that it has not seen, and then has fresh solves
check the surrogate. Whatever one of those steps finds sends it back to learning.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from hpcmlmc.methods.surrogate import exploration, sizes
from hpcmlmc.methods.surrogate.answer import Answer
from hpcmlmc.methods.surrogate.assessment import Assessment
from hpcmlmc.methods.surrogate.checks import checked
from hpcmlmc.methods.surrogate.modelling import Modeller
from hpcmlmc.methods.surrogate.notes import PlanningRound
from hpcmlmc.methods.surrogate.solved import Batch, SolvedPoints
from hpcmlmc.methods.surrogate.steps import Step, StepChooser

# These are judgements.
_MOST_CARRIED = 3.0  # of a failed check's factors. The fit to its solves takes up the rest
_AGREEING = 1.5  # tolerances, within which a surrogate must stay when its checks are added to it
_MOST_DESIGNS = 2  # on which the model may fail nearly throughout
_WIDER = 1.5  # the growth of a factor from which the surrogate is sampled afresh


class Planner(PlanningRound):
    """Plans one round."""

    def plan(self) -> dict[str, Any]:
        """Return the answer so far, with the next batch and the notes unless the run ends, as plain data."""
        have, wanted = int(self.solved.is_solved[0].sum()), sizes.first_points(self.solved.inputs)
        if have < sizes.FEWEST_POINTS and self.notes.number >= _MOST_DESIGNS:
            return {"result": None}
        if have < (wanted if self.notes.purpose == "start" else sizes.FEWEST_POINTS):
            points = exploration.first_design(
                sizes.in_batches(self.brief, wanted - have), self.solved.points, self.random
            )
            self.notes.leads += range(len(self.solved), len(self.solved) + min(len(points), self.left))
            return self._go_on(("design", Batch.coarse(points)), None)
        if self.notes.purpose != "check":
            assessment = self._modeller.assess(self._modeller.fit(self.solved))
            return self._go_on(self._steps.next_step(assessment), assessment)
        answer = self._judge_check()
        if not (answer.is_within_tolerance or self._steps.can_improve(answer.assessment)):
            return answer.final()
        self.notes.factors = np.minimum(answer.assessment.factors, _MOST_CARRIED).tolist()
        self.notes.leads += range(self.notes.first_row, len(self.solved))
        assessment = self._modeller.assess(self._modeller.fit(self.solved))
        if answer.is_within_tolerance and self._confirms(assessment, answer.assessment):
            return answer.final()
        if not self._steps.can_check(assessment):
            self.notes.gaps.append("The last check has cast doubt on the surrogate.")
            return replace(answer).final()
        return self._go_on(self._steps.next_step(assessment), assessment)

    def _confirms(self, refitted: Assessment, checked: Assessment) -> bool:
        """Say whether the surrogate still stands once it has learnt from its checks, which may show something new."""
        is_same = checked.averages or abs(refitted.estimate - checked.estimate) <= _AGREEING * checked.tolerance
        refitted = replace(refitted, averaged=checked.averaged)
        return is_same and refitted.surrogate_error <= _AGREEING * checked.tolerance and not self._steps.lead(refitted)

    def _judge_check(self) -> Answer:
        """Hold the surrogate as it was before the last batch against that batch."""
        fitted, checks = self.solved[: self.notes.first_row], self.solved[self.notes.first_row :]
        weights = np.array(self.notes.weights)[: len(checks)]
        assessment = checked(before := self._modeller.assess(self._modeller.fit(fitted)), checks, weights)
        if not assessment.averages and (assessment.factors > _WIDER * before.factors).any():
            # The wider deviations reach regions that the density did not cover.
            assessment = self._modeller.assess(before.responses, assessment.factors)
        return self._answer(assessment, checks)

    def _answer(self, assessment: Assessment, checks: SolvedPoints | None = None) -> Answer:
        return Answer(self.brief, self.model, assessment, self.solved, self.notes, checks, self._steps.is_too_noisy)

    def _go_on(self, step: Step, assessment: Assessment | None) -> dict[str, Any]:
        purpose, batch = step[0], step[1].within(self.left)
        if not len(batch.points):
            return self._answer(assessment).final() if assessment else {"result": None}
        notes = replace(self.notes, number=self.notes.number + 1, purpose=purpose, first_row=len(self.solved))
        result = self._answer(assessment).so_far() if assessment else None
        return {"result": result, "batch": asdict(batch), "notes": asdict(notes)}

    @property
    def _modeller(self) -> Modeller:
        return Modeller(**vars(self))

    @property
    def _steps(self) -> StepChooser:
        return StepChooser(**vars(self))
