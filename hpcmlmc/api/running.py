"""The functions that run a study from Python."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from numbers import Integral
from pathlib import Path

from hpcmlmc._errors import StudyError
from hpcmlmc.api.progress import progress_display
from hpcmlmc.api.view import with_view
from hpcmlmc.runtime.executors.launch import with_pool
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.storage.record import Record
from hpcmlmc.study.design.designing import find_design
from hpcmlmc.study.running import RunSegment, execute
from hpcmlmc.study.study import AnyStudy, PathLike


def run(
    study: AnyStudy,
    out: PathLike | None = None,
    executor: Executor | None = None,
    *,
    workers: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Run a study, given as a `Study`, the path of a study file, or a dict of its tables.

    With `out`, progress is saved there, and the same call resumes. Work goes to `executor` if there is one, else to
    the other ranks under an MPI launcher, where every rank must make this call, else to `workers` processes on this
    machine, by default one for each core. Progress is shown in a notebook, and elsewhere if `progress` is true.

    Bad input raises `ValueError`, and a failed run `RuntimeError`. A run that stops short returns its result so far,
    with `converged` false.
    """
    return _on_workers(execute, study, out, executor, workers, progress)


def design(
    study: AnyStudy,
    out: PathLike | None = None,
    executor: Executor | None = None,
    *,
    workers: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Find the best design within the ranges of a study's `[design]`. The arguments are those of `run`.

    The result is that of the independent run at the design. Its `design` has each variable's value by its key, and
    `meets_target` says whether the run has confirmed it.
    """
    return _on_workers(find_design, study, out, executor, workers, progress)


def _on_workers(
    job: Callable[[AnyStudy, Pool, RunSegment], Record],
    study: AnyStudy,
    out: PathLike | None,
    executor: Executor | None,
    workers: int | None,
    progress: bool | None,
) -> Result:
    if workers is not None and executor is not None:
        raise StudyError("workers cannot be given together with an executor, which has its own.")
    if workers is not None and not (isinstance(workers, Integral) and not isinstance(workers, bool) and workers > 0):
        raise StudyError(f"workers must be a whole number from 1 up, not {workers!r:.80}.")
    segment = RunSegment(None if out is None else Path(out))

    def work(pool: Pool) -> Result:
        with progress_display(progress) as observer:
            return with_view(job(study, pool, replace(segment, observer=observer)), segment.out)

    return with_pool(work, executor, None if workers is None else int(workers))
