#!/usr/bin/env bash
# Runs a command on a network of its own that has only loopback, since MPI libraries listen on every interface.
set -euo pipefail
options=(--net)
((EUID == 0)) || options+=(--map-root-user)
PATH=$PATH:/usr/sbin
exec unshare "${options[@]}" sh -c 'ip link set lo up && exec "$@"' offline "$@"
