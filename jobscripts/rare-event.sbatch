#!/bin/bash
# A long run that requeues itself until it is done, and gives up after an allocation that saves no new work.
#
#   sbatch jobscripts/rare-event.sbatch [STUDY [RUN.h5 [ARGUMENT OF hpcmlmc run]...]]
#
# Without arguments it is the run of Dodwell et al. (2021), section 5.3: the rare event on 1,024 cores, with every
# sample solved in full. A solve on level 4 needs about 3 GB.
#
#SBATCH --job-name=hpcmlmc-rare
#SBATCH --ntasks=1024
#SBATCH --mem-per-cpu=4G
#SBATCH --time=4:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# sbatch runs a copy of this script, so its neighbours cannot be found from its own path.
# shellcheck source=jobscripts/job.sh
source "${HPCMLMC_JOBSCRIPTS:-jobscripts}/job.sh" || { echo "Before sbatch: source jobscripts/site.sh" >&2; exit 2; }

(($#)) || set -- "$HPCMLMC_JOBSCRIPTS/../configs/panel-rare.toml" rare.h5 --set method.screen=false
out=${2:-$(basename "$1" .toml).h5}

requeue() {
    say "$1 Requeueing."
    scontrol requeue "$SLURM_JOB_ID" || say "Slurm refused to requeue this job. Submit it again to go on."
    exit "$STOPPED"
}

# answer COUNT [OPTION OF srun]...: whether that many nodes start a task within a minute.
answer() {
    timeout -k 5 60 srun --overlap --mem=0 --mpi=none --nodes="$1" --ntasks="$1" --ntasks-per-node=1 "${@:2}" true
}

# A launcher may notice a dead node minutes before Slurm does. Asking this node too shows that srun itself works.
has_lost_a_node() {
    ((SLURM_JOB_NUM_NODES > 1)) && ! answer "$SLURM_JOB_NUM_NODES" && answer 1 --nodelist="$SLURMD_NODENAME"
}

say "allocation $((${SLURM_RESTART_COUNT:-0} + 1)) begins."
before=$(saved "$out" progress)
status=0
run_study "$1" "$out" "${@:3}" || status=$?
((status != 0 && status != SHORT && status != BAD_INPUT)) || exit "$status"

after=$(saved "$out" progress)
if ((status == STOPPED && ${after:-0} > ${before:-0})); then requeue "progress went from ${before:-0} to $after."; fi
if has_lost_a_node; then requeue "a node does not answer."; fi
((status == STOPPED)) || exit "$status"
say "giving up, since this allocation saved no new work in $out. If a solve outlasts it, ask for a longer --time."
exit "$FAILED"
