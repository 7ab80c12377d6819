"""What the commands that solve have in common: reading the study, and getting workers."""

import sys
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from hpcmlmc.cli.exit_status import exit_status_of
from hpcmlmc.cli.output import prints_to_stderr
from hpcmlmc.runtime.executors.launch import with_pool
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.memory import parse_memory

if TYPE_CHECKING:
    from hpcmlmc.study.resolved import ResolvedStudy

_LONGEST_PYTHON_START = 0.5  # seconds, a judgement: it limits the harm of a wrong start time from the system


def read_study(args: Namespace, **more: object) -> "ResolvedStudy":
    """Read the command's study, with the keys of `--set` and then those of `more` overridden."""
    from hpcmlmc.study.overrides import parse_setting
    from hpcmlmc.study.resolved import ResolvedStudy

    with prints_to_stderr():
        return ResolvedStudy.read(Path(args.study), dict(map(parse_setting, args.set)) | more)


def elapsed(args: Namespace) -> float:
    """Give the seconds since this process started. The system's figure includes Python's start, but is coarse."""
    import psutil

    own = time.monotonic() - float(args.began)
    return min(max(own, time.time() - float(psutil.Process().create_time())), own + _LONGEST_PYTHON_START)


def on_workers(args: Namespace, work: Callable[[Pool], int]) -> int:
    """Run `work` in the controlling process. Every rank gets its exit status."""

    def controlled(pool: Pool) -> int:
        if args.memory_per_rank:
            pool.memory = parse_memory(args.memory_per_rank)
        return work(pool)

    def finished(pool: Pool) -> int:
        status = exit_status_of(lambda: controlled(pool))
        sys.stderr.flush()
        return status

    return with_pool(finished, workers=args.workers, ranks_per_sample=args.ranks_per_sample, exit_status=int)


def describe_pool(pool: Pool) -> str:
    """Say how many workers there are, and of which kind."""
    kind = "MPI" if pool.kind == "mpi" else "local"
    groups = f" in groups of {pool.width}" if pool.width > 1 else ""
    noun = "workers" if pool.workers > 1 else "worker"
    return f"{pool.workers:,} {kind} {noun}{groups}"
