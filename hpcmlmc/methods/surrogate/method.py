"""The keys of the surrogate method."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcmlmc._schema import BadKey, Count
from hpcmlmc.methods.normal_source import fingerprint
from hpcmlmc.methods.options import LevelNumber, Problem, Tolerance, check_level, usual_tolerance
from hpcmlmc.methods.quantities import Sensitivity
from hpcmlmc.methods.surrogate import sizes
from hpcmlmc.methods.surrogate.earlier_runs import EarlierRuns, RunsFileKey, read_runs
from hpcmlmc.methods.surrogate.goals import Goal, goal_of
from hpcmlmc.methods.surrogate.indices import IndexGoal
from hpcmlmc.methods.surrogate.notes import Brief
from hpcmlmc.methods.surrogate.run import SurrogateRun, short_digest
from hpcmlmc.methods.surrogate.solving import STREAMS, BatchSolver
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Runner
from hpcmlmc.runtime.target import Margin


class Surrogate(Tolerance):
    """Active-learning Kriging, for a solver that is too slow for more than a few hundred solves. With neither
    `max_solves` nor `max_samples`, it makes at most 1,000. With no tolerance, it takes 10% for a probability or a
    variance, 0.02 for Sobol indices, and otherwise 1%."""

    type: Literal["surrogate"] = "surrogate"
    batch: Annotated[Count, Field(ge=1, le=1024)] = 8
    """The points that are solved side by side, at least. Set it to the number of solves that can run at once."""
    level: LevelNumber | None = None
    """Solve on this level alone, and estimate its own quantity. By default most solves are on the coarsest level, a
    few finer ones correct them, and the mesh's error is part of the error."""
    start_from: RunsFileKey | None = None
    """A CSV file of earlier runs, with a column for each random input, each output, and the `level` if there are
    several. Five of its rows are solved again, and must agree."""
    starts_from_kept_solves = True

    @model_validator(mode="after")
    def _has_a_tolerance(self) -> Self:
        if self.rel_tol or self.abs_tol:
            self._one_of("rel_tol", "abs_tol")
        return self

    def _levels(self, problem: Problem) -> range:
        if self.level is not None:
            return range(self.level, self.level + 1)
        return range(capabilities_of(problem.model).converges_from, problem.model.max_level + 1)

    def _goal(self, problem: Problem) -> Goal:
        if not isinstance(problem.quantity, Sensitivity):
            return goal_of(problem)
        groups = problem.quantity.inputs(problem.model, self._levels(problem)[0])
        return IndexGoal([Margin(problem.output, math.nan, 1.0)], groups)

    def _earlier_runs(self, problem: Problem) -> EarlierRuns | None:
        if self.start_from is None:
            return None
        names = [margin.output for margin in self._goal(problem).margins]
        try:
            return read_runs(self.start_from, problem, names, self._levels(problem))
        except ValueError as error:
            raise BadKey("start_from", f"cannot be used: {error}") from None

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_level(self.level, problem)
        if problem.model.dimension(self._levels(problem)[0]) == 0:
            raise BadKey("type", f'is "{self.type}", but the model has no random input.')
        self._earlier_runs(problem)

    def _brief(self, problem: Problem, left: float) -> Brief:
        own = min(self.max_samples or (sizes.MOST_SOLVES if self.max_solves else sizes.USUAL_SOLVES), sizes.MOST_SOLVES)
        key = "method.max_samples" if own == self.max_samples else "the surrogate's own limit"
        ran_out = self.ran_out("ran out") if left <= own else f"The budget of {own:,} solves ({key}) ran out."
        levels, counts = self._levels(problem), problem.failures.policy == "count"
        return Brief(
            self._goal(problem),
            problem.seed,
            self.tolerance,
            self.batch,
            levels[0],
            len(levels),
            counts,
            int(min(left, own)),
            ran_out,
        )

    def run(self, problem: Problem, runner: Runner) -> Result:
        if not (self.rel_tol or self.abs_tol):
            return self.model_copy(update=usual_tolerance(problem.quantity)).run(problem, runner)
        brief, earlier = self._brief(problem, runner.solves_left()), self._earlier_runs(problem)
        asked = problem.quantity.model_dump(mode="json", exclude={"rel_tol", "abs_tol"})
        quantity = short_digest(asked, self.level, problem.seed)
        names = [margin.output for margin in brief.goal.margins]
        solver = BatchSolver(problem, runner, f"{STREAMS}{quantity}", names, brief.first_level, brief.depths)
        keys = self.model_dump(mode="json", exclude={"max_solves", "start_from"})
        given = fingerprint(*earlier.rows) if earlier else None
        name = short_digest(quantity, keys, given, problem.failures.policy, brief.budget, brief.depths)
        return SurrogateRun(brief, solver, name, earlier).run()
