"""What happens on a worker when the model fails on a sample."""

import copy
import faulthandler
import math
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpcmlmc._errors import OutOfTime, SolveError, StudyError, Unavailable
from hpcmlmc._schema import BadKey, Count, Positive, Real, Table, suggestion
from hpcmlmc._types import Array, BoolArray, IntArray
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime import summary
from hpcmlmc.runtime.sampler import USUAL, Call, Sampler


class Failures(Table):
    """What to do with a sample on which the model raises, returns NaN, or runs out of time."""

    policy: Literal["stop", "count", "skip"] = "stop"
    """"stop" ends the run. "count" takes the sample as a failure of the structure, for a probability. "skip" leaves
    it out, up to `max_share`."""
    retries: Annotated[Count, Field(ge=0, le=100)] = 1
    """How often the same inputs are tried again first."""
    max_share: Annotated[Real, Field(gt=0, lt=1)] | None = None
    """The share of any one level's samples that may be skipped."""
    time_limit: Annotated[Positive, Field(le=1e8)] | None = None
    """The seconds that one solve may take."""

    @model_validator(mode="after")
    def _states_its_share(self) -> Self:
        if self.policy == "skip" and self.max_share is None:
            raise BadKey("max_share", 'is missing: policy = "skip" needs the share of samples that may be left out.')
        if self.policy != "skip" and self.max_share is not None:
            raise BadKey("max_share", 'applies only with policy = "skip".')
        return self


@dataclass
class SampleFailed(Exception):
    """Ends the run. It holds only text and numbers, since the model's own exception may not pickle."""

    index: int
    level: int
    reason: str
    trace: str = ""

    def __reduce__(self) -> tuple[Any, ...]:
        return SampleFailed, (self.index, self.level, self.reason, self.trace)


def allowance(share: float, samples: int) -> float:
    """The skipped samples that one stream may have: its share, and what chance adds to that."""
    return share * samples + 3 * math.sqrt(share * samples) + 1


def too_many(listed: Array, failed: int, samples: int, share: float) -> SampleFailed:
    """From a summary's list of failures."""
    reason = f"it is one of {failed:,} in {samples:,}, and failures.max_share allows {share:.3g} of them."
    return SampleFailed(int(listed[0, 0]), int(listed[0, 1]), reason)


@contextmanager
def _time_limit(seconds: float | None, interrupt: bool) -> Iterator[None]:
    if seconds is None or threading.current_thread() is not threading.main_thread():
        yield
        return

    def expire(*_: object) -> None:
        raise OutOfTime

    # A signal cannot interrupt compiled code. If that stays stuck, the worker ends itself, and with it the job.
    faulthandler.dump_traceback_later(2 * seconds + 10, exit=True, file=sys.__stderr__ or 2)
    before = signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds * interrupt)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
        faulthandler.cancel_dump_traceback_later()


def describe(error: BaseException) -> tuple[str, str]:
    """The reason in one line, and the traceback unless the reason says it all."""
    if isinstance(error, SolveError):
        return str(error), ""
    return f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error))


def _refuse_infinite(values: Array, level: int, indices: IntArray) -> None:
    """An infinite output is a real one, so no policy may leave it out of an average."""
    if len(infinite := np.flatnonzero(np.isinf(values))):
        reason = (
            f"the model returned {values[infinite[0]]}, so its output has no finite mean or variance. "
            "Ask for a probability or a quantile, or have the model return NaN if this is a failed solve."
        )
        raise SampleFailed(int(indices[infinite[0]]), level, reason)


class GuardedModel:
    """A `Solve` for one block: it calls the model, applies the policy, and counts the work."""

    def __init__(
        self,
        model: Model,
        failures: Failures,
        counted_as: float,
        finest: int,
        warm: set[int],
        group: Any = None,
        output: str | None = None,
        needs_finite: bool = False,
    ) -> None:
        self.model = model
        self.work = np.zeros((summary.WORK_ROWS, finest + 1))
        self.failed: dict[int, int] = {}  # the level on which each failed sample first did
        self._failures, self._warm, self._group = failures, warm, group
        self._output, self._call = output, USUAL
        self.stopped_on: Array | None = None  # the normals of the solve that has ended the block
        self._stand_in = counted_as if failures.policy == "count" else math.nan
        self._counts_solves, self._needs_finite = True, needs_finite

    def through(self, model: Any, tally: Literal["solves", "failures", "nothing"]) -> "GuardedModel":
        other = copy.copy(self)
        other.model, other._output, other._counts_solves = model, None, tally == "solves"
        if tally == "nothing":
            other.work, other.failed = np.zeros_like(self.work), {}
        return other

    @property
    def seconds(self) -> float:
        return float(self.work[[summary.SECONDS, summary.SET_UP]].sum())

    def has_failed(self, indices: IntArray) -> BoolArray:
        return np.isin(indices, list(self.failed)) if self.failed else np.zeros(len(indices), dtype=bool)

    def count_screened(self, level: int, count: int) -> None:
        self.work[summary.SCREENED, level] += count

    def __call__(self, level: int, normals: Array, indices: IntArray, call: Call = USUAL) -> Array:
        if not len(indices):
            return np.empty(0)
        began, self._call = time.perf_counter(), call
        normals, retries = normals[:, : self.model.dimension(level)], self._failures.retries
        if getattr(self.model, "one_at_a_time", False):  # so that a failure costs no other sample a second solve
            rows = [slice(i, i + 1) for i in range(len(indices))]
            values = np.concatenate([self._solve(level, normals[row], indices[row], retries) for row in rows])
        else:
            values = self._solve(level, normals, indices, retries)
        if self._counts_solves:
            self._count(level, len(indices), began)
        return values

    def _count(self, level: int, solves: int, began: float) -> None:
        self.work[summary.SOLVES, level] += solves
        if level in self._warm:
            self.work[summary.TIMED, level] += solves
        self.work[summary.SECONDS if level in self._warm else summary.SET_UP, level] += time.perf_counter() - began
        self._warm.add(level)

    def _model_for(self, call: Call) -> Any:
        model: Any = self.model
        return model.fixing(dict(call.fixed)) if call.fixed else model

    def gradient(self, level: int, normals: Array, call: Call = USUAL) -> Array:
        began = time.perf_counter()
        with _time_limit(self._failures.time_limit, interrupt=self._group is None):
            found = np.asarray(self._model_for(call).gradient(level, normals.copy()), dtype=float)
        if found.shape != normals.shape:
            raise SolveError(f"the model's gradient must have the shape {normals.shape}, and has {found.shape}.")
        self._count(level, len(normals), began)
        return found

    def _evaluate(self, level: int, normals: Array) -> Any:
        shared, model = self._group is not None and level in self._group.levels, self._model_for(self._call)
        quiet: Any = np.errstate(all="ignore") if self._call.trial else nullcontext()
        with _time_limit(self._failures.time_limit, interrupt=self._group is None), quiet:
            view = normals.view()
            view.flags.writeable = False  # the other levels of the sample need them unchanged
            return self._group.evaluate(model, level, view) if shared else model.evaluate(level, view)

    def _solve(self, level: int, normals: Array, indices: IntArray, retries: int) -> Array:
        n = len(indices)
        try:
            returned = self._evaluate(level, normals)
        except OutOfTime:
            reason, trace = f"it passed its time limit of {self._failures.time_limit:g} s.", ""
        except Unavailable as error:
            raise SampleFailed(int(indices[0]), level, str(error)) from None
        except (Exception, SystemExit) as error:
            reason, trace = describe(error)
        else:
            values = checked(returned, level, indices, self._call.output or self._output)
            if self._needs_finite and not self._call.trial:
                _refuse_infinite(values, level, indices)
            for i in np.flatnonzero(np.isnan(values)):
                reason = "the model returned nan."
                values[i] = self._try_again(level, normals[i : i + 1], indices[i : i + 1], retries, reason, "")
            return values
        if n == 1:
            return np.array([self._try_again(level, normals, indices, retries, reason, trace)])
        # The exception does not say which sample raised it.
        self.work[summary.RETRIED, level] += not self._call.trial
        halves = slice(n // 2), slice(n // 2, n)
        return np.concatenate([self._solve(level, normals[half], indices[half], retries) for half in halves])

    def _try_again(self, level: int, normals: Array, indices: IntArray, retries: int, reason: str, trace: str) -> float:
        if self._call.trial:
            return math.nan
        if retries > 0:
            self.work[summary.RETRIED, level] += 1
            return float(self._solve(level, normals, indices, retries - 1)[0])
        if self._failures.policy == "stop":
            self.stopped_on = normals
            raise SampleFailed(int(indices[0]), level, reason, trace)
        self.work[summary.FAILED, level] += int(indices[0]) not in self.failed
        self.failed.setdefault(int(indices[0]), level)
        return self._stand_in


def first_failure(sampler: Sampler, model: Model, index: int, output: str | None) -> Array:
    """For a sample that chooses its own points: the normals of the first on which the model fails."""
    solve = GuardedModel(model, Failures(retries=0), math.nan, sampler.level, set(), output=output)
    with suppress(SampleFailed):
        sampler.run(solve, index, index + 1)
    if solve.stopped_on is None:
        raise StudyError(f"That sample of {sampler.stream} is many solves, and none of them fails now.")
    return solve.stopped_on


def checked(returned: Any, level: int, indices: IntArray, output: str | None) -> Array:
    """A model's return value as outputs. The wrong kind of thing is a mistake that no policy may pass over."""
    if isinstance(returned, Mapping):
        if output not in returned and (output is not None or len(returned) != 1):
            problem = (
                "several outputs, and quantity.output must choose one" if output is None else f"no output {output!r}"
            )
            raise SampleFailed(
                int(indices[0]), level, f"the model has {problem}. {suggestion(output or '', map(str, returned))}"
            )
        returned = returned[output] if output is not None else next(iter(returned.values()))
    elif output is not None:
        raise SampleFailed(
            int(indices[0]), level, f"quantity.output is {output!r}, but the model's output has no name."
        )
    try:
        values = returned.astype(float).filled(np.nan) if hasattr(returned, "filled") else np.asarray(returned)
    except (TypeError, ValueError):
        values = np.array(None)
    if values.dtype.kind not in "fiub" or values.shape != indices.shape:
        what = f"{values.dtype} of shape {values.shape}" if values.dtype.kind in "fiubc" else f"{returned!r:.60}"
        reason = f"the model must return one real number a sample, in the shape {indices.shape}, but returned {what}."
        hint = " For a function of one sample, set model.vectorised = false." * (values.ndim == 0)
        raise SampleFailed(int(indices[0]), level, reason + hint)
    return np.array(values, dtype=np.float64)
