#!/usr/bin/env bash
# Checks docker/ without a Docker engine: carries out the Dockerfile's steps in a fresh Debian root, and uses the result.
#
#   scripts/test-docker.sh [COMMAND]...
#
# It needs root. A COMMAND is run last, in the finished test stage, as the image's user.
#
#   DEBIAN_MIRROR   where Debian's packages come from; by default, where this machine's apt gets them
#   KEEP_ROOT=1     leave the root in place
set -euo pipefail
cd "$(dirname "$0")/.."

fail() { echo "test-docker: $*" >&2; exit 1; }

((EUID == 0)) || fail "debootstrap and chroot need root."
scripts/apt-install.sh debootstrap

scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/hpcmlmc-docker.XXXXXX")
root=$scratch/root
context=$scratch/context
if [[ -n ${KEEP_ROOT:-} ]]; then
    trap 'echo "test-docker: the root is kept in $root"' EXIT
else
    trap 'rm -rf --one-file-system "$scratch"' EXIT
fi

# What an engine carries from one step to the next.
stage="" user=root workdir=/
declare -A variables=([PATH]=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin)

# Runs a command in the root. Its mounts and processes live in namespaces of their own, and end with it.
inside() {
    local name home settings=()
    home=$(awk -F: -v user="$user" '$1 == user { print $6 }' "$root/etc/passwd")
    for name in "${!variables[@]}"; do settings+=("$name=${variables[$name]}"); done
    # shellcheck disable=SC2016
    unshare --mount --pid --fork --kill-child bash -ec '
        mount -t proc proc "$1/proc"
        mount -t sysfs -o ro sysfs "$1/sys"
        mount -t tmpfs -o size=1g shm "$1/dev/shm"
        chroot --userspec="$2" "$1" "${@:3}" &
        wait $!' inside "$root" "$user" /usr/bin/env -i -C "$workdir" HOME="$home" "${settings[@]}" "$@" </dev/null
}

expand() { inside sh -c "printf %s \"$1\""; }

apt_mirror() {
    # shellcheck disable=SC2016
    apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | awk 'NR == 1'
}

bootstrap() {
    local mirror=${DEBIAN_MIRROR:-$(apt_mirror)} name
    [[ -n $mirror ]] || fail "apt knows no Debian mirror. Run apt-get update, or set DEBIAN_MIRROR."
    unshare --mount debootstrap --variant=minbase "$1" "$root" "$mirror" >"$scratch/log" 2>&1 \
        || fail "debootstrap failed: $(tail "$scratch/log")"
    # As in Debian's images, no package starts a service.
    printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d"
    chmod +x "$root/usr/sbin/policy-rc.d"
    echo force-unsafe-io >"$root/etc/dpkg/dpkg.cfg.d/unsafe-io"
    # The root reaches the package registries in the same way as this machine.
    cp --dereference --remove-destination /etc/hosts /etc/resolv.conf "$root/etc/"
    for name in http_proxy https_proxy no_proxy PIP_INDEX_URL PIP_DEFAULT_TIMEOUT; do
        [[ -z ${!name:-} ]] || variables[$name]=${!name}
    done
    if [[ -f ${PIP_CERT:-} ]]; then
        install -m 644 "$PIP_CERT" "$root/etc/pip-cert.pem"
        variables[PIP_CERT]=/etc/pip-cert.pem
    fi
}

gather_context() {
    local pattern excluded=(--no-wildcards-match-slash)
    while read -r pattern; do
        case $pattern in
            '' | '#'*) ;;
            '!'*) fail ".dockerignore: this script does not know exceptions like $pattern." ;;
            '**/'*) excluded+=(--no-anchored "--exclude=${pattern#'**/'}") ;;
            *) excluded+=(--anchored "--exclude=./$pattern") ;;
        esac
    done <.dockerignore
    mkdir "$context"
    tar --create "${excluded[@]}" . | tar --extract --directory "$context"
}

# COPY [--chown=USER:GROUP] SOURCE... FOLDER
copy() {
    local owner=root:root source folder=${*: -1}
    if [[ $1 == --chown=* ]]; then
        owner=${1#*=}
        shift
    fi
    [[ $folder == /* ]] || folder=$workdir/$folder
    chroot "$root" chown "$owner" /tmp/.owner
    chown -R --reference="$root/tmp/.owner" "$context"
    mkdir -p "$root$folder"
    for source in "${@:1:$#-1}"; do
        if [[ -d $context/$source ]]; then source+=/.; fi
        cp -a "$context/$source" "$root$folder"
    done
}

check_run() {
    echo "== Using the stage run as $user"
    [[ $(inside id -u) != 0 ]] || fail "the image runs as root."
    inside hpcmlmc solve /opt/hpcmlmc/configs/panel.toml --json >"$root/tmp/solve.json"
    inside timeout 600 mpirun -n 3 hpcmlmc run /opt/hpcmlmc/configs/panel.toml --set method.rel_tol=0.3 --json \
        >"$root/tmp/run.json"
    inside test -O /data/panel.h5
    inside python -c '
import json

solve, run = (json.load(open(f"/tmp/{name}.json")) for name in ("solve", "run"))
assert solve["solver"] == "slepc" and abs(solve["value"] - 279791.87) < 0.01, solve
assert run["solver"] == "slepc" and run["converged"], run
assert abs(run["estimate"] - 0.07224) < 3 * run["rmse"], run
print("One solve gives", solve["value"], "and three ranks give", run["estimate"], "+-", run["rmse"])'
}

check_test() {
    echo "== Using the stage test as $user"
    [[ $(inside id -u) != 0 ]] || fail "the tests run as root."
    inside sh -c 'command -v ccx && chromium --version && make --question env && pytest --version'
}

check_compose() {
    echo "== Reading the compose file"
    if docker compose version &>/dev/null; then
        docker compose -f docker/compose.yaml config --quiet
    else
        user=root inside scripts/apt-install.sh docker-compose
        inside docker-compose -f docker/compose.yaml config --quiet
    fi
}

gather_context
# Without -r, read joins the lines that end in a backslash.
# shellcheck disable=SC2162
while read instruction rest; do
    [[ -n $instruction ]] || continue
    read -ra words <<<"$rest"
    if [[ $instruction == FROM && -n $stage ]]; then "check_$stage"; fi
    echo "== $instruction ${words[*]}"
    case $instruction in
        FROM)
            if [[ -z $stage && ${words[0]} =~ ^debian:([a-z]+) ]]; then
                bootstrap "${BASH_REMATCH[1]}"
                touch "$root/tmp/.owner"
            elif [[ ${words[0]} != "$stage" ]]; then
                fail "the first stage must build on Debian, and each other on the one before."
            fi
            stage=${words[2]}
            ;;
        ARG | ENV) variables[${rest%%=*}]=$(expand "${rest#*=}") ;;
        WORKDIR) mkdir -p "$root$rest" && workdir=$rest ;;
        USER) user=$rest ;;
        COPY) copy "${words[@]}" ;;
        RUN) inside sh -c "$rest" ;;
        CMD) ;;
        *) fail "docker/Dockerfile: this script does not know $instruction." ;;
    esac
done < <(grep -v '^ *#' docker/Dockerfile)
"check_$stage"
if (($#)); then inside "$@"; fi
check_compose
echo "The Dockerfile's steps work in a fresh Debian."
