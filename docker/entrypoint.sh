#!/usr/bin/env bash
# Runs `hpcmlmc ARGUMENT...` on $RANKS ranks. If the first argument is a program, such as bash, it runs that instead.
if type -P -- "${1:-}" >/dev/null; then exec "$@"; fi
exec mpirun -n "${RANKS:-3}" hpcmlmc "$@"
