"""Workers as MPI ranks."""

import os
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from mpi4py import MPI
from mpi4py.futures import MPICommExecutor

from hpcmlmc import _petsc
from hpcmlmc._errors import RunError, SolveError, StudyError, Unavailable
from hpcmlmc._types import Array
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.executors.supervised import WorkerSupervisor
from hpcmlmc.runtime.memory import node_memory
from hpcmlmc.runtime.stopping import leave_signals_to_controller
from hpcmlmc.runtime.witness import Witness
from hpcmlmc.runtime.worker import Reply, Task, has_payloads, perform

T = TypeVar("T")

_GRACE = 1.5  # seconds for the tasks in flight, before the job is ended over their heads
_STRAGGLER = 30.0
_LARGE_JOB = 32  # a judgement: the workers from which barriers leave enough of them idle to be worth working ahead
_group: Any = None  # this worker's sub-communicator
_solving: Any = None  # a copy of it, for the model
_supervisor = WorkerSupervisor()  # for the tasks that must not be able to end this rank


def world_size() -> int:
    """Return the number of ranks in the job."""
    return int(MPI.COMM_WORLD.Get_size())


def library() -> str:
    """Return the name and the version of the MPI library."""
    return str(MPI.Get_library_version()).strip("\0").splitlines()[0].split(",")[0].replace("\t", " ")


def _sleep_until(ready: Callable[[], bool], patience: float = float("inf")) -> bool:
    """Wait until something is ready, and say whether it is. MPI's own waiting spins at full CPU."""
    pause, deadline = 1e-5, time.monotonic() + patience
    while not ready():
        if time.monotonic() > deadline:
            return False
        time.sleep(pause := min(2 * pause, 2e-3))
    return True


def _receive(source: int) -> Any:
    _sleep_until(lambda: _group.iprobe(source))
    return _group.recv(source=source)


@dataclass(frozen=True)
class SharedSolve:
    """Solves some levels on all ranks of a group."""

    levels: tuple[int, ...]
    comm: Any

    def evaluate(self, model: Any, level: int, normals: Array) -> Array:
        """Evaluate the model on every rank of the group, and end the job if only some of them fail."""
        evaluate_together = capabilities_of(model).evaluate_together
        if evaluate_together is None:
            raise Unavailable(
                f"level {level} does not fit on one rank, and this model cannot share a solve between ranks."
            )
        try:
            values: Array = evaluate_together(level, normals, self.comm)
        except Exception as error:
            # If the other ranks did not fail too, they wait in a collective call that this one will never make.
            if not isinstance(error, SolveError) or not _sleep_until(_group.Ibarrier().Test, _STRAGGLER):
                traceback.print_exc()
                MPI.COMM_WORLD.Abort(1)
            raise
        return values


def _perform(task: Task) -> Reply:
    if not task.shared:
        return _supervisor.perform(task) if task.is_supervised else perform(task)
    if not _group.allreduce(has_payloads(task), op=MPI.LAND):
        return Reply(task.start, lacking=True)
    witness = Witness(task.fatal_link) if task.fatal_link else None
    try:
        return perform(task, SharedSolve(task.shared, _solving), witness)
    finally:
        if witness:
            witness.mark(None)


def _lead(tasks: list[Task]) -> list[Reply]:
    """Give every rank of this group its own task, or all of them the one that they share."""
    given = tasks * _group.Get_size() if tasks[0].shared else tasks
    for rank, task in enumerate(given[1:], 1):
        _group.send(task, rank)
    return [_perform(given[0]), *(_receive(rank) for rank in range(1, len(given)))]


def _follow() -> None:
    while (task := _receive(0)) is not None:
        _group.send(_perform(task), 0)


def on_ranks(work: Callable[[Pool], T], width: int, exit_status: Callable[[T], int] | None) -> T:
    """Call `work` on rank 0, with the other ranks as its pool. Every rank returns its value or raises its error.

    A solve cannot be cancelled. If `work` leaves one in flight, the job is aborted with `exit_status` of the value,
    or, without that function, waits for it.
    """
    global _group, _solving
    world = MPI.COMM_WORLD
    rank, workers = world.Get_rank(), world.Get_size() - 1
    if workers % width:
        raise StudyError(
            f"--ranks-per-sample {width} needs one rank to control and a multiple of {width} to solve. "
            f"Start {workers // width * width + 1 if workers > width else width + 1} ranks, not {workers + 1}."
        )
    with suppress(ImportError):  # before a user's model can import it
        _petsc.start()
    node = world.Split_type(MPI.COMM_TYPE_SHARED)
    memory = world.allreduce(node_memory() / node.Get_size() if rank else float("inf"), op=MPI.MIN)
    _group = world.Split((rank - 1) // width + 1, rank)
    _solving = _group.Dup()
    leaders = world.Split(0 if _group.Get_rank() == 0 else MPI.UNDEFINED, rank)

    outcome: tuple[Any, BaseException | None] = None, None
    try:
        if rank == 0:
            with MPICommExecutor(leaders) as executor:
                executor.bootup(wait=True)  # its thread calls MPI as it starts, and so may a model as it loads
                pool = Pool(executor, workers // width, width, memory)
                pool.kind, pool.owns_workers, pool.function = "mpi", True, _lead
                pool.may_work_ahead = workers >= _LARGE_JOB and width == 1
                outcome = _control(work, pool, exit_status)
        else:
            _serve(leaders)
    except BaseException:  # left alone, the other ranks would wait for this one for ever
        traceback.print_exc()
        world.Abort(1)
    _sleep_until(world.Ibarrier().Test)
    value, error = outcome
    if error is not None and not isinstance(error, StudyError | RunError):
        error = RunError(f"rank 0 failed: {error!r}")
    value, error = world.bcast((value, error))
    for comm in (node, _group, _solving, leaders):
        if comm != MPI.COMM_NULL:
            comm.Free()
    if error is not None:
        raise outcome[1] or error
    return value  # type: ignore[no-any-return]


def _serve(leaders: Any) -> None:
    leave_signals_to_controller()
    sys.stdout.flush()
    stdout = os.dup(1)
    os.dup2(2, 1)  # what a model prints must not mix with the result
    if leaders == MPI.COMM_NULL:
        _follow()
    else:
        with MPICommExecutor(leaders):
            pass
        for member in range(1, _group.Get_size()):
            _group.send(None, member)
    _supervisor.close()
    sys.stdout.flush()
    os.dup2(stdout, 1)
    os.close(stdout)


def _control(
    work: Callable[[Pool], T], pool: Pool, exit_status: Callable[[T], int] | None
) -> tuple[T | None, BaseException | None]:
    try:
        value = work(pool)
    except BaseException as error:
        if wait(pool.pending, _GRACE).not_done:
            traceback.print_exc()
            MPI.COMM_WORLD.Abort(1)
        return None, error
    if exit_status and wait(pool.pending, max(_GRACE, pool.patience)).not_done:
        print("Ending the solves that are still in flight, with MPI_Abort.", file=sys.stderr, flush=True)
        time.sleep(0.1)  # for the launcher to pass on what has been printed
        MPI.COMM_WORLD.Abort(exit_status(value))
    return value, None
