#!/usr/bin/env bash
# Runs the tests on a current stack: PETSc and SLEPc 3.25, MPICH, mpi4py 4 and NumPy 2, in .venv-current.
#
#   scripts/test-current.sh [PYTEST ARGUMENT]...
#
# The stack comes from the third-party wheel dolfinx-solver-real, which needs Python 3.12 or later. That is $PYTHON if
# it is set, else the first that is found on PATH or among pyenv's.
set -euo pipefail
cd "$(dirname "$0")/.."

venv=$PWD/.venv-current

fail() { echo "test-current: $*" >&2; exit 1; }

recent() { "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }

find_python() {
    local candidate candidates=(python3 python3.{12..14} "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3)
    for candidate in "${candidates[@]}"; do
        if recent "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

# Another stack's folders would be searched before the wheel's own.
unset PYTHONPATH PETSC_DIR PETSC_ARCH SLEPC_DIR

python=${PYTHON:-$(find_python)} || fail "found no Python 3.12 or later. Install one, and name it in PYTHON."
recent "$python" || fail "PYTHON=$python is not Python 3.12 or later with venv."

recipe=$("$python" -c 'import sys; print(sys.base_prefix, sys.version)'; cksum pyproject.toml scripts/test-current.sh)
if [[ $recipe != "$(cat "$venv/.ready" 2>/dev/null)" ]]; then
    echo "test-current: building $venv with $("$python" --version)"
    "$python" -m venv "$venv"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
        dolfinx-solver-real "numpy>=2" "mpi4py>=4" --editable ".[test]"
    echo "$recipe" >"$venv/.ready"
fi

# Ranks must be started by the launcher of the MPI that they load, which the wheels put in the environment.
PATH=$venv/bin:$PATH exec "$venv/bin/pytest" -n 2 --dist worksteal "$@"
