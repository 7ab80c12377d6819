"""One start of a run: it answers the study's questions in turn, saves them, and stops when it is told to."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

from hpcmlmc._errors import RunError, SampleError, StudyError
from hpcmlmc.runtime import witness
from hpcmlmc.runtime.context import WorkerContext
from hpcmlmc.runtime.controller import Controller
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.memory import format_memory
from hpcmlmc.runtime.model_figures import figures_job
from hpcmlmc.runtime.observer import Observer
from hpcmlmc.runtime.question import Question
from hpcmlmc.runtime.result import Level, Result, State, worst_state
from hpcmlmc.runtime.scheduler import StreamError
from hpcmlmc.runtime.solves.table import MOST_BYTES
from hpcmlmc.runtime.stopping import Stopped, Stopper, is_terminated
from hpcmlmc.runtime.storage.checkpoints import Checkpoints, SaveFailed
from hpcmlmc.runtime.summary import SOLVES
from hpcmlmc.runtime.supply import SampleSupply
from hpcmlmc.runtime.usage import Usage

_CHECKPOINT_SHARE = 0.01  # of the wall time, to which checkpoints are held by coming less often
_MANY_SOLVES = 2**20  # bytes of kept solves, below which a checkpoint is quick and comes when it is asked for
_IDLE_SHARE, _LONG_RUN = 0.5, 120.0  # workers that are this idle, in a run of so many seconds, are worth a warning

_PATIENCE = 60.0  # a judgement: the seconds for work ahead to end after the answer, so that a job seldom has to abort


def _has_crashed(segment: dict[str, Any]) -> bool:
    """Say whether a start of the run lost a worker, or was cut off. A sample may have caused either."""
    return bool(segment.get("worker_deaths")) or bool(segment.get("cut_off"))


def _standing(result: Result) -> tuple[bool, float, float]:
    """Rank an answer, the best first: by having an estimate, then by its error, and then by its sampling error."""
    rmse, std_error = (math.inf if math.isnan(error) else error for error in (result.rmse, result.std_error))
    return math.isnan(result.estimate), rmse, std_error


@dataclass
class Run:
    """Holds the answers to a study's questions, and the run file that they are saved in."""

    pool: Pool
    context: WorkerContext
    questions: Sequence[Question]
    checkpoints: Checkpoints
    usage: Usage
    stopper: Stopper
    observer: Observer
    repeat: Callable[[str, int], str]  # the command that solves a sample, from its address and its level
    interval: float = 30.0
    max_solves: int | None = None

    def __post_init__(self) -> None:
        self._record = self.checkpoints.record
        self.supply = SampleSupply(
            self.pool, self.context, self._record, self.usage, self._tick, self.max_solves, len(self.questions) > 1
        )
        self._earlier = list(self._record.segments)
        self._warnings = list(self.checkpoints.warnings)
        self._has_noted_death = False
        self.supply.scheduler.supervises = any(map(_has_crashed, self._earlier))
        self._blame_fatal_call()
        self._due: float | None = None  # the time of the next checkpoint
        self._controllers = {question.name: Controller(self.supply, question) for question in self.questions}
        self._current = self._controllers[self.questions[0].name]
        self._finished: dict[str, Result] = {}
        self._figures = figures_job(self.context.model) if self.checkpoints.path else None

    def answer(
        self,
        question: Question,
        method: Callable[[Controller], Result],
        share: float = 1.0,
        finish: Callable[[Controller, Result], Result] = lambda _, result: result,
    ) -> Result:
        """Run a method on one question, with a share of the solves that are left. Of two answers, the better stands.

        `finish` adds to the answer, even if the budget or the memory has cut the method short.
        """
        self._current, earlier = Controller(self.supply, question, share), self._finished.get(question.name)
        if self._figures and "model" not in self._record.artifacts:
            self._current.alongside = {self._figures: 1}
        if earlier is None:
            self._controllers[question.name] = self._current
        result = finish(self._current, self._current.answer(method))
        if earlier is None or result.converged or _standing(result) <= _standing(earlier):
            self._finished[question.name], self._controllers[question.name] = result, self._current
        return self._finished[question.name]

    def _blame_fatal_call(self) -> None:
        """Enter the call that has ended the last start during a shared solve, and tell the scheduler of all such.

        They count only until a start ends in order, so that a sample is tried again once it has been given more memory.
        """
        if not self.checkpoints.path:
            return
        scheduler, link = self.supply.scheduler, witness.link_beside(self.checkpoints.path)
        crashes = list(takewhile(lambda segment: segment.get("cut_off"), reversed(self._earlier)))
        if (call := witness.take_fatal_call(link)) and crashes:
            crashes[0]["fatal_call"] = call  # in place, since the stages of a design share their earlier segments
        calls = (segment["fatal_call"] for segment in reversed(crashes) if "fatal_call" in segment)
        scheduler.fatal_link, scheduler.shared_attempts = link, witness.attempts_after(calls)

    def amend(self, addition: Callable[[Controller, dict[str, Result]], dict[str, Result]]) -> None:
        """Add to the finished answers, by name, with the solves that all of them have left."""
        shared = Controller(
            self.supply, replace(self.questions[0], name="")
        )  # so its addresses have no quantity's name
        self._finished = addition(shared, dict(self._finished))

    def present(self, state: State = "running") -> Result:
        """Return the answer so far. A question that is not finished has the given state."""
        results = {name: self._finished.get(name) or each.present(state) for name, each in self._controllers.items()}
        segments = [*self._earlier, self.usage.to_dict()]
        pieces = (piece for store in self._record.stores.values() for piece in store.pieces())
        whole: dict[str, Any] = {
            "progress": sum(piece.samples + int(piece.work[SOLVES].sum()) for piece in pieces),
            "cpu_seconds": sum(segment["cpu_seconds"] for segment in segments),
            "wall_seconds": sum(segment["wall_seconds"] for segment in segments),
        }
        results = {name: replace(result, **whole) for name, result in results.items()}
        result = results[""] if "" in results else replace(self._combined(results, state), **whole)
        return replace(result, warnings=(*result.warnings, *self._warnings))

    def _combined(self, results: dict[str, Result], state: State) -> Result:
        """Return the result of several named quantities, with the solves that they took together."""
        first, solves = next(iter(results.values())), self.supply.count.by_level
        seconds = {row.level: row.seconds for result in results.values() for row in result.levels if row.seconds > 0}
        return Result(
            state=worst_state([state, *(result.state for result in results.values())]),
            levels=tuple(Level(n, 0, solves[n], 0.0, 0.0, seconds=seconds.get(n, math.nan)) for n in sorted(solves)),
            warnings=tuple(f"{name}: {warning}" for name, result in results.items() for warning in result.warnings),
            failed_samples=max(result.failed_samples for result in results.values()),
            quantity=", ".join(results),
            method=first.method,
            solver=first.solver,
            details={"results": results},
        )

    def _update_record(self, result: Result, *, has_ended: bool) -> None:
        record = self._record
        segment = self.usage.to_dict() | {"cut_off": is_terminated() or not has_ended}
        record.result, record.segments = result, [*self._earlier, segment]
        for name, controller in self._controllers.items():
            record.set_report(name, controller.history, controller.artifacts())
        if self._figures:
            store = self.supply.store(self.questions[0].key_of(self._figures, self.questions[0].target), self._figures)
            if (drawn := store.prefix(1)) and (figures := self._figures.outcome(drawn)):
                record.artifacts["model"] = figures

    def _save(self, result: Result, *, must: bool, has_ended: bool = True) -> None:
        began = self.pool.now()
        self._update_record(result, has_ended=has_ended)
        if warning := self.checkpoints.save(must):
            self.observer.note(warning)
            self._warn(warning)
        seconds = self.pool.now() - began
        self.usage.checkpoint_seconds += seconds
        pause = seconds / _CHECKPOINT_SHARE if self._record.solves.bytes > _MANY_SOLVES else 0.0
        self._due = self.pool.now() + max(self.interval, pause)

    def _warn(self, warning: str) -> None:
        if warning not in self._warnings:
            self._warnings.append(warning)

    def _tick(self) -> None:
        if reason := self.stopper.reason():
            raise Stopped(reason)
        if self.checkpoints.path and (self._due is None or self.pool.now() >= self._due):
            self._save(self.present(), must=self._due is None, has_ended=False)
        if self.usage.deaths and not self._has_noted_death:
            self._has_noted_death = True
            self.observer.note("A worker's process has died. Each that does is replaced, and the run goes on.")
        self.usage.mark()
        self.observer.progress(self._progress, self.usage.rounds, self.supply.scheduler.share_done)

    def _progress(self) -> Result:
        """Return the answer so far to the question that is being worked on."""
        return replace(self._current.present(), wall_seconds=self.usage.wall_seconds)

    def _advise(self) -> None:
        idle = 1 - self.usage.busy / (self.pool.workers * self.usage.wall_seconds)
        if self.usage.wall_seconds > _LONG_RUN and idle > _IDLE_SHARE:
            self._warn(
                f"The workers were idle {idle:.0%} of the time. Use fewer of them, or, for a solver of your own, "
                "set model.seconds_per_solve so that its tasks are cut finer."
            )
        if self._record.solves.is_full:
            self._warn(f"The kept solves have reached {format_memory(MOST_BYTES)}, so the later ones were not kept.")

    def execute(self, work: Callable[["Run"], None]) -> Result:
        """Call `work`, which answers the questions, and return the result. Even a stopped or failed run is saved."""
        for warning in self._warnings:
            self.observer.note(warning)
        if self.supply.scheduler.supervises and self.pool.kind == "mpi":
            self.observer.note("This run was cut off before, so each rank solves in a process that it can replace.")
        self.pool.patience = 0.0
        try:
            work(self)
            self.pool.patience = min(_PATIENCE, self.stopper.deadline - time.monotonic())
            self._advise()
            result = self.present("converged")
        except Stopped as stop:
            self._warn(f"The run stopped early because {stop}.")
            result = self.present("stopped")
        except SaveFailed:
            raise
        except StudyError:
            if self._record.solves.bytes and self._due is not None:  # so that the solves so far are not lost
                self._save(self.present("failed"), must=False)
            raise
        except Exception as error:
            raise self._fail(error) from (None if isinstance(error, RunError | StreamError) else error)
        try:
            self._save(result, must=True)
        except SaveFailed as failure:
            answers = "; ".join(
                f"{each.estimate:.10g} with a root mean square error of {each.rmse:.3g} ({each.state})"
                for each in result.details.get("results", {"": result}).values()
            )
            raise SaveFailed(f"{failure}\nThe answer that could not be saved is {answers}.") from None
        return result

    def _fail(self, error: Exception) -> RunError:
        before, after = "", ""
        if isinstance(error, StreamError):
            failure = error.failure
            before, address = failure.trace, f"{self._current.question.address_of(error.sampler)}:{failure.index}"
            if failure.level < 0:
                message = f"The task that begins at sample {address} failed: {failure.reason}"
            else:
                message = f"Sample {address} on level {failure.level} failed: {failure.reason}"
                after = f"\nTo repeat that sample alone: {self.repeat(address, failure.level)}"
        elif isinstance(error, RunError):
            message = str(error)
        else:
            message = f"{type(error).__name__}: {error}"
            self._current.stop_assessing()
        self._warn(message)
        try:
            self._save(replace(self.present("failed"), state="failed"), must=True)
            saved = f"\nProgress is saved in {self.checkpoints.path}." if self.checkpoints.path else ""
        except RunError as unsaved:
            saved = f"\n{unsaved}"
        return (SampleError if isinstance(error, StreamError) else RunError)(f"{before}{message}{saved}{after}")
