# shellcheck shell=bash
# What the job scripts share. Nothing here depends on the cluster.

# shellcheck source=jobscripts/site.sh
source "$(dirname "${BASH_SOURCE[0]}")/site.sh"
# Only now, since module systems seldom bear these settings.
set -euo pipefail

readonly FAILED=1 BAD_INPUT=2 SHORT=3 STOPPED=75

say() { echo "$(date '+%F %T') job ${SLURM_JOB_ID:-}: $*" >&2; }

refuse() { say "$*"; exit "$BAD_INPUT"; }

[[ -n ${SLURM_JOB_ID:-} ]] || refuse "submit this script with sbatch."
command -v hpcmlmc >/dev/null || refuse "hpcmlmc is not found. Run make env, or name its environment in site.sh."

# Slurm also requeues a job by itself, when a node fails. So the limit is kept here, where every allocation begins.
: "${HPCMLMC_MOST_REQUEUES:=50}"
if ((${SLURM_RESTART_COUNT:-0} > HPCMLMC_MOST_REQUEUES)); then
    say "giving up after $HPCMLMC_MOST_REQUEUES requeues (HPCMLMC_MOST_REQUEUES). Submit it again to go on."
    exit "$FAILED"
fi

# saved RUN.h5 KEY...: prints those values of the file's status, or nothing if there is no file that can be read.
saved() {
    local status
    status=$(hpcmlmc status "$1" --json 2>/dev/null) || return 0
    python3 -c 'import json, sys; print(*map(json.load(sys.stdin).get, sys.argv[1:]))' "${@:2}" <<<"$status"
}

# Sends USR1 to a launcher. If that is a script around the real one, as Intel MPI's mpirun is, its children get it.
pass_on() {
    local caught blocked child
    read -r caught blocked < <(ps -o caught=,blocked= -p "$1") || return 0
    if (((0x$caught | 0x$blocked) >> ($(kill -l USR1) - 1) & 1)); then
        kill -USR1 "$1" 2>/dev/null || true
    else
        for child in $(ps -o pid= --ppid "$1"); do pass_on "$child"; done
    fi
}

# Runs a command on the job's ranks, and passes USR1 on to them. A shell that waits in the foreground would not.
launch() {
    local launcher pid status signalled=1
    read -ra launcher <<<"$HPCMLMC_LAUNCHER"
    trap '' USR1 # which such a script inherits, so that it also outlives a signal to the whole job
    "${launcher[@]}" -n "$SLURM_NTASKS" "$@" &
    pid=$!
    trap 'signalled=1; pass_on "$pid"' USR1
    while ((signalled)); do
        signalled=0 status=0
        wait "$pid" || status=$?
    done
    trap '' USR1
    return "$status"
}

# launch_study STUDY RUN.h5 [ARGUMENT]...: runs or resumes a study, and returns the exit status of hpcmlmc run.
#
# A launcher may lose that status when the run ends solves that are in flight, so the run file has the last word. That
# holds only if this run has written it: what an earlier one left says nothing about a run that failed to start.
launch_study() {
    local study=$1 out=$2 before after status=0
    before=$(saved "$out" state wall_seconds)
    launch hpcmlmc run "$study" --out "$out" "${@:3}" || status=$?
    after=$(saved "$out" state wall_seconds)
    if [[ -z $after || $after == "$before" ]] || ((status == BAD_INPUT)); then
        say "the launcher ended with status $status."
        return "$status"
    fi
    say "the launcher ended with status $status, and the state of $out is ${after% *}."
    case ${after% *} in
        converged) return 0 ;;
        short) return "$SHORT" ;;
        stopped | running) return "$STOPPED" ;;
        *) return "$FAILED" ;;
    esac
}

# Whether the last launch was cut off: with no last save, or by the TERM that a launcher sends when a rank has died.
has_crashed() { [[ $(saved "$1" state warnings) =~ ^running|^stopped.*(signal\ TERM|ended\ without\ finishing) ]]; }

# run_study STUDY RUN.h5 [ARGUMENT]...: the same, with one more launch after a crash.
#
# If a sample has killed its rank, the second launch finds it and all others like it. If the cause was another, such as
# a lost node, that launch may not even start, and the job ends as one that can be resumed.
run_study() {
    local status=0
    launch_study "$@" || status=$?
    if ((status == STOPPED)) && has_crashed "$2"; then
        say "the run crashed. Launching it once more."
        status=0
        launch_study "$@" || status=$?
        if has_crashed "$2"; then status=$STOPPED; fi
    fi
    return "$status"
}
