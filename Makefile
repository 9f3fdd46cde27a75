# `make demo` and `make test` need only Python, make and a C compiler. docs/development.md describes the rest.
PYTHON ?= python3
VENV := .venv
BIN := $(CURDIR)/$(VENV)/bin
export MPIEXEC ?= $(BIN)/mpiexec
OPEN_MPI_RUN ?= mpiexec.openmpi --allow-run-as-root
# The tests start more ranks than there may be cores. One that waits must then give up its core, and not spin on it.
test%: export MPIR_CVAR_ENABLE_HEAVY_YIELD = 1
test%: export OMPI_MCA_mpi_yield_when_idle = 1

C := bgs_mpi/kernels/c
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(wildcard $(C)/*)
PYTEST := $(BIN)/pytest -q -p no:cacheprovider $(TESTS)

.PHONY: demo test test-plain test-mpi test-openmpi test-many-ranks test-slurm test-install lint clean

demo: .venv/installed
	$(MPIEXEC) -n 2 $(BIN)/python examples/four_methods.py

# Either one builds the kernels, so the tools' stamp stands for both.
READY := $(VENV)/tools-installed
$(VENV)/installed: EXTRAS := mpich
$(READY): EXTRAS := mpich,dev
$(VENV)/installed $(READY): $(BUILD_INPUTS)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[$(EXTRAS)]' $(PINS)
	touch $(VENV)/installed $@

# Two runs at a time, unless make was given a number.
test: $(READY)
	$(MAKE) $(if $(findstring -j,$(MAKEFLAGS)),,-j2) --output-sync test-plain test-mpi RANKS='3 4 1 2'

test-plain: $(READY)
	$(PYTEST) -m 'not mpi'

test-mpi: $(RANKS:%=test-on-%)

# $(call on-ranks,launcher,ranks,pytest): rank 0 reports. Any other rank speaks only to fail, on standard error.
on-ranks = BGS_MPI_TEST_RANKS=$2 $1 -n 1 $3 --with-mpi -m '$(MARKS)' \
	$(if $(filter 1,$2),,: -n $$(($2 - 1)) sh -c 'exec "$$@" >/dev/null' sh $3 --with-mpi -m '$(MARKS)')
MARKS := mpi
test-on-%: $(READY)
	$(call on-ranks,$(MPIEXEC),$*,$(PYTEST))

test-openmpi: $(READY)
	MPI4PY_LIBMPI=libmpi.so.40 $(MAKE) test-mpi RANKS='$(or $(RANKS),$(OPEN_MPI_RANKS),2 3)' MARKS='mpi and not ranks' \
		MPIEXEC='$(OPEN_MPI_RUN) --oversubscribe --bind-to none'

# Trees that are not full, more ranks than rows, and the reductions that MPI keeps for larger jobs.
test-many-ranks: $(READY)
	$(MAKE) test-mpi RANKS='$(or $(RANKS),7 16 33)' TESTS='$(or $(TESTS),tests/test_many_ranks.py)'

test-slurm: .venv/installed
	slurm/test.sh

test-install:
	$(PYTHON) tests/install/check.py $(or $(FROM),wheel sdist git)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

include tests/c/kernels.mk
include tests/stacks.mk
include benchmarks/bench.mk
include tests/hosts/hosts.mk

clean:
	rm -rf .venv build dist
