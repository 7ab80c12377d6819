#!/usr/bin/env bash
# Makes a virtual environment, and compiles mpi4py, petsc4py and slepc4py into it. scripts/setup.sh calls this.
#
#   scripts/compile-bindings.sh VENV
#
# It reads $PETSC_DIR, $SLEPC_DIR, and if they are set $PETSC_ARCH, $MPICC and $PYTHON.
set -euo pipefail

venv=$1 python=${PYTHON:-python3}
log=$venv/bindings.log

fail() { echo "setup: $*" >&2; exit 1; }

# Prints MAJOR.MINOR from petscversion.h or slepcversion.h.
release() {
    [[ -f $1 ]] || fail "$1 is missing. PETSC_DIR and SLEPC_DIR must name installations with their headers."
    awk '$2 ~ /_VERSION_(MAJOR|MINOR)$/ { printf "%s%s", dot, $3; dot = "." }' "$1"
}

python_is() { "$python" -c "import sys; sys.exit(not sys.version_info[:2] $1)"; }

petsc=$(release "$PETSC_DIR/include/petscversion.h")
slepc=$(release "$SLEPC_DIR/include/slepcversion.h")
minor=${petsc#*.}
settings=$PETSC_DIR/${PETSC_ARCH:-}/include/petscconf.h

((minor >= 18)) || fail "PETSc $petsc is too old. Load 3.18 or later."
[[ $slepc == "$petsc" ]] || fail "SLEPc $slepc does not belong to PETSc $petsc. Load the same release of both."
[[ -f $settings ]] || fail "$settings is missing. Set PETSC_ARCH if PETSc was built in its source tree, else unset it."
if grep -q 'define PETSC_USE_COMPLEX ' "$settings" || ! grep -q 'define PETSC_USE_REAL_DOUBLE ' "$settings"; then
    fail "the PETSc in $PETSC_DIR is not built for real numbers in double precision. Load one that is." \
        "To use MPI without PETSc: pip install --no-binary mpi4py mpi4py ."
fi
python_is ">= (3, 11)" || fail "$python is older than 3.11. Load a newer Python, or name one in PYTHON."
((minor >= 20)) || python_is "== (3, 11)" || fail "the bindings of PETSc $petsc need Python 3.11. Name one in PYTHON."

# A release of the bindings uses private parts of the Cython and the setuptools of its day, and sets no upper bounds on
# them. `make test-bindings` checks these.
if ((minor < 20)); then
    tools=("numpy<2" "cython<3" "setuptools<66")
elif ((minor < 24)); then
    tools=(numpy "cython>=3,<3.1" "setuptools<76")
elif ((minor < 26)); then
    tools=(numpy "cython>=3,<3.2" "setuptools<81")
elif ((minor < 27)); then
    tools=(numpy "cython>=3,<3.4" "setuptools<85")
else
    tools=(numpy cython setuptools)
fi

recipe=$(
    "$python" -c 'import sys; print(sys.base_prefix, sys.version)'
    command -v "${MPICC:-mpicc}"
    echo "$PETSC_DIR ${PETSC_ARCH:-} $SLEPC_DIR"
    cksum "$settings" "$PETSC_DIR/include/petscversion.h" "$SLEPC_DIR/include/slepcversion.h"
)
[[ $recipe != "$(cat "$venv/.bindings" 2>/dev/null)" ]] || exit 0

install() {
    "$venv/bin/python" -m pip install --disable-pip-version-check "$@" >>"$log" 2>&1 && return
    tail -n 30 "$log" >&2
    fail "pip could not install ${*: -1}. All that it said is in $log."
}

# pip's cache knows a wheel by its version alone, and would hand back one that was built for other libraries.
compile() {
    echo "setup: compiling ${*: -1}"
    install --no-cache-dir --force-reinstall --no-deps --no-binary mpi4py,petsc4py,slepc4py "$@"
}

echo "setup: using $(command -v "${MPICC:-mpicc}"), PETSc $petsc in $PETSC_DIR and SLEPc in $SLEPC_DIR"
"$python" -m venv "$venv"
rm -f "$log" "$venv/.bindings" "$venv"/lib/python*/site-packages/hpcmlmc-bindings.pth
install wheel "${tools[@]}"
compile mpi4py
compile --no-build-isolation "petsc4py==$petsc.*"
compile --no-build-isolation "slepc4py==$slepc.*"
echo "$recipe" >"$venv/.bindings"
