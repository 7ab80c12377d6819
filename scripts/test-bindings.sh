#!/usr/bin/env bash
# Runs `make env` against other MPIs and PETScs, as on a cluster, and then the tests that depend on them.
#
#   scripts/test-bindings.sh [STACK]...
#
#   debian    compiles the bindings against Debian 12's PETSc 3.18, in a container. It needs root
#   3.NN      compiles them against that release of PETSc from conda-forge
#   complex   takes conda-forge's bindings of a PETSc for complex numbers
#   intel     takes Intel MPI from PyPI, without PETSc
#
# conda-forge is reached with micromamba. The environments stay in $BUILD, which is build/bindings by default.
set -euo pipefail
cd "$(dirname "$0")/.."

build=$(realpath -m "${BUILD:-build/bindings}")
(($#)) || set -- debian 3.20 3.22 3.26 complex intel

unset PYTHON PYTHONPATH PETSC_DIR PETSC_ARCH SLEPC_DIR
# Optimising the bindings would take most of the time, and tests nothing of ours.
settings=("CFLAGS=-O0 -g0" EXTRAS=test PIP_COMPILE=0)
solver_tests=(-q -p no:cacheprovider tests/fem/test_solvers.py tests/runtime/test_launchers.py tests/runtime/test_mpi.py)
solver_tests+=(-k "test_solvers or thread_support or solvers_mpirun or groups_of_ranks")

conda_forge() {
    command -v micromamba >/dev/null || { echo "test-bindings: this stack needs micromamba." >&2; exit 1; }
    [[ -d $libraries ]] || micromamba create --quiet --yes --prefix "$libraries" --override-channels -c conda-forge "$@"
}

debian() (
    # shellcheck source=scripts/builder.sh
    source scripts/builder.sh
    base=$(base_image)
    container=$("${buildah[@]}" from "$base")
    "${buildah[@]}" copy --quiet --contextdir "$PWD" "$container" "$PWD" /hpcmlmc
    run=("${buildah[@]}" run --workingdir /hpcmlmc "$container" --)
    "${run[@]}" scripts/apt-install.sh libslepc-real3.18-dev libopenblas0-serial openmpi-bin gcc g++ make python3-dev \
        python3-venv
    "${run[@]}" nice -n 15 env "${settings[@]}" PETSC_DIR=/usr/lib/petsc SLEPC_DIR=/usr/lib/slepc make env
    "${run[@]}" test -f .venv/.bindings
    scripts/offline.sh "${run[@]}" .venv/bin/pytest "${solver_tests[@]}"
)

compiled() {
    conda_forge "slepc=$1=real*" c-compiler "python=3.1$((${1#*.} < 24 ? 2 : 3))"
    local loaded=(micromamba run --prefix "$libraries" env PETSC_DIR="$libraries" SLEPC_DIR="$libraries")
    "${loaded[@]}" "${settings[@]}" nice -n 15 make env VENV="$venv"
    test -f "$venv/.bindings"
    "$venv/bin/python" -c "import petsc4py; assert petsc4py.__version__.startswith('$1.')"
    scripts/offline.sh "${loaded[@]}" "$venv/bin/pytest" "${solver_tests[@]}"
}

complex() {
    conda_forge "petsc=*=complex*" "slepc=*=complex*" slepc4py mpi4py pip
    micromamba run --prefix "$libraries" env "${settings[@]}" make env VENV="$venv"
    local hpcmlmc=(scripts/offline.sh micromamba run --prefix "$libraries" "$venv/bin/hpcmlmc")
    "${hpcmlmc[@]}" check configs/panel.toml >"$build/complex/check.txt"
    grep "built for complex numbers" "$build/complex/check.txt"
    grep "279,79" "$build/complex/check.txt"
    ("${hpcmlmc[@]}" solve configs/panel.toml --set model.solver=slepc 2>&1 || true) | grep "built for complex numbers"
}

intel() {
    python3 -m venv "$venv"
    env "${settings[@]}" "$venv/bin/pip" install --quiet --disable-pip-version-check impi_rt mpi4py --editable ".[test]"
    PATH=$venv/bin:$PATH I_MPI_FABRICS=shm scripts/offline.sh pytest -q -p no:cacheprovider tests/runtime/test_launchers.py
}

for stack; do
    echo "== $stack"
    libraries=$build/$stack/libraries venv=$build/$stack/venv
    case $stack in
        debian | complex | intel) "$stack" ;;
        3.*) compiled "$stack" ;;
        *) echo "test-bindings: $stack is not a known stack." >&2 && exit 2 ;;
    esac
done
echo "These stacks work: $*"
