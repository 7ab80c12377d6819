#!/bin/bash
# One study on one node. If the time runs out, the job saves and ends with status 75: submit it again to go on.
#
#   sbatch jobscripts/one-node.sbatch [STUDY [RUN.h5 [ARGUMENT OF hpcmlmc run]...]]
#
#SBATCH --job-name=hpcmlmc
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=1:00:00
#SBATCH --open-mode=append

# sbatch runs a copy of this script, so its neighbours cannot be found from its own path.
# shellcheck source=jobscripts/job.sh
source "${HPCMLMC_JOBSCRIPTS:-jobscripts}/job.sh" || { echo "Before sbatch: source jobscripts/site.sh" >&2; exit 2; }

study=${1:-$HPCMLMC_JOBSCRIPTS/../configs/panel.toml}
run_study "$study" "${2:-$(basename "$study" .toml).h5}" "${@:3}"
