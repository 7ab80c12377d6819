"""This process's threads, and its use of the machine. The module is cheap to import."""

import os
import resource
import sys
from contextlib import suppress
from pathlib import Path

from hpcmlmc._threads import FOLLOWERS, threads_wanted


def thread_settings() -> dict[str, str]:
    """Return the variables that give each numerical library one thread, or the user's OMP_NUM_THREADS."""
    return {name: os.environ.get(name, threads_wanted()) for name in ("OMP_NUM_THREADS", *FOLLOWERS)}


def limit_threads() -> None:
    """Apply `thread_settings` to the libraries that are loaded, and to those that are yet to be."""
    from threadpoolctl import threadpool_limits

    os.environ.update(thread_settings())
    threadpool_limits({"blas": int(os.environ["OPENBLAS_NUM_THREADS"]), "openmp": int(os.environ["OMP_THREAD_LIMIT"])})


def cpu_seconds() -> float:
    """Return the CPU time of this process, and of the children that it has waited for."""
    usages = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def peak_memory() -> int:
    """Return this process's peak bytes. On Linux, getrusage would count its parent's peak too."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_bytes().partition(b"VmHWM:")[2].split(None, 1)[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def local_cores() -> int:
    """Return the number of cores that this process may run on. Slurm may grant fewer without enforcing it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(cores, int(granted)) if granted.isdigit() and int(granted) else cores
