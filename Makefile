# Every target does the set-up that it needs.

VENV ?= .venv
BIN = $(VENV)/bin
STUDY ?= configs/panel.toml
ARGS ?=

# One rank controls and mostly sleeps, so there is one more rank than cores. Open MPI must be told to allow that, and
# to allow root. Other MPIs ignore these variables.
RANKS ?= $(shell echo $$(( $$(nproc) < 8 ? $$(nproc) + 1 : 9 )))
MPIRUN ?= mpirun
MPI_SETTINGS = OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_rmaps_base_oversubscribe=1 \
	PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

.PHONY: run env test lint validate bench paper test-pip test-slurm test-current test-docker test-bindings test-lowest

run: env
	$(MPI_SETTINGS) $(MPIRUN) -n $(RANKS) $(BIN)/hpcmlmc run $(STUDY) $(ARGS)

env: $(VENV)/.ready

$(VENV)/.ready: pyproject.toml scripts/setup.sh scripts/find_bindings.py scripts/compile-bindings.sh
	scripts/setup.sh $(VENV)
	touch $@

# Where CalculiX or Chromium cannot be installed, only the tests that need it fail.
test: env
	-command -v ccx >/dev/null || scripts/apt-install.sh calculix-ccx
	-command -v chromium >/dev/null || scripts/apt-install.sh chromium
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

lint: env
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/shellcheck -x .ci/run $$(find scripts jobscripts docker -name '*.sh' -o -name '*.sbatch')

validate: env
	$(BIN)/pytest -n 2 --dist worksteal -m validate --timeout 0 -rP $(ARGS)

# NumPy stays as it is: the newest SALib asks for NumPy 2, under which Debian's PETSc bindings do not load.
bench: env
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[bench]' \
		"numpy==$$($(BIN)/python -c 'import numpy; print(numpy.__version__)')"
	$(BIN)/python -m benchmarks $(ARGS)

paper: env
	$(BIN)/python -m benchmarks.paper
	$(BIN)/python -m benchmarks.waviness

test-pip: env
	scripts/test-pip.sh $(BIN)/python

test-slurm: env
	scripts/apt-install.sh slurmctld slurmd slurm-client munge libpmix-dev iproute2
	$(BIN)/pytest -m slurm --timeout 900 $(ARGS)

test-docker:
	scripts/test-docker.sh $(ARGS)

test-current: env
	scripts/test-current.sh $(ARGS)

test-bindings:
	scripts/test-bindings.sh $(ARGS)

test-lowest:
	scripts/test-lowest.sh $(ARGS)
