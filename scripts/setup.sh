#!/usr/bin/env bash
# Builds a virtual environment with hpcmlmc, MPI, PETSc and SLEPc in it.
#
#   scripts/setup.sh [VENV]     everything; VENV defaults to .venv
#   scripts/setup.sh --system   only the system packages, for an image that then drops root
#
# It takes the first of these that applies:
#   1. A Python ($PYTHON, python3 or Debian's) that has mpi4py, petsc4py and slepc4py.
#   2. mpicc with $PETSC_DIR and $SLEPC_DIR, as from a cluster's modules: the bindings are compiled.
#   3. Debian's packages. Only this route installs anything outside the environment.
set -euo pipefail
cd "$(dirname "$0")/.."

debian_packages=(python3-petsc4py python3-slepc4py python3-mpi4py python3-venv openmpi-bin libopenblas0-serial)

fail() { echo "setup: $*" >&2; exit 1; }

# Prints the folders that hold a Python's bindings, or fails if one is missing.
bindings() { "$1" scripts/find_bindings.py 2>/dev/null; }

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

has_libraries() { command -v mpicc >/dev/null && [[ -d ${PETSC_DIR:-} && -d ${SLEPC_DIR:-} ]]; }

# Prints MAJOR.MINOR from petscversion.h or slepcversion.h.
release() { awk '$2 ~ /_VERSION_(MAJOR|MINOR)$/ { printf "%s%s", dot, $3; dot = "." }' "$1"; }

if ! python=$(find_python) && ! has_libraries; then
    scripts/apt-install.sh "${debian_packages[@]}"
    python=$(find_python) || fail "Debian's packages are installed, but no Python 3.11 or later can import them."
fi
[[ ${1:-} == --system ]] && exit

venv=${1:-.venv}
pip=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check)
if [[ -n $python ]]; then
    echo "setup: using the MPI, PETSc and SLEPc of $(command -v "$python")"
    "$python" -m venv --system-site-packages "$venv"
    site=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    folders=$(bindings "$python")
    echo "$folders" >"$site/hpcmlmc-bindings.pth"
    # Bindings that were compiled against NumPy 1 do not load under NumPy 2.
    numpy=$("$python" -c 'import numpy; print("numpy>=1.26,<2" if numpy.__version__ < "2" else "numpy>=2")')
else
    echo "setup: compiling mpi4py, petsc4py and slepc4py against $PETSC_DIR and $SLEPC_DIR"
    "${PYTHON:-python3}" -m venv "$venv"
    petsc=$(release "$PETSC_DIR/include/petscversion.h")
    slepc=$(release "$SLEPC_DIR/include/slepcversion.h")
    if ((${petsc#*.} < 20)); then
        numpy="numpy<2" tools=("cython<3" "setuptools<66")
    else
        numpy="numpy" tools=(cython setuptools)
    fi
    "${pip[@]}" wheel "$numpy" "${tools[@]}"
    "${pip[@]}" --no-binary mpi4py mpi4py
    "${pip[@]}" --no-build-isolation --no-deps "petsc4py==$petsc.*"
    "${pip[@]}" --no-build-isolation --no-deps "slepc4py==$slepc.*"
fi
"${pip[@]}" "$numpy" --editable ".[test,lint]"
"$venv/bin/python" -c 'import mpi4py, petsc4py, slepc4py' || fail "the bindings do not import in $venv."
echo "setup: $venv/bin/hpcmlmc is ready"
