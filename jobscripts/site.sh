# shellcheck shell=bash
# Everything that depends on the cluster. Every job reads this file. Read it in your own shell too, before sbatch:
#
#   source jobscripts/site.sh
#
# That gives sbatch the account and the partition, and lets you submit from any folder.

# export SBATCH_ACCOUNT=my-project
# export SBATCH_PARTITION=compute

# The modules that the environment was built with.
# module load openmpi petsc slepc

HPCMLMC_JOBSCRIPTS=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
export HPCMLMC_JOBSCRIPTS

# The environment that holds hpcmlmc.
PATH=${HPCMLMC_VENV:-$HPCMLMC_JOBSCRIPTS/../.venv}/bin:$PATH

# What starts the ranks, such as "srun --mpi=pmix --kill-on-bad-exit". It is given -n RANKS and the command.
: "${HPCMLMC_LAUNCHER:=mpirun}"
