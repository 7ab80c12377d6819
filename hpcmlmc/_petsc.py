"""This module starts PETSc. Only it and the SLEPc solver import petsc4py."""

import os
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from hpcmlmc._threads import threads_wanted


def prepare() -> None:
    """Choose the settings that MPI and PETSc's libraries read as they load."""
    # A process that no launcher started is an MPI job of its own. This keeps Open MPI from forking a daemon for it.
    os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    os.environ.setdefault("OMP_THREAD_LIMIT", threads_wanted())  # CHOLMOD asks for four
    if find_spec("mpi4py"):
        import mpi4py

        # One thread at a time calls MPI. mpi4py would ask for more, at which Open MPI drops a UCX that was built
        # without threads, and with it the fast network. A level that the user has chosen stands.
        vars(mpi4py.rc).setdefault("thread_level", "serialized")


@cache
def wrong_numbers() -> str | None:
    """Name the numbers that petsc4py's PETSc is built for, unless they are real doubles. This does not load PETSc."""
    import petsc4py

    config = petsc4py.get_config()
    folder = Path(config["PETSC_DIR"])
    # A build in PETSc's source tree may have several variants, of which petsc4py takes that in the environment.
    for variant in (os.environ.get("PETSC_ARCH", ""), config.get("PETSC_ARCH", "").split(os.pathsep)[0]):
        if (header := folder / variant / "include" / "petscconf.h").is_file():
            defined = re.findall(r"^#define PETSC_USE_(\w+)", header.read_text(errors="replace"), re.MULTILINE)
            if "COMPLEX" in defined:
                return "complex numbers"
            return None if "REAL_DOUBLE" in defined else "another precision than double"
    return "complex numbers" if "-complex" in folder.name else None  # Debian's, whose headers are a package apart


def start() -> None:
    """Start PETSc on this process alone. By default it starts on all ranks, and waits for those that never do."""
    prepare()
    comm = None
    if find_spec("mpi4py"):
        from mpi4py import MPI  # first: some builds of PETSc find their MPI library only through it

        comm = MPI.COMM_SELF
    import petsc4py

    petsc4py.init(["hpcmlmc", "-no_signal_handler"], comm=comm)
