"""The libraries that this process finds."""

import shutil
from pathlib import Path

from threadpoolctl import threadpool_info

from hpcmlmc import _petsc
from hpcmlmc.fem.solvers.backends import slepc_installed
from hpcmlmc.runtime.process import local_cores


def _describe_petsc() -> str:
    if numbers := _petsc.wrong_numbers():
        return f"built for {numbers}, so built-in models use SciPy"
    try:
        from hpcmlmc.fem.solvers.slepc import describe
    except ImportError as error:
        return f"installed, but cannot be used ({error})"
    return describe()


def installation() -> dict[str, str]:
    """Describe the MPI, the PETSc, the BLAS and the cores that a run would use."""
    found = {"MPI": "not found, so runs use this machine's cores", "PETSc": "not found, so built-in models use SciPy"}
    _petsc.prepare()
    try:
        from hpcmlmc.runtime.executors import mpi

        launcher = shutil.which("mpirun") or shutil.which("srun") or "not found"
        found["MPI"] = f"{' '.join(mpi.library().split())}; launcher: {launcher}"
    except (ImportError, RuntimeError):
        pass
    if slepc_installed():
        found["PETSc"] = _describe_petsc()
    blas = [info for info in threadpool_info() if info["user_api"] == "blas"]
    names = [f"{info['internal_api']} {info['version']} ({Path(info['filepath']).parent.name})" for info in blas]
    return found | {"BLAS": "; ".join(names) or "no tuned one was found", "Cores": str(local_cores())}
