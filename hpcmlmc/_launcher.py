"""This module reads what an MPI launcher and a batch system leave in the environment."""

import os

# By these a process finds its place among the ranks of a job.
_RANK_PREFIXES = (
    *("OMPI_", "OPAL_", "ORTE_", "PRTE_", "PMI_", "PMIX_", "HYDRA_", "HYDI_", "MPI_LOCAL", "PALS_"),
    *("I_MPI_HYDRA_", "I_MPI_PMI", "I_MPI_INFO_", "I_MPI_PIN_"),
)
# By these an mpirun finds the other nodes of an allocation, under Slurm, PBS, LSF and Grid Engine.
_ALLOCATION_PREFIXES = (
    *("SLURM_", "PBS_ENVIRONMENT", "PBS_NODEFILE", "PE_HOSTFILE"),
    *("LSB_JOBID", "LSB_HOSTS", "LSB_MCPU_HOSTS", "LSB_DJOB_", "LSB_AFFINITY_HOSTFILE"),
)
# These are the user's settings of MPI, and what Slurm says of a job apart from its ranks and nodes.
_HARMLESS = (
    *("OMPI_ALLOW_", "OMPI_MCA_btl", "OMPI_MCA_pml", "OMPI_MCA_rmaps", "OMPI_MCA_oob_tcp", "OPAL_PREFIX"),
    *("PRTE_MCA_rmaps", "SLURM_CONF", "SLURM_JOB_ID", "SLURM_JOB_NAME", "SLURM_JOB_END_TIME", "SLURM_ARRAY_"),
    *("SLURM_RESTART_COUNT", "SLURM_CPUS_", "SLURM_MEM_PER_", "SLURM_SUBMIT_DIR", "SLURM_TMPDIR", "SLURM_SCRATCH"),
)


def launched() -> tuple[int, int] | None:
    """Return (rank, size) if an MPI launcher started this process. The size is 0 where only MPI can tell it."""
    names = [("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"), ("PMI_RANK", "PMI_SIZE")]
    if "SLURM_PTY_PORT" not in os.environ:  # an interactive shell is a step too
        names.append(("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"))
    for rank, size in names:
        if rank in os.environ and size in os.environ:
            return int(os.environ[rank]), int(os.environ[size])
    return (int(os.environ["PMIX_RANK"]), 0) if "PMIX_RANK" in os.environ else None


def is_first_rank() -> bool:
    """Tell whether this process is rank 0, or was started without a launcher."""
    return (launched() or (0, 0))[0] == 0


def launcher_variables() -> list[str]:
    """Return the variables that would make a child a rank of this job, or spread it over the job's nodes."""
    prefixes = _RANK_PREFIXES + _ALLOCATION_PREFIXES
    return [name for name in os.environ if name.startswith(prefixes) and not name.startswith(_HARMLESS)]
