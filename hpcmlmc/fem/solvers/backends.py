"""This module chooses between SLEPc and SciPy, and loads the chosen one only when a solver is opened."""

import math
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Literal

from hpcmlmc import _petsc
from hpcmlmc._errors import Unavailable
from hpcmlmc.fem.solvers.base import Solver

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

Backend = Literal["slepc", "scipy"]

WORKER_BYTES = 4e8
"""A rough allowance for a worker's libraries, and for the coarser levels that it keeps."""


def slepc_installed() -> bool:
    """Tell whether petsc4py and slepc4py are installed, without loading them."""
    return find_spec("petsc4py") is not None and find_spec("slepc4py") is not None


def choose_backend(wanted: Literal["auto", "slepc", "scipy"]) -> Backend:
    """Resolve a study's `solver` key. Raise ValueError if it asks for SLEPc where there is none that can serve."""
    if wanted == "scipy":
        return wanted
    if not slepc_installed():
        fault, remedy = "petsc4py and slepc4py are not installed", "install them: `make env` in a checkout does"
    elif numbers := _petsc.wrong_numbers():
        fault, remedy = f"this PETSc is built for {numbers}", "a PETSc for real numbers in double precision"
    else:
        return "slepc"
    if wanted == "slepc":
        raise ValueError(f'is "slepc", but {fault}. Use "auto" or "scipy", or {remedy}.')
    return "scipy"


def memory_needed(dofs: int, backend: Backend, ranks: int = 1) -> float:
    """Estimate the bytes that each rank needs for a plane mesh with three unknowns a node."""
    # Nested dissection of a plane mesh gives a factor of O(n log n) entries. The coefficients are rough.
    own = 105 * dofs * math.log2(dofs) * (1.0 if backend == "slepc" else 2.5) + 1200 * dofs
    return WORKER_BYTES + (own if ranks == 1 or backend != "slepc" else 150 * dofs + 1.6 * own / ranks)


def open_solver(backend: Backend, matrix: "csr_matrix", group: Any = None, upper: bool = False) -> Solver:
    """Return a solver for `matrix`, whose unknowns should be in a fill-reducing order.

    With an MPI communicator as `group`, each of its ranks passes its own rows. With `upper`, every matrix
    is given as its upper triangle.
    """
    if backend == "slepc":
        try:
            from hpcmlmc.fem.solvers.slepc import SlepcSolver
        except ImportError as error:
            raise Unavailable(
                f"PETSc and SLEPc cannot be used ({error}). Load the modules that the environment was built with, "
                'or set model.solver = "scipy".'
            ) from None
        return SlepcSolver(matrix, group, upper=upper)
    from hpcmlmc.fem.solvers.scipy import ScipySolver

    return ScipySolver(matrix, upper)
