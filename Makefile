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

.PHONY: demo test test-plain test-mpi test-openmpi test-many-ranks test-minimum test-slurm test-install
.PHONY: test-petsc test-sanitizers test-neon lint bench bench-publish clean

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

# Rank 0 reports. Any other rank speaks only to fail, on standard error.
MARKS := mpi
test-on-%: $(READY)
	BGS_MPI_TEST_RANKS=$* $(MPIEXEC) -n 1 $(PYTEST) --with-mpi -m '$(MARKS)' \
		$(if $(filter 1,$*),,: -n $$(($* - 1)) sh -c 'exec "$$@" >/dev/null' sh $(PYTEST) --with-mpi -m '$(MARKS)')

test-openmpi: $(READY)
	MPI4PY_LIBMPI=libmpi.so.40 $(MAKE) test-mpi RANKS='$(or $(RANKS),2 3)' MARKS='mpi and not ranks' \
		MPIEXEC='$(OPEN_MPI_RUN) --oversubscribe --bind-to none'

# Trees that are not full, more ranks than rows, and the reductions that MPI keeps for larger jobs.
test-many-ranks: $(READY)
	$(MAKE) test-mpi RANKS='$(or $(RANKS),7 16 33)' TESTS='$(or $(TESTS),tests/test_many_ranks.py)'

# Each package at exactly the version that pyproject.toml gives as its least. mpi4py 3 has to be compiled.
OLDEST_PYTHON ?= python3.10
OLDEST := build/minimum-venv
$(OLDEST)/pins.txt: pyproject.toml
	$(OLDEST_PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/pip install --quiet mpich wheel
	sed '1,/^\[project\]/d' $< | grep -oE '"[a-zA-Z0-9_-]+>=[0-9.]+' | sed 's/"//; s/>=/==/' | sort -u >$@.new
	MPICC=$(CURDIR)/$(OLDEST)/bin/mpicc CFLAGS=-O0 \
		$(OLDEST)/bin/pip install --quiet --no-build-isolation --no-cache-dir --constraint $@.new mpi4py
	mv $@.new $@

test-minimum: $(OLDEST)/pins.txt
	$(MAKE) test-plain test-mpi RANKS='$(or $(RANKS),3)' VENV=$(OLDEST) PINS='--constraint $<' \
		MPIEXEC=$(CURDIR)/$(OLDEST)/bin/mpiexec

# Debian's DOLFINx is compiled against Debian's NumPy and mpi4py, so these tests run in the system's Python, on a copy of
# the package with the kernels that are already built.
PETSC_PYTEST := $(CURDIR)/build/petsc-venv/bin/pytest -q -p no:cacheprovider --with-mpi $(TESTS)
PETSC_RUN := $(OPEN_MPI_RUN) --oversubscribe --bind-to none
petsc = PETSC_DIR=$(firstword $(wildcard /usr/lib/petscdir/*/*-$1)) PYTHONPATH=$(CURDIR)/build/petsc-site OPENBLAS_NUM_THREADS=1
plugin-tests = $(call petsc,$1) BGS_MPI_TEST_RANKS=$2 $(PETSC_RUN) -n 1 $(PETSC_PYTEST) tests/petsc/test_plugin.py \
	: -n $$(($2 - 1)) sh -c 'exec "$$@" >/dev/null' sh $(PETSC_PYTEST) tests/petsc/test_plugin.py

build/petsc-venv/installed:
	@test -d /usr/lib/petscdir || { echo 'First: apt-get install python3-venv python3-dolfinx python3-petsc4py-complex'; exit 1; }
	/usr/bin/python3 -m venv --system-site-packages build/petsc-venv
	build/petsc-venv/bin/pip install --quiet hypothesis pytest pytest-mpi pytest-timeout threadpoolctl
	touch $@

test-petsc: .venv/installed build/petsc-venv/installed
	rm -rf build/petsc-site && mkdir build/petsc-site
	cp -r bgs_mpi .venv/lib/python*/site-packages/bgs_mpi build/petsc-site
	$(call plugin-tests,real,3)
	$(call plugin-tests,complex,2)
	$(call petsc,real) MPIEXEC='$(PETSC_RUN)' $(PETSC_PYTEST) tests/petsc/test_dolfinx.py

test-slurm: .venv/installed
	slurm/test.sh

test-install:
	$(PYTHON) tests/install/check.py $(or $(FROM),wheel sdist git)

SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all
test-sanitizers: $(READY)
	cmake -S . -B build/sanitized -DCMAKE_C_FLAGS='-O1 -g $(SANITIZE)'
	cmake --build build/sanitized --parallel 2
	BGS_MPI_TEST_KERNELS=build/sanitized ASAN_OPTIONS=detect_leaks=0 LD_PRELOAD=$$($(CC) -print-file-name=libasan.so) \
		$(BIN)/pytest -q --capture=sys tests/test_kernels.py tests/test_sparse_kernels.py

NEON_SOURCES := $(filter-out $(addprefix $(C)/,bridge.c krylov.c team.c sparse_%),$(wildcard $(C)/*.c))
test-neon:
	mkdir -p build/neon
	for single in 0 1; do \
		aarch64-linux-gnu-gcc -static -O3 -ffp-contract=off -Wall -Wextra -DISA_NEON -DSINGLE=$$single -I$(C) \
			tests/c/check_kernels.c $(NEON_SOURCES) -lm -o build/neon/check && qemu-aarch64 build/neon/check || exit 1; \
	done

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

include tests/stacks/stacks.mk
include benchmarks/bench.mk
-include tests/hosts/hosts.mk

clean:
	rm -rf .venv build dist
