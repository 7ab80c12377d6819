"""The loop of a design: the search proposes, a trial judges, and its answer corrects the search."""

import math
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcmlmc._errors import StudyError
from hpcmlmc.methods.ask_tell import Unaffordable
from hpcmlmc.runtime.controller import Controller
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import OutOfSolves
from hpcmlmc.runtime.solve_budget import budget_warning
from hpcmlmc.runtime.storage.checkpoints import Checkpoints, open_checkpoints
from hpcmlmc.runtime.storage.record import Record
from hpcmlmc.runtime.usage import Usage
from hpcmlmc.study.design import outcome
from hpcmlmc.study.design.proposer import Proposer
from hpcmlmc.study.design.space import Design, DesignSpace
from hpcmlmc.study.design.stages import SEARCH, Stages, stage_name
from hpcmlmc.study.design.trials import Expectation, Trial, trial_seed
from hpcmlmc.study.estimation import Estimation
from hpcmlmc.study.identity import changes, different_study, new_record
from hpcmlmc.study.resolved import ResolvedStudy
from hpcmlmc.study.running import Procedure, RunSegment, execute
from hpcmlmc.study.study import AnyStudy, resolve

# These are judgements.
_MOST_TRIALS = 6
_SEARCH_SHARE = 0.4  # of the solves that are left
_SAME_DESIGN = 0.01  # of the variables' scales, within which the safest design is one that has been tried
_WORTHWHILE = 0.05  # of the objective's change to a neighbouring design, which is about 0.05% of the objective


class _DesignRun:
    """One start of a design. Like a method, it has no checkpoint code: a restart runs it again on the stored stages."""

    def __init__(self, space: DesignSpace, pool: Pool, segment: RunSegment, file: Checkpoints) -> None:
        self.space, self._pool, self._began = space, pool, time.monotonic() - segment.elapsed
        self._segment = replace(segment, usage=Usage(pool, segment.elapsed, segment.cpu_before))
        self._proposer = Proposer(space)
        self._search = self._proposer.search
        self._stages = Stages(file, segment.interval, self._present)
        self._budget, self._spent = space.study.config.method.max_solves or math.inf, 0
        self._trials: list[Trial] = []  # that have finished
        self._records: dict[int, Record] = {}
        self._at_work: Trial | None = None
        self._ending: tuple[Trial | None, list[str]] | None = None  # the trial that is shown, and why it has ended
        self._is_cut_short = False  # whether the budget has ended a search
        self._allowed: list[int] = []  # the solves that each stage was given

    def _present(self, stage: Record) -> Record:
        shown, reasons = self._ending or (self._at_work, [])
        design = shown.design if shown else self._search.design
        record = outcome.at_design(self.space, design, stage, shown, self._segment.out)
        result = record.result
        if self._ending is None and result.state in ("converged", "short"):
            result = replace(result, state="running")
        elif self._ending:
            confirmed = shown if shown and shown.confirms else None
            result = result if confirmed and not reasons else replace(result, state="short")
            reasons = [*reasons, *outcome.cautions(self._search, design, confirmed)]
        warnings = [*result.warnings, *self._stages.file.warnings]
        for share in self._allowed:  # since a stage knows only its own part of the budget
            own, whole = (budget_warning(int(count), "").removesuffix(".") for count in (share, self._budget))
            warnings = [warning.replace(own, f"This run's share of t{whole[1:]}") for warning in warnings]
        details = outcome.design_details(self.space, design, self._trials, shown if self._ending else None)
        ending = outcome.ending(self._search, shown, self._is_cut_short) if self._ending else "unfinished"
        spent = self._spent
        if self._at_work:  # whose levels also have the solves of a round that is not finished
            spent += max(self._at_work.solves(), sum(row.solves for row in stage.result.levels))
        details |= {"design_outcome": ending, "design_solves": spent} | result.details
        result = replace(result, details=details, warnings=(*reasons, *warnings))
        constants = {name: value for name, value in stage.solves.constants.items() if name not in self.space.varied}
        solves = replace(stage.solves, constants=constants)
        return replace(record, result=result, solves=solves)

    def _execute(self, name: str, study: ResolvedStudy, design: Design | None, procedure: Procedure) -> Record:
        values = {} if design is None else self.space.named(design)
        checkpoints = self._stages.open(name, study, {k: v for k, v in values.items() if k.startswith("model.")})
        elapsed = time.monotonic() - self._began
        segment = replace(self._segment, checkpoints=checkpoints, elapsed=elapsed)
        return execute(study, self._pool, segment, procedure, in_full=name != SEARCH)

    def _within(self, solves: float) -> dict[str, int]:
        """Return the key that holds a stage to so many solves."""
        if solves == math.inf:
            return {}
        self._allowed.append(max(int(solves), 1))
        return {"method.max_solves": self._allowed[-1]}

    def _propose(self, number: int) -> tuple[Record, dict[str, Expectation]]:
        """Search as a stage, within a share of the solves. There are no expectations if it has found no design."""
        left, margins, expectations = self._budget - self._spent, self._search.margins, {}

        def procedure(estimation: Estimation, controller: Controller) -> Result:
            controller.alongside = {}  # the model's pictures, which only a trial needs
            margins.runner, margins.reserve = controller, (1 - _SEARCH_SHARE) * left
            try:
                self._proposer.propose(self._trials[-1] if self._trials else None)
            except (Unaffordable, OutOfSolves):
                self._is_cut_short = True
            margins.reserve = 0.0
            with suppress(Unaffordable, OutOfSolves):
                expectations.update(self._proposer.expectations(number) if self._search.probes else {})
            self._spent += controller.supply.count.total
            return Result(state="converged")

        self._segment.observer.note("Searching for a design" if number == 1 else "Correcting the design")
        study = self.space.study_with(self.space.settings(self.space.start) | self._within(left))
        return self._execute(SEARCH, study.only(None), None, procedure), expectations

    def _trial_study(self, trial: Trial) -> ResolvedStudy:
        """Return the study of a trial. A probability far below its target needs only the error that one at it has."""
        settings = self.space.settings(trial.design) | {"seed": trial.seed}
        for name, expected in trial.expectations.items():
            if not expected.is_binding:
                table = f"quantities.{name}" if name else "quantity"
                settings |= {**expected.moved, f"{table}.abs_tol": expected.abs_tol}
        left = self._budget - self._spent
        is_last = self._trials and left < 2 * self._trials[-1].solves()
        return self.space.study_with(settings | self._within(left if is_last else left / 2))

    def _try(self, trial: Trial) -> Record:
        self._segment.observer.note(f"Trial {trial.number}: {self.space.describe(trial.design)}")
        self._at_work, study = trial, self._trial_study(trial)
        record = self._execute(stage_name(study), study, trial.design, trial.answer)
        if record.result.state != "stopped":
            results = record.result.details.get("results", {"": record.result})
            trial.results = {name: results[name] for name in trial.expectations}
            self._spent, self._records[trial.number], self._at_work = self._spent + trial.solves(), record, None
            self._trials.append(trial)
        return record

    def _best(self) -> Trial | None:
        """Return the best of the trials that pass, and of those that confirm if any do."""
        passed = [trial for trial in self._trials if trial.passes]
        return min(passed, key=lambda trial: (not trial.confirms, self.space.cost(trial.design)), default=None)

    def _gains_on(self, design: Design, earlier: Design) -> bool:
        """Say whether a design's cost is less by enough to matter."""
        cost = self.space.cost
        size = max(abs(cost(each) - cost(earlier)) for each in self.space.neighbours(earlier))
        return cost(earlier) - cost(design) > _WORTHWHILE * size

    def _is_worth_a_trial(self, design: Design) -> bool:
        """Say whether a design is new. One that has failed a trial gets no second draw of random numbers."""
        if best := self._best():
            return not self._search.shortfall and self._gains_on(design, best.design)
        reach = _SAME_DESIGN * self.space.scales(np.array(design))
        judged = [trial for trial in self._trials if not trial.broken_off]
        if self._search.shortfall:
            return not any((np.abs(np.subtract(design, trial.design)) <= reach).all() for trial in judged)
        return not any(design == trial.design for trial in judged)

    def _is_settled(self, trial: Trial) -> bool:
        """Say whether no further trial could help, since this one is good or has nothing to learn from."""
        has_no_limit = any(math.isnan(trial.limit(name)) for name in trial.expectations)
        return has_no_limit or (trial.passes and not self._proposer.is_too_safe(trial))

    def run(self) -> Record:
        """Propose and try designs until one is confirmed near its aim, and return the design's record."""
        for number in range(1, _MOST_TRIALS + 1):
            stage, expectations = self._propose(number)
            if stage.result.state == "stopped":
                return self._stages.whole(stage)
            design = self._search.design
            if not expectations or self._spent >= self._budget:
                self._is_cut_short = True
                break
            if not self._is_worth_a_trial(design):
                break
            earlier = self._stages.solves() if self.space.shares_solves else []
            trial = Trial(number, design, expectations, trial_seed(self.space.study.config.seed, number), earlier)
            if (stage := self._try(trial)).result.state == "stopped":
                return self._stages.whole(stage)
            if self._is_settled(trial) or self._spent >= self._budget:
                break
        return self._finish(stage)

    def _finish(self, last: Record) -> Record:
        shown = self._best() or min(
            self._trials, key=lambda trial: (bool(trial.broken_off), trial.excess), default=None
        )
        reasons = []
        if shown is None:
            reasons.append(budget_warning(int(self._budget), "ran out before any design could be tried"))
        elif not shown.confirms:
            reasons.append(outcome.why_unconfirmed(self._search, shown, len(self._trials)))
        if shown and self._is_cut_short:
            reasons.append(budget_warning(int(self._budget), "cut the search short, so a better design may exist"))
        self._ending = shown, reasons
        stage = self._records[shown.number] if shown else last
        times: dict[str, Any] = {"cpu_seconds": last.result.cpu_seconds, "wall_seconds": last.result.wall_seconds}
        file = self._stages.file
        file.record = self._stages.whole(replace(stage, segments=last.segments, result=replace(stage.result, **times)))
        file.save(must=True)
        return file.record


def _require_same_design(study: ResolvedStudy, path: Path, found: Record) -> None:
    if "design" not in found.identity:
        raise StudyError(f"{path} holds no design. Choose another --out.")
    if changed := changes(study, {key: value for key, value in found.identity.items() if key != "design"}):
        raise different_study(path, changed)


def find_design(study: AnyStudy, pool: Pool, segment: RunSegment) -> Record:
    """Find and confirm a study's best design, in the controlling process. The record holds the result."""
    space = DesignSpace(study := resolve(study))
    fresh = new_record(study)
    fresh.identity["design"] = True
    with open_checkpoints(segment.out, fresh, partial(_require_same_design, study)) as file:
        if earlier := file.earlier:
            kept = sum(len(batch) for _, batch in earlier.solves.lasting())
            segment.observer.note(f"Resuming from {segment.out}, which holds {kept:,} kept solves.")
            for store in fresh.stores.values() if earlier.study["failures"] != fresh.study["failures"] else ():
                store.drop_unsolved()
        return _DesignRun(space, pool, segment, file).run()
