"""This module makes the environment in which a solver runs."""

import os

from hpcmlmc._launcher import launcher_variables
from hpcmlmc._threads import FOLLOWERS, threads_wanted

# Each mpirun binds its ranks from the node's first core on, so the solves on a node would all share the same few.
# These are for Open MPI 4, Open MPI 5 and Intel MPI. MPICH does not bind.
_UNBOUND = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "I_MPI_PIN": "0",
}


def solver_environment(added: dict[str, str]) -> dict[str, str]:
    """Return this process's environment as a solver should see it, with the study's own variables added."""
    # Where these only repeat OMP_NUM_THREADS, they would keep a study, a script or a solver's option from raising it.
    repeats = [name for name in FOLLOWERS if os.environ.get(name) == threads_wanted()]
    hidden = {*launcher_variables(), *repeats}
    return {name: value for name, value in os.environ.items() if name not in hidden} | _UNBOUND | added
