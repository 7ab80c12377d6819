"""This process: its threads, its use of the machine, and the launcher that started it. Cheap to import."""

import os
import resource
import sys

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LAUNCHER_PREFIXES = ("OMPI_", "PMI_", "PMIX_", "OPAL_", "ORTE_", "PRTE_", "HYDRA_", "HYDI_", "MPI_LOCAL", "SLURM_STEP")
_USERS_OWN = ("OMPI_ALLOW_", "OMPI_MCA_btl", "OMPI_MCA_pml", "OMPI_MCA_rmaps", "OMPI_MCA_oob_tcp", "OPAL_PREFIX")


def thread_settings() -> dict[str, str]:
    """One thread for each numerical library, unless the user has asked for more with OMP_NUM_THREADS."""
    threads = os.environ.get("OMP_NUM_THREADS", "1").split(",")[0]
    return {name: os.environ.get(name, threads if threads.isdigit() else "1") for name in _THREAD_VARIABLES}


def limit_threads() -> None:
    """Apply `thread_settings` to the libraries that are loaded, and to those that are yet to be."""
    from threadpoolctl import threadpool_limits

    os.environ.update(thread_settings())
    threadpool_limits({"blas": int(os.environ["OPENBLAS_NUM_THREADS"]), "openmp": int(os.environ["OMP_THREAD_LIMIT"])})


def cpu_seconds() -> float:
    """Of this process, and of the children that it has waited for."""
    usages = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def launched() -> tuple[int, int] | None:
    """(rank, size) if an MPI launcher started this process. The size is 0 where only MPI itself can tell it."""
    names = [("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"), ("PMI_RANK", "PMI_SIZE")]
    if "SLURM_PTY_PORT" not in os.environ:  # an interactive shell is a step too
        names.append(("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"))
    for rank, size in names:
        if rank in os.environ and size in os.environ:
            return int(os.environ[rank]), int(os.environ[size])
    return (int(os.environ["PMIX_RANK"]), 0) if "PMIX_RANK" in os.environ else None


def is_first_rank() -> bool:
    return (launched() or (0, 0))[0] == 0


def launcher_variables() -> list[str]:
    """The environment variables that would make a child take itself for a rank of this job."""
    return [name for name in os.environ if name.startswith(_LAUNCHER_PREFIXES) and not name.startswith(_USERS_OWN)]
