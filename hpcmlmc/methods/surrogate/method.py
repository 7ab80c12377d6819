"""The keys of the surrogate method, and its loop of planning and solving.

Each round of planning is a job, whose outcome the run file keeps. So a restart asks for the very same points, even on a
machine whose fits would round differently.
"""

import copy
import hashlib
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from hpcmlmc._schema import BadKey, Count
from hpcmlmc.methods.normal_source import fingerprint
from hpcmlmc.methods.options import LevelNumber, Problem, Tolerance, check_level
from hpcmlmc.methods.surrogate import sizes
from hpcmlmc.methods.surrogate.goals import goal_of
from hpcmlmc.methods.surrogate.notes import Brief, Notes
from hpcmlmc.methods.surrogate.solved import Batch, SolvedPoints
from hpcmlmc.methods.surrogate.solving import BatchSolver
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.jobs import Job, compute
from hpcmlmc.runtime.result import Result, StandIns, result_from
from hpcmlmc.runtime.sampler import Runner, Solve

_USUAL_SOLVES = 1000
_MOST_SOLVES = 4000  # at which a fit takes seconds and 128 MB for each output
_PLANNING_SECONDS = 0.5  # of a typical round


def _digest(*things: object) -> str:
    return hashlib.blake2b(repr(things).encode(), digest_size=4).hexdigest()


def _plan(brief: Brief, solved: SolvedPoints, notes: dict[str, Any], left: int, solve: Solve) -> dict[str, Any]:
    from hpcmlmc.methods.surrogate.planner import Planner  # which imports scikit-learn

    return Planner(brief, solve.model, solved, Notes(**copy.deepcopy(notes)), left).plan()


class Surrogate(Tolerance):
    """Active-learning Kriging, for a solver that is too slow for more than a few hundred solves."""

    type: Literal["surrogate"] = "surrogate"
    batch: Annotated[Count, Field(ge=1, le=1024)] = 8
    """The points that are solved side by side. Set it to the number of solves that your machine can run at once."""
    level: LevelNumber | None = None
    """Solve on this level alone, and estimate its own quantity. By default most solves are on the coarsest level, a
    few finer ones correct them, and the mesh's error is part of the error."""

    def _first_level(self, problem: Problem) -> int:
        return capabilities_of(problem.model).converges_from if self.level is None else self.level

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_level(self.level, problem)
        if problem.model.dimension(self._first_level(problem)) == 0:
            raise BadKey("type", f'is "{self.type}", but the model has no random input.')

    def _brief(self, problem: Problem, runner: Runner) -> Brief:
        first, left = self._first_level(problem), runner.solves_left()
        depths = problem.model.max_level - first + 1 if self.level is None else 1
        budget = int(min(left, self.max_samples or (_MOST_SOLVES if self.max_solves else _USUAL_SOLVES), _MOST_SOLVES))
        ran_out = (
            self.ran_out("ran out") if budget == left else f"The surrogate's limit of {budget:,} solves was reached."
        )
        counts = problem.failures.policy == "count"
        return Brief(
            goal_of(problem),
            problem.seed,
            self.tolerance,
            self.batch,
            first,
            depths,
            depths > 1,
            counts,
            budget,
            ran_out,
        )

    def run(self, problem: Problem, runner: Runner) -> Result:
        brief = self._brief(problem, runner)
        inputs, names = problem.model.dimension(brief.first_level), [each.output for each in brief.goal.margins]
        name = _digest(problem.quantity.model_dump(mode="json"))
        solver = BatchSolver(problem, runner, f"surrogate-{name}", names, brief.first_level, brief.depths)
        solved, notes, left = SolvedPoints.none(inputs, brief.depths, len(names)), {}, brief.budget
        chain = _digest(name, self.model_dump(mode="json"), problem.failures.policy, left)
        while True:
            state = f"{chain}-{notes.get('number', 0)}-{fingerprint(solved.points, solved.outputs)}"
            (plan,) = compute(
                runner, Job(f"surrogate-plan-{state}", partial(_plan, brief, solved, notes, left), _PLANNING_SECONDS)
            )
            result = result_from(plan["result"]) if plan["result"] else Result()
            if "batch" not in plan:
                return result
            runner.publish(result)
            batch = Batch(np.array(plan["batch"]["points"]), np.array(plan["batch"]["depths"]), plan["batch"]["reach"])
            solved, notes = solved + solver(batch), plan["notes"]
            left = int(min(left - batch.solves, runner.solves_left()))
