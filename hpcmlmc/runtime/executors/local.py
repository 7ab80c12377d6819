"""Workers as processes of this machine."""

import queue
import resource
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.executors.supervised import WorkerSupervisor
from hpcmlmc.runtime.memory import node_memory
from hpcmlmc.runtime.worker import Reply, Task

_FILES_A_WORKER, _OTHER_FILES = 8, 256  # that are open at most: four while a worker runs, and more while it starts


def _allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(count, hard) if hard >= 0 else count, hard))


@contextmanager
def local_pool(workers: int) -> Iterator[Pool]:
    """Open a pool in which a thread supervises each process. It does not wait for unfinished tasks when it ends.

    A process pool would not do, since the death of one of its workers ends all the others.
    """
    _allow_open_files(_FILES_A_WORKER * workers + _OTHER_FILES)
    supervisors = [WorkerSupervisor() for _ in range(workers)]
    idle: queue.LifoQueue[WorkerSupervisor] = (
        queue.LifoQueue()
    )  # the one that has just worked is the most likely to be warm
    for supervisor in supervisors:
        idle.put(supervisor)

    def perform_all(tasks: list[Task]) -> list[Reply]:
        supervisor = idle.get()
        try:
            return [supervisor.perform(task) for task in tasks]
        finally:
            idle.put(supervisor)

    pool = Pool(ThreadPoolExecutor(workers), workers, memory=node_memory() / workers)
    pool.kind, pool.owns_workers, pool.function = "local", True, perform_all
    try:
        yield pool
    finally:
        for supervisor in supervisors if pool.pending else ():
            supervisor.kill()
        pool.executor.shutdown(cancel_futures=True)
        with ThreadPoolExecutor(workers) as closing:
            list(closing.map(WorkerSupervisor.close, supervisors))
