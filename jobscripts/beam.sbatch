#!/bin/bash
# A concrete beam of Hobbs, Rappel and Dodwell on all five of their levels, with their 100 samples of warm-up and their
# sampling error: 10 N if notched, and 50 N if not. Submit it again to resume.
#
#   sbatch jobscripts/beam.sbatch [notched|unnotched [RUN.h5 [ARGUMENT OF hpcmlmc run]...]]
#
# Status 3 means that the bias on level 4 is not shown to be as small as that. The estimate stands, with its bias.
#
#SBATCH --job-name=hpcmlmc-beam
#SBATCH --ntasks=129
#SBATCH --mem-per-cpu=1G
#SBATCH --time=1:00:00
#SBATCH --open-mode=append

# sbatch runs a copy of this script, so its neighbours cannot be found from its own path.
# shellcheck source=jobscripts/job.sh
source "${HPCMLMC_JOBSCRIPTS:-jobscripts}/job.sh" || { echo "Before sbatch: source jobscripts/site.sh" >&2; exit 2; }

beam=${1:-notched}
case $beam in
    notched) tolerance=14.14 ;; # √2 times the sampling error
    unnotched) tolerance=70.71 ;;
    *) refuse "the first argument is notched or unnotched, not $beam." ;;
esac
run_study "$HPCMLMC_JOBSCRIPTS/../configs/beam-$beam.toml" "${2:-beam-$beam.h5}" \
    --set method.theta=0.5 --set method.warmup=100 --set "method.abs_tol=$tolerance" "${@:3}"
