"""The choice of workers: MPI ranks under a launcher, else local processes, or the caller's executor."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeVar

from hpcmlmc import _petsc
from hpcmlmc._errors import StudyError
from hpcmlmc._launcher import launched
from hpcmlmc.runtime.executors.local import local_pool
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.process import local_cores
from hpcmlmc.runtime.stopping import catching_signals

T = TypeVar("T")


def with_pool(
    work: Callable[[Pool], T],
    executor: Executor | None = None,
    workers: int | None = None,
    ranks_per_sample: int = 1,
    exit_status: Callable[[T], int] | None = None,
) -> T:
    """Call `work` in the controlling process. Under MPI every rank must call this, and gets the same outcome."""
    if executor is not None:
        pool = Pool(executor)
        try:
            with catching_signals():
                return work(pool)
        finally:
            for future in pool.pending:
                future.cancel()

    size = (launched() or (0, 1))[1]
    if size != 1:
        _petsc.prepare()  # before MPI starts
        try:
            from hpcmlmc.runtime.executors import mpi
        except (ImportError, RuntimeError) as error:
            raise StudyError(
                f"An MPI launcher started this process, but mpi4py cannot be used ({error}). "
                "Run without the launcher to use this machine's cores, or build an environment with `make env`."
            ) from None
        if size > mpi.world_size() == 1:
            raise StudyError(
                f"The launcher started {size} processes, but MPI sees each of them alone. "
                f"Use the launcher that belongs to mpi4py's library, {mpi.library()}."
            )
        if mpi.world_size() > 1:
            if workers is not None:
                raise StudyError("--workers is for runs without MPI. Here, every rank but the first is a worker.")
            with catching_signals():  # after MPI_Init, in which MPICH installs a handler of its own
                return mpi.on_ranks(work, ranks_per_sample, exit_status)

    if ranks_per_sample > 1:
        raise StudyError(f"--ranks-per-sample {ranks_per_sample} needs MPI: mpirun -n {ranks_per_sample + 1} or more.")
    # Even a single worker is a process of its own, so that the controller can save and stop during a long solve.
    with catching_signals(), local_pool(workers or local_cores()) as pool:
        return work(pool)
