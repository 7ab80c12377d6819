"""The loop of the surrogate method: a round of planning, and then its batch of solves.

Each round of planning is a job, whose outcome the run file keeps. So a restart asks for the very same points, even on a
machine whose fits would round differently.
"""

import copy
import hashlib
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from hpcmlmc.methods.normal_source import fingerprint
from hpcmlmc.methods.subset.chains import generator
from hpcmlmc.methods.surrogate import sizes
from hpcmlmc.methods.surrogate.charts import pictures_of
from hpcmlmc.methods.surrogate.earlier_runs import REPEATED, EarlierRuns, checked_points
from hpcmlmc.methods.surrogate.goals import FailureGoal
from hpcmlmc.methods.surrogate.kept import kept_points
from hpcmlmc.methods.surrogate.notes import Brief, Notes
from hpcmlmc.methods.surrogate.solved import Batch, SolvedPoints
from hpcmlmc.methods.surrogate.solving import BatchSolver, ChosenSolves
from hpcmlmc.runtime.jobs import Job, compute
from hpcmlmc.runtime.result import Result, StandIns, result_from
from hpcmlmc.runtime.sampler import Planned, Solve

_PLANNING_SECONDS = 0.5  # of a typical round


def short_digest(*things: object) -> str:
    """Digest some plain data for the name of a stream."""
    return hashlib.blake2b(repr(things).encode(), digest_size=4).hexdigest()


def _plan(brief: Brief, solved: SolvedPoints, notes: dict[str, Any], left: int, solve: Solve) -> dict[str, Any]:
    from hpcmlmc.methods.surrogate.planner import Planner  # which imports scikit-learn

    own = Notes(**copy.deepcopy(notes))
    return Planner(brief, solve.model, solved, own, left, generator(brief.seed, "surrogate", own.number)).plan()


def _as_given(data: Any, solve: Solve) -> Any:
    return data


@dataclass
class SurrogateRun:
    """Estimates one quantity. `name` differs between any two runs that would plan differently."""

    brief: Brief
    solver: BatchSolver
    name: str
    earlier: EarlierRuns | None
    _history: list[tuple[int, Result]] = field(default_factory=list)
    _checks: dict[str, Any] = field(default_factory=dict)

    def _start(self) -> tuple[SolvedPoints, int]:
        """Return the solves to start from, and how many of the budget's they have taken.

        What the run file held when this run first started is kept as a job's outcome, so a restart starts alike.
        """
        runner, margins = self.solver.runner, self.brief.goal.margins
        kept, spent = kept_points(self.solver, margins)
        (start,) = compute(runner, Job(f"surrogate-start-{self.name}", partial(_as_given, [asdict(kept), spent]), 1e-3))
        solved, spent = SolvedPoints.from_data(start[0], self.solver.inputs), start[1]
        runner.remark({"kept_solves_used": int(solved.is_solved.sum())} if len(solved) else {})
        if self.earlier is None or spent + REPEATED > self.brief.budget:
            return solved, spent
        given, repeated = checked_points(self.earlier, self.solver, margins)
        left_out = {"earlier_runs_left_out": self.earlier.left_out} if self.earlier.left_out else {}
        runner.remark({"earlier_runs_used": int(given.is_solved.sum())} | left_out)
        return solved + given, spent + repeated

    def _refusal(self) -> Result:
        inputs = self.solver.inputs
        needed = sizes.fewest_solves(inputs)
        return Result(
            state="short",
            warnings=(
                f"{self.brief.ran_out} It allows no surrogate of {inputs:,} random input{'s' * (inputs > 1)}, which "
                f"takes at least {needed:,} solves to fit and check. There are too many inputs for the budget.",
            ),
        )

    def run(self) -> Result:
        """Plan and solve in turn, until a round of planning gives the last result."""
        brief, runner = self.brief, self.solver.runner
        if self.solver.inputs > sizes.MOST_SOLVES:
            return self._refusal()
        solved, spent = self._start()
        if len(solved) + brief.budget - spent < sizes.fewest_solves(self.solver.inputs):
            return self._refusal()
        level, is_probability = brief.first_level if brief.depths > 1 else None, isinstance(brief.goal, FailureGoal)
        runner.attach("surrogate", lambda: pictures_of(self._checks, self._history, level, is_probability))
        notes: dict[str, Any] = {}
        while True:
            work = partial(_plan, brief, solved, notes, max(brief.budget - spent, 0))
            name = f"surrogate-plan-{self.name}-{notes.get('number', 0)}-{fingerprint(solved.points, spent)}"
            (plan,) = compute(runner, Job(name, work, _PLANNING_SECONDS))
            if plan["result"]:
                self._history.append((spent, result_from(plan["result"])))
            if "batch" not in plan:
                return self._last(plan)
            so_far = self._history[-1][1] if self._history else Result()
            runner.publish(so_far, partial(self._forecast, solved.is_solved.sum(axis=1).tolist(), spent))
            batch, before = Batch.from_data(plan["batch"]), runner.solves_left()
            solved, notes = solved + self.solver(batch), plan["notes"]
            spent += batch.solves if before == np.inf else int(before - runner.solves_left())  # with the retries

    def _forecast(self, counts: list[int], spent: int) -> list[Planned]:
        """Forecast by a rule of thumb, since the error of a surrogate follows no rate."""
        brief, solver = self.brief, self.solver
        usual = sizes.usual_solves(solver.inputs, brief.depths)
        more = np.array([max(wanted - count, count / 4) for wanted, count in zip(usual, counts, strict=False)])
        more = more * min(max(brief.budget - spent, 0) / more.sum(), 1.0)
        planned = []
        for level, (count, added) in enumerate(zip(counts, more.tolist(), strict=False), brief.first_level):
            like = ChosenSolves(solver.name, level, np.empty((0, solver.inputs)), solver.names)
            planned.append(Planned(level, count + added, added, {level: 1.0}, like))
        return planned

    def _last(self, plan: dict[str, Any]) -> Result:
        if not plan["result"]:
            reason = "The model has failed on nearly all points, so a surrogate has nothing to learn from."
            return Result(state="short", warnings=(reason,))
        self._checks = plan["checks"]
        stand_ins = StandIns(*map(np.array, plan["stand_ins"]))
        return replace(self._history[-1][1], _plain_cost=plan["plain_cost"], _stand_ins=stand_ins)
