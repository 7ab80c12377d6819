#!/bin/bash
# A job array over one key of a study. Task i takes the i-th value, counted from 0, and writes FOLDER/KEY=VALUE.h5.
#
#   sbatch --array=0-N jobscripts/sweep.sbatch [STUDY FOLDER KEY VALUE... [-- ARGUMENT OF hpcmlmc run...]]
#
# Without arguments it varies the scatter of the panel's ply angles. Submit it again to resume the unfinished values.
#
#SBATCH --job-name=hpcmlmc-sweep
#SBATCH --array=0-3
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=1:00:00
#SBATCH --open-mode=append

# sbatch runs a copy of this script, so its neighbours cannot be found from its own path.
# shellcheck source=jobscripts/job.sh
source "${HPCMLMC_JOBSCRIPTS:-jobscripts}/job.sh" || { echo "Before sbatch: source jobscripts/site.sh" >&2; exit 2; }

(($#)) || set -- "$HPCMLMC_JOBSCRIPTS/../configs/panel.toml" sweep model.ply_angle_error.std 2.5 3.0 3.5 4.0
(($# >= 4)) || refuse "the arguments are STUDY FOLDER KEY VALUE... [-- ARGUMENT...]."
study=$1 folder=$2 key=$3 values=()
shift 3
while (($#)) && [[ $1 != -- ]]; do
    values+=("$1")
    shift
done

count=${#values[@]}
((SLURM_ARRAY_TASK_ID < count)) || refuse "task $SLURM_ARRAY_TASK_ID has no value. Use --array=0-$((count - 1))."
((SLURM_ARRAY_TASK_COUNT >= count)) || say "this array covers only $SLURM_ARRAY_TASK_COUNT of the $count values."
value=${values[SLURM_ARRAY_TASK_ID]}

mkdir -p "$folder"
run_study "$study" "$folder/$key=${value//\//%2F}.h5" "${@:2}" --set "$key=$value"
