#!/usr/bin/env bash
# Installs the package as a user without MPI would, and runs the shipped panel study outside the checkout.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"${1:-python3}" -m venv "$scratch/venv"
unset PYTHONPATH
"$scratch/venv/bin/pip" install --quiet --disable-pip-version-check "$checkout"
cd "$scratch"
PATH=$scratch/venv/bin:$PATH

hpcmlmc init panel
hpcmlmc run panel.toml --json >result.json
python - <<'PY'
import json

result = json.load(open("result.json"))
assert result["solver"] == "scipy" and result["converged"], result
assert abs(result["estimate"] - 0.07224) < 3 * result["rmse"], result
PY

status=0
hpcmlmc solve panel.toml --set model.solver=slepc 2>message.txt || status=$?
[[ $status == 2 ]]
grep -q 'model.solver is "slepc", but petsc4py and slepc4py are not installed' message.txt
echo "The plain pip install works."
