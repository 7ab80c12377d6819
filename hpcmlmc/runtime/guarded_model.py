"""The model as a sampler sees it on a worker: with retries, the policy for solver errors, and a count of the work."""

import copy
import math
import time
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hpcmlmc._errors import OutOfTime, SolveError, StudyError, Unavailable
from hpcmlmc._types import Array, BoolArray, IntArray
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime import summary
from hpcmlmc.runtime.context import WorkerContext
from hpcmlmc.runtime.journal import CallOutcome
from hpcmlmc.runtime.outputs import BadOutput, as_plain_arrays, every_output, select
from hpcmlmc.runtime.sampler import USUAL, Call, Sampler
from hpcmlmc.runtime.solver_errors import SolverErrorPolicy, UnsolvedSample, describe
from hpcmlmc.runtime.solves import batch
from hpcmlmc.runtime.solves.log import SLOW, Recalled, Solved, SolveLog
from hpcmlmc.runtime.target import Target
from hpcmlmc.runtime.time_limit import time_limit

_WORTH_A_CALL = 1e-3  # seconds of a solve, beside which the overhead of a call of its own is a few percent
_NOT_KEPT = "not kept"


def _too_late(limit: float | None) -> str:
    return f"it passed its time limit of {limit:g} s."


def _refuse_infinite(values: Array, level: int, indices: IntArray) -> None:
    """An infinite output is a real one, so no policy may leave it out of an average."""
    if len(infinite := np.flatnonzero(np.isinf(values).any(axis=0))):
        reason = (
            f"the model returned {values[0, infinite[0]]}, so its output has no finite mean or variance. "
            "Ask for a probability or a quantile, or have the model return NaN if this is a failed solve."
        )
        raise UnsolvedSample(int(indices[infinite[0]]), level, reason)


@dataclass(frozen=True)
class _Request:
    """What is asked of some samples."""

    level: int
    names: Sequence[str | None]
    call: Call
    variant: str  # what the outputs depend on, besides the level and the normals


class GuardedModel:
    """A `Solve` for one block: it recalls or calls the model, applies the policy, and counts the work.

    A recalled solve counts exactly as it did when it was made, so a result does not show which solves were kept.
    """

    def __init__(
        self, context: WorkerContext, target: Target, finest: int, log: SolveLog | None = None, group: Any = None
    ) -> None:
        self.model, self.target = context.model, target
        self.work = np.zeros((summary.WORK_ROWS, finest + 1))
        self.unsolved: dict[int, int] = {}  # the level on which each failed sample first did
        self.stopped_on: Array | None = None  # the normals of the solve that has ended the block
        self._context, self._failures, self._group = context, context.failures, group
        self._log = log or SolveLog()
        self._counts_solves, self._variant = True, ""

    def through(
        self, model: Any, tally: Literal["solves", "failures", "nothing"], kept_as: str | None = None
    ) -> "GuardedModel":
        """Put the same policy around a stand-in for the model."""
        other = copy.copy(self)
        other.model, other._counts_solves = model, tally == "solves"
        other.target = Target(counted_as=self.target.counted_as)
        other._variant = kept_as or _NOT_KEPT
        if tally == "nothing":
            other.work, other.unsolved = np.zeros_like(self.work), {}
        return other

    @property
    def seconds(self) -> float:
        """The time that solves have taken so far."""
        return self._log.seconds

    def is_unsolved(self, indices: IntArray) -> BoolArray:
        """Say which of these samples have their outputs from the policy, and not from the model."""
        return np.isin(indices, list(self.unsolved)) if self.unsolved else np.zeros(len(indices), dtype=bool)

    def count_solves(self, level: int, count: int) -> None:
        """Record solves that are about to be made in some other way than by a call."""
        self._log.charge(count)
        self.work[summary.SOLVES, level] += count

    def count_screened(self, level: int, count: int) -> None:
        """Record solves that bounds stood in for."""
        self.work[summary.SCREENED, level] += count

    def __call__(self, level: int, normals: Array, indices: IntArray, call: Call = USUAL) -> Array:
        if self.target.margins and call.output is None:
            return self.target.combine(self.margins(level, normals, indices, call))
        outputs = self.outputs(level, normals, indices, [call.output or self.target.output], call)
        return np.asarray(self.counted(outputs, call)[0])

    def margins(self, level: int, normals: Array, indices: IntArray, call: Call = USUAL) -> Array:
        """Return the margin of each of the target's conditions, (conditions, n)."""
        outputs = self.outputs(level, normals, indices, self.target.outputs, call)
        return self.counted(self.target.margins_of(outputs), call)

    def counted(self, values: Array, call: Call = USUAL) -> Array:
        """Put the infinity on the failing side in place of each NaN, if the policy counts failed solves."""
        if self.unsolved and self._failures.policy == "count" and not call.trial:
            values[np.isnan(values)] = self.target.counted_as
        return values

    def outputs(
        self, level: int, normals: Array, indices: IntArray, names: Sequence[str | None], call: Call = USUAL
    ) -> Array:
        """Return some named outputs (k, n), which are all NaN for a sample on which the model has failed."""
        if not len(indices):
            return np.empty((len(names), 0))
        request = _Request(level, names, call, self._variant + call.variant)
        normals = normals[:, : self.model.dimension(level)]
        recalled = None if self._variant == _NOT_KEPT else self._log.recall(level, normals, request.variant, names)
        values = (
            self._solve(request, normals, indices)
            if recalled is None
            else self._complete(request, normals, indices, recalled)
        )
        if self._counts_solves:
            self.work[summary.SOLVES, level] += len(indices)
        if self.target.needs_finite and not call.trial:
            _refuse_infinite(values, level, indices)
        return values

    def gradient(self, level: int, normals: Array, call: Call = USUAL) -> Array:
        """Return the model's own derivatives (n, dimension). Each counts as a solve."""
        began, gradient = time.perf_counter(), capabilities_of(self._model_for(call)).gradient
        assert gradient
        self._log.charge(len(normals))
        found: Array
        if earlier := self._log.journal.begin(f"gradient {level} {call.variant}", normals):
            if earlier.reason:
                raise SolveError(f"the model's gradient failed: {earlier.reason}")
            found, began = earlier.returned, began - earlier.seconds
        else:
            with time_limit(self._failures.time_limit, interrupt=self._group is None):
                found = np.asarray(gradient(level, normals.copy()), dtype=float)
            self._log.journal.end(CallOutcome(found, time.perf_counter() - began))
        if found.shape != normals.shape:
            raise SolveError(f"the model's gradient must have the shape {normals.shape}, and has {found.shape}.")
        self.work[summary.SOLVES, level] += len(normals)
        self._count_time(level, len(normals), time.perf_counter() - began, is_new=True)
        return found

    def _model_for(self, call: Call) -> Model:
        with_parameters = capabilities_of(self.model).with_parameters
        return with_parameters(dict(call.fixed)) if call.fixed and with_parameters else self.model

    def _complete(self, request: _Request, normals: Array, indices: IntArray, recalled: Recalled) -> Array:
        """Count the recalled solves, and make the others."""
        values, facts, borrowed = recalled
        for chosen, kept in borrowed:
            own, outputs = kept.rows[:, : batch.FACTS].copy(), kept.rows[:, batch.FACTS :].T
            self._log_solves(request, normals[chosen], own, kept.outputs, outputs, is_lasting=kept.is_lasting)
        level, is_open = request.level, np.isnan(values).any(axis=0)
        if self._failures.policy == "stop" and not request.call.trial:  # which an earlier run did not have
            facts[is_open & (facts[:, batch.ERRORS] > self._failures.retries)] = np.nan
        is_known = ~np.isnan(facts[:, batch.CALLS])
        known, warm = facts[is_known], facts[is_known, batch.IS_WARM] == 1
        self.work[summary.REPEATED, level] += (known[:, batch.CALLS] - 1).sum()
        self.work[summary.TIMED, level] += warm.sum()
        self.work[summary.SECONDS, level] += known[warm, batch.SECONDS].sum()
        self.work[summary.SET_UP, level] += known[~warm, batch.SECONDS].sum()
        if not request.call.trial:
            self.work[summary.RETRIED, level] += (facts[:, batch.ERRORS] - is_open).clip(0)[is_known].sum()
        if len(new := np.flatnonzero(~is_known)):
            values[:, new] = self._solve(request, normals[new], indices[new])
        for i in np.flatnonzero(is_known & is_open):
            row, calls, errors = slice(i, i + 1), int(facts[i, batch.CALLS]), int(facts[i, batch.ERRORS])
            values[:, row] = (
                self._after_error(request, normals[row], indices[row], calls, errors, "it failed in an earlier run.")
                if errors
                else self._try(request, normals[row], indices[row], calls)
            )
        return values

    def _solve(self, request: _Request, normals: Array, indices: IntArray) -> Array:
        """Call the model: on each sample alone, where an error in one would cost the others a second solve."""
        can = capabilities_of(self.model)
        is_worth_it = can.loops_over_samples and (
            self._log.keeping.below == math.inf or self._context.seconds(request.level) >= _WORTH_A_CALL
        )
        if not (can.one_at_a_time or is_worth_it):
            return self._try(request, normals, indices)
        rows = [slice(i, i + 1) for i in range(len(indices))]
        return np.concatenate([self._try(request, normals[row], indices[row]) for row in rows], axis=1)

    def _evaluate(self, request: _Request, normals: Array) -> Any:
        level, model = request.level, self._model_for(request.call)
        shared = self._group is not None and level in self._group.levels
        quiet: Any = np.errstate(all="ignore") if request.call.trial else nullcontext()
        with time_limit(self._failures.time_limit, interrupt=self._group is None), quiet:
            view = normals.view()
            view.flags.writeable = False  # the other levels of the sample need them unchanged
            return self._group.evaluate(model, level, view) if shared else model.evaluate(level, view)

    def _call(self, request: _Request, normals: Array, indices: IntArray) -> CallOutcome:
        """Call the model, unless an earlier try of this task has, in a process that died."""
        journal, limit = self._log.journal, self._failures.time_limit
        if earlier := journal.begin(f"{request.level} {request.variant} {indices[0]}", normals):
            is_late = earlier.reason and limit and earlier.seconds > limit
            return earlier._replace(reason=_too_late(limit)) if is_late else earlier
        began, returned, reason, trace = time.perf_counter(), None, "", ""
        try:
            returned = self._evaluate(request, normals)
        except OutOfTime:
            reason = _too_late(limit)
        except Unavailable as error:
            raise UnsolvedSample(int(indices[0]), request.level, str(error)) from None
        except (Exception, SystemExit) as error:
            reason, trace = describe(error)
            reason = reason or type(error).__name__
        outcome = CallOutcome(returned, time.perf_counter() - began, reason, trace)
        is_dear = self._log.has_budget or outcome.seconds >= SLOW * len(indices)
        if journal.is_kept and is_dear and self._variant != _NOT_KEPT:  # a stand-in's call may do more than return
            journal.end(outcome._replace(returned=as_plain_arrays(returned, len(indices))))
        else:
            journal.end()
        return outcome

    def _try(self, request: _Request, normals: Array, indices: IntArray, calls: int = 0, errors: int = 0) -> Array:
        """Call the model on samples that it has been given `calls` times before, and has failed on `errors` times."""
        n, level = len(indices), request.level
        if self._counts_solves:
            self._log.charge(n)
            self.work[summary.REPEATED, level] += n if calls else 0
        returned, seconds, reason, trace = self._call(request, normals, indices)
        began = time.perf_counter() - seconds
        values = None if reason else self._selected(request, returned, normals, indices, began)
        reason = reason or "the model returned nan."
        failed = np.isnan(values).any(axis=0) if values is not None else np.full(n, n == 1)
        self._record(request, normals, indices, returned, began, calls + 1, errors + failed)

        if values is None and n > 1:  # the exception does not say which sample raised it
            if not request.call.trial:
                self.work[summary.RETRIED, level] += 1
            halves = slice(n // 2), slice(n // 2, n)
            return np.concatenate([self._try(request, normals[h], indices[h], calls + 1) for h in halves], axis=1)
        values = np.empty((len(request.names), 1)) if values is None else values
        for row in (slice(i, i + 1) for i in np.flatnonzero(failed)):
            values[:, row] = self._after_error(
                request, normals[row], indices[row], calls + 1, errors + 1, reason, trace
            )
        return values

    def _selected(self, request: _Request, returned: Any, normals: Array, indices: IntArray, began: float) -> Array:
        try:
            return select(returned, len(indices), request.names)
        except BadOutput as error:
            if isinstance(returned, dict):  # the solves are sound, if the study has only misnamed an output
                self._record(request, normals, indices, returned, began, 1, np.zeros(len(indices)))
            raise UnsolvedSample(int(indices[0]), request.level, str(error)) from None

    def _after_error(
        self, request: _Request, normals: Array, index: IntArray, calls: int, errors: int, reason: str, trace: str = ""
    ) -> Array:
        """Try one sample again, or else apply the policy to it."""
        level, nothing = request.level, np.full((len(request.names), 1), np.nan)
        if request.call.trial:
            return nothing
        if errors <= self._failures.retries:
            self.work[summary.RETRIED, level] += 1
            return self._try(request, normals, index, calls, errors)
        if self._failures.policy == "stop":
            self.stopped_on = normals
            raise UnsolvedSample(int(index[0]), level, reason, trace)
        if int(index[0]) not in self.unsolved:
            self.work[summary.UNSOLVED, level] += 1
            self.unsolved[int(index[0])] = level
        return nothing

    def _count_time(self, level: int, solves: int, seconds: float, *, is_new: bool) -> None:
        self._log.seconds += seconds
        if not self._context.is_warm(level):
            self.work[summary.SET_UP, level] += seconds
        else:
            self.work[summary.SECONDS, level] += seconds
            self.work[summary.TIMED, level] += solves if is_new else 0
        self._context.note_time(level, seconds, solves)

    def _record(
        self, request: _Request, normals: Array, indices: IntArray, returned: Any, began: float, calls: int, errors: Any
    ) -> None:
        """Count a call's time, and log its solves if they are to be kept."""
        if not self._counts_solves:
            return
        n, level, log = len(indices), request.level, self._log
        seconds, is_warm = time.perf_counter() - began, self._context.is_warm(level)
        self._count_time(level, n, seconds, is_new=calls == 1)
        each = max(seconds / n, self._context.seconds(level))
        is_lasting = log.is_lasting(level, indices, each)
        if self._variant == _NOT_KEPT or not (is_lasting or log.keeping.shares or log.has_budget):
            return
        if returned is None and n > 1 and not log.has_budget:
            return
        if capabilities_of(self.model).has_lazy_outputs and each < SLOW and not log.has_budget and returned is not None:
            if request.call.output:  # working all of them out would cost far more than solving again
                return
            returned = {name: returned[name] for name in request.names}
        names, values = ((), np.empty((0, n))) if returned is None else every_output(returned, n)
        facts = np.empty((n, batch.FACTS))
        facts[:] = level, 0, np.nan, seconds / n, is_warm, calls, 0
        facts[:, batch.INDEX], facts[:, batch.ERRORS] = indices, errors
        self._log_solves(request, normals.copy(), facts, names, values, is_lasting=is_lasting)

    def _log_solves(
        self,
        request: _Request,
        normals: Array,
        facts: Array,
        names: tuple[str, ...],
        values: Array,
        *,
        is_lasting: bool,
    ) -> None:
        level, variant, fixed = request.level, request.variant, request.call.fixed
        self._log.record(Solved(self.model, level, variant, fixed, normals, facts, names, values, is_lasting))


def first_unsolved(sampler: Sampler, model: Model, index: int, target: Target) -> Array:
    """Run a sample that chooses its own points, and return the first on which the model fails."""
    solve = GuardedModel(WorkerContext(model, SolverErrorPolicy(retries=0)), target, sampler.level)
    with suppress(UnsolvedSample):
        sampler.run(solve, index, index + 1)
    if solve.stopped_on is None:
        raise StudyError(f"That sample of {sampler.stream} is many solves, and none of them fails now.")
    return solve.stopped_on
