#!/usr/bin/env bash
# Builds a virtual environment with hpcmlmc, MPI, PETSc and SLEPc in it.
#
#   scripts/setup.sh [VENV]     everything; VENV defaults to .venv
#   scripts/setup.sh --system   only the system packages, for an image that then drops root
#
# It takes the first of these that applies:
#   1. A Python ($PYTHON, python3 or Debian's) that has mpi4py, petsc4py and slepc4py. If route 2 applies too, they must
#      have been built for $PETSC_DIR.
#   2. mpicc or $MPICC, with $PETSC_DIR and $SLEPC_DIR, as from a cluster's modules: the bindings are compiled.
#   3. Debian's packages. Only this route installs anything outside the environment.
#
# $EXTRAS names the optional dependencies to install, which are "test,lint" by default.
set -euo pipefail
cd "$(dirname "$0")/.."

debian_packages=(python3-petsc4py python3-slepc4py python3-mpi4py python3-venv openmpi-bin libopenblas0-serial)

fail() { echo "setup: $*" >&2; exit 1; }

has_libraries() { command -v "${MPICC:-mpicc}" >/dev/null && [[ -d ${PETSC_DIR:-} && -d ${SLEPC_DIR:-} ]]; }

# Prints the folders that hold a Python's bindings, or fails if one is missing.
bindings() {
    local options=()
    if has_libraries; then options=(--for-petsc-dir); fi
    "$1" scripts/find_bindings.py "${options[@]}" 2>/dev/null
}

find_python() {
    command -v mpirun >/dev/null || command -v srun >/dev/null || return 1
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 /usr/bin/python3; do
        if bindings "$candidate" >/dev/null; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

if ! python=$(find_python) && ! has_libraries; then
    [[ -z ${PETSC_DIR:-} ]] || fail "PETSC_DIR is set, but compiling the bindings also needs SLEPC_DIR, and mpicc or" \
        "MPICC. Load those modules too, or unset PETSC_DIR to use Debian's packages."
    scripts/apt-install.sh "${debian_packages[@]}"
    python=$(find_python) || fail "Debian's packages are installed, but no Python 3.11 or later can import them."
fi
[[ ${1:-} == --system ]] && exit

venv=${1:-.venv}
if [[ -n $python ]]; then
    echo "setup: using the MPI, PETSc and SLEPc of $(command -v "$python")"
    folders=$(bindings "$python")
    "$python" -m venv --system-site-packages "$venv"
    site=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    echo "$folders" >"$site/hpcmlmc-bindings.pth"
else
    scripts/compile-bindings.sh "$venv"
    python=$venv/bin/python
fi

# Bindings that were compiled against NumPy 1 do not load under NumPy 2.
numpy=$("$python" -c 'import numpy; print("numpy>=1.26,<2" if numpy.__version__ < "2" else "numpy>=2")')
extras=${EXTRAS-test,lint}
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$numpy" --editable ".${extras:+[$extras]}"
# This loads the libraries without starting MPI, which a login node may not allow.
"$venv/bin/python" -c '
import mpi4py, petsc4py.lib, slepc4py.lib

mpi4py.rc.initialize = False
import mpi4py.MPI

petsc4py.lib.ImportPETSc()
slepc4py.lib.ImportSLEPc()' || fail "the bindings do not load in $venv."
echo "setup: $venv/bin/hpcmlmc is ready"
