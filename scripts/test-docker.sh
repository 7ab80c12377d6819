#!/usr/bin/env bash
# Builds docker/Dockerfile with buildah, and uses the images as an engine would. scripts/builder.sh has the settings.
#
#   scripts/test-docker.sh [COMMAND]...
#
# A COMMAND is run last, in the image of the test stage.
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=scripts/builder.sh
source scripts/builder.sh
scripts/apt-install.sh iproute2 procps

fail() { echo "test-docker: $*" >&2; exit 1; }

# Builds a stage, and prints the name of a container of it. The second stage reuses the layers of the first.
build() {
    "${buildah[@]}" build --layers --from "$base" --file docker/Dockerfile --target "$1" --tag "hpcmlmc-$1" . >&2 &&
        "${buildah[@]}" from "localhost/hpcmlmc-$1"
}

setting() { "${buildah[@]}" inspect --format "$1" "$container"; }

# start [OPTION OF buildah run]... -- [ARGUMENT]...: is like `docker run`, since buildah itself leaves out the entry
# point and the default command. The user, the folder and the environment are the image's.
start() {
    local options=() entry
    while [[ $1 != -- ]]; do options+=("$1") && shift; done
    shift
    mapfile -t entry < <(setting '{{range .Docker.Config.Entrypoint}}{{println .}}{{end}}' | grep .)
    (($#)) || mapfile -t -O "${#entry[@]}" entry < <(setting '{{range .Docker.Config.Cmd}}{{println .}}{{end}}' | grep .)
    timeout 1200 scripts/offline.sh "${buildah[@]}" run --volume "$data:/data" "${options[@]}" "$container" \
        -- "${entry[@]}" "$@" </dev/null
}

# Prints the id of the mpirun among a process's descendants.
launcher_under() {
    local child
    for child in $(ps -o pid= --ppid "$1"); do
        if [[ $(ps -o comm= -p "$child") == mpirun ]]; then echo "$child"; else launcher_under "$child"; fi
    done
}

data=$scratch/data
install -d -m 777 "$data"
base=$(base_image)
study=(/opt/hpcmlmc/configs/panel.toml --set method.rel_tol=0.3 --json)

container=$(build run)
echo "== The default command, and the user"
[[ $(start --) == usage:* ]] || fail "the default command prints no help."
[[ $(start -- id -un) == hpcmlmc ]] || fail "the image does not run as its own user."

echo "== A run on four ranks, which the image's stop signal ends"
start --env RANKS=4 -- run "${study[@]}" >"$data/stopped.json" 2>"$data/log" &
until [[ -e $data/panel.h5.lock ]] || ! kill -0 $!; do sleep 0.2; done
kill -s "$(setting '{{.Docker.Config.StopSignal}}')" "$(launcher_under $!)"
wait $! || true # buildah has a status of its own
grep "3 MPI workers" "$data/log" || fail "the run was not on four ranks: $(cat "$data/log")"

echo "== The same run to its end, and as a user who cannot write to the image"
start -- run "${study[@]}" >"$data/resumed.json"
start --user nobody --env HOME=/data --env RANKS=2 -- run "${study[@]}" --out other.h5 >"$data/other.json"
start -- solve "${study[@]}" >"$data/solve.json"
start -- test -O panel.h5
start -- python -c '
import json

stopped, run, other, solve = (json.load(open(f"{name}.json")) for name in ("stopped", "resumed", "other", "solve"))
assert stopped["state"] == "stopped", stopped
assert solve["solver"] == "slepc" and abs(solve["value"] - 279791.87) < 0.01, solve
assert run["solver"] == "slepc" and run["converged"], run
assert abs(run["estimate"] - 0.07224) < 3 * run["rmse"], run
assert (other["estimate"], other["rmse"]) == (run["estimate"], run["rmse"]), other
print("One solve gives", solve["value"], "and the run gives", run["estimate"], "+-", run["rmse"])'

container=$(build test)
echo "== The test stage"
[[ $(start -- id -un) == hpcmlmc ]] || fail "the tests do not run as the image's user."
start -- sh -c 'command -v ccx && chromium --version && make --question env && pytest --version'
if (($#)); then start -- "$@"; fi

echo "== The compose file"
if docker compose version &>/dev/null; then
    docker compose -f docker/compose.yaml config --quiet
else
    "${buildah[@]}" run --user root "$container" -- scripts/apt-install.sh docker-compose
    start -- docker-compose -f docker/compose.yaml config --quiet
fi
echo "The images build and run."
