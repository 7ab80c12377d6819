#!/usr/bin/env bash
# Runs the tests with the lowest release of every dependency that pyproject.toml allows, in .venv-lowest.
#
#   scripts/test-lowest.sh [PYTEST ARGUMENT]...
#
# It needs Debian 12, whose Python 3.11, mpi4py 3.1 and PETSc 3.18 are the lowest too.
set -euo pipefail
cd "$(dirname "$0")/.."

venv=${LOWEST_VENV:-.venv-lowest}
python=/usr/bin/python3
unset PYTHONPATH PETSC_DIR PETSC_ARCH SLEPC_DIR

PYTHON=$python scripts/setup.sh --system
"$python" -m venv --system-site-packages "$venv"
"$python" scripts/find_bindings.py >"$venv/lib/python3.11/site-packages/hpcmlmc-bindings.pth"
"$python" scripts/lowest_versions.py >"$venv/lowest.txt"
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check --requirement "$venv/lowest.txt" --editable ".[test]"
exec "$venv/bin/python" -m pytest "$@"
