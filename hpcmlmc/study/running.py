"""Ties a study to a pool and a run file."""

import math
import shlex
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from hpcmlmc._errors import StudyError
from hpcmlmc._toml import toml_value
from hpcmlmc.methods.normal_source import from_name
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.context import WorkerContext
from hpcmlmc.runtime.controller import Controller
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.observer import Observer, SilentObserver
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.run import Run
from hpcmlmc.runtime.solves.table import SolveTable
from hpcmlmc.runtime.stopping import Stopper
from hpcmlmc.runtime.storage.checkpoints import Checkpoints, open_checkpoints
from hpcmlmc.runtime.storage.record import Record
from hpcmlmc.runtime.usage import Usage
from hpcmlmc.study import supplements
from hpcmlmc.study.advice import with_advice
from hpcmlmc.study.data_range.answer import with_data_range
from hpcmlmc.study.description import description_of
from hpcmlmc.study.drivers.answer import with_drivers
from hpcmlmc.study.earlier_answers import remember, with_tighter_answer
from hpcmlmc.study.estimation import Estimation
from hpcmlmc.study.identity import new_record, require_same_study
from hpcmlmc.study.nominal import with_nominal_values
from hpcmlmc.study.outdated import drop_outdated
from hpcmlmc.study.resolved import ResolvedStudy
from hpcmlmc.study.study import AnyStudy, resolve

Procedure = Callable[[Estimation, Controller], Result]
"""What is done for each quantity: its method, or something else on its model."""

_LATER_PASSES = 2  # one shares out the solves that are left, and in one more each quantity gains from the others'


@dataclass(frozen=True)
class RunSegment:
    """How one start of a run differs from another. None of it changes the answer."""

    out: Path | None = None
    walltime: float = math.inf
    interval: float = 30.0
    elapsed: float = 0.0  # seconds since the start, before the run began
    before: float = 0.0  # seconds of the wall time that other runs have used
    cpu_before: float = field(default_factory=time.process_time)
    observer: Observer = field(default_factory=SilentObserver)
    solves: SolveTable | None = None  # of another run of the same model and seed, to start a new run file with
    checkpoints: Checkpoints | None = None  # in place of `out`, for a run that is a stage of a design
    usage: Usage | None = None  # of that whole design


def _repeat_command(study: ResolvedStudy, out: Path | None, address: str, level: int) -> str:
    words = ["hpcmlmc", "solve", str(study.path or "STUDY.toml")]
    words += [word for key, value in study.overrides.items() for word in ("--set", f"{key}={toml_value(value)}")]
    words += ["--sample", address, "--level", str(level)]
    if from_name(0, address.partition(":")[0]) is None:
        words += ["--run", str(out or "RUN.h5")]
    return shlex.join(words)


def _resume(study: ResolvedStudy, record: Record, earlier: Record, segment: RunSegment) -> None:
    """Take over what a run file holds, as far as it is still right."""
    before, now = (each.study.get("failures", {}).get("policy") for each in (earlier, record))
    if before != now and any(piece.unsolved for store in record.stores.values() for piece in store.pieces()):
        raise StudyError(
            f'{segment.out} holds failed samples under failures.policy = "{before}", which is now "{now}". '
            "Use another --out."
        )
    drop_outdated(record, earlier)
    for table in study.config.model.may_gain_keys:  # since kept solves may hold an entry that the study has dropped
        if entries := record.identity["model"].get(table):
            record.identity["model"][table] = earlier.identity["model"].get(table, {}) | entries
    record.answers = remember(earlier)
    if done := sum(piece.samples for store in record.stores.values() for piece in store.pieces()):
        kept = sum(len(batch) for _, batch in record.solves.lasting())
        segment.observer.note(f"Resuming from {segment.out}, which holds {done:,} samples and {kept:,} kept solves.")


def _describe_solves(table: SolveTable, study: ResolvedStudy) -> None:
    inputs = capabilities_of(study.model).inputs
    table.constants = {name: float(inputs.means()[name][0]) for name in inputs.plain} if inputs else {}
    table.output_name = study.config.model.output_name


def _answer_all(study: ResolvedStudy, procedure: Procedure, run: Run) -> None:
    """Answer each question in turn. With a budget, each may use an equal share of the solves that are left.

    Where the quantities share their solves, those that ran out are run again, since a method that is run again pays
    only for what is new.
    """

    def answer(estimation: Estimation, controller: Controller) -> Result:
        return with_tighter_answer(procedure(estimation, controller), run.checkpoints.record, estimation.name)

    def finish(estimation: Estimation, controller: Controller, result: Result) -> Result:
        result = with_advice(estimation.method, estimation.problem, result)
        result = with_drivers(estimation.problem, controller, result)
        return replace(with_data_range(estimation.problem, controller, result), _stand_ins=None)

    unfinished = list(study.estimations)
    repeats = run.max_solves and len(unfinished) > 1 and study.shares_solves
    for repeat in range(1 + _LATER_PASSES if repeats else 1):
        results = []
        for done, estimation in enumerate(unfinished):
            if estimation.name and not repeat:
                run.observer.note(f"Estimating {estimation.name}: {estimation.question.labels.quantity}")
            if estimation.choice and not repeat:
                run.observer.note(f"The method {estimation.choice.explanation}")
            question, share = estimation.question, 1 / (len(unfinished) - done)
            results.append(run.answer(question, partial(answer, estimation), share, partial(finish, estimation)))
        unfinished = [each for each, result in zip(unfinished, results, strict=True) if not result.converged]


def _answer_in_full(study: ResolvedStudy, procedure: Procedure | None, run: Run) -> None:
    """Answer each question, and then solve at the inputs' means if the budget has a solve left."""
    _answer_all(study, procedure or partial(supplements.answer, supplements.OF_A_RUN), run)
    run.amend(partial(with_nominal_values, study.estimations))


def execute(
    study: AnyStudy, pool: Pool, segment: RunSegment, procedure: Procedure | None = None, *, in_full: bool = False
) -> Record:
    """Run the study's method, or another `procedure`, in the controlling process. The record holds the result.

    Another procedure gets the nominal values too only if it is run `in_full`.
    """
    study = resolve(study)
    usage = segment.usage or Usage(pool, segment.elapsed, segment.cpu_before)
    stopper = Stopper(segment.walltime, segment.before + segment.elapsed)
    own_file = partial(open_checkpoints, segment.out, new_record(study), partial(require_same_study, study))
    with nullcontext(segment.checkpoints) if segment.checkpoints else own_file() as checkpoints:
        record = checkpoints.record
        if checkpoints.earlier:
            _resume(study, record, checkpoints.earlier, segment)
        elif segment.solves:
            record.solves = segment.solves
        _describe_solves(record.solves, study)
        record.artifacts |= description_of(study, segment.out)
        run = Run(
            pool,
            WorkerContext(study.model, study.config.failures),
            [estimation.question for estimation in study.estimations],
            checkpoints,
            usage,
            stopper,
            segment.observer,
            partial(_repeat_command, study, segment.out),
            segment.interval,
            study.config.method.max_solves,
        )
        # Work ahead would make the kept solves depend on the ranks.
        run.supply.may_work_ahead = not any(each.method.starts_from_kept_solves for each in study.estimations)
        run.execute(
            partial(_answer_all, study, procedure)
            if procedure and not in_full
            else partial(_answer_in_full, study, procedure)
        )
        record.solves.drop_shared()
        return record
