# Debian's petsc4py and slepc4py belong to the system's Python, NumPy 1 and Open MPI, so all contenders run there.
# Release 0.1.0 is one of them, and needs mpi4py 4.
BENCH_BIN := build/bench-venv/bin
# The large shapes are also raced against this revision. Leave it empty outside a git clone.
AGAINST ?= 621d304
BENCH = PETSC_DIR=$(or $(PETSC_DIR),$(wildcard /usr/lib/petscdir/*/*-real)) \
	SLEPC_DIR=$(or $(SLEPC_DIR),$(wildcard /usr/lib/slepcdir/*/*-real)) OPEN_MPI_RUN='$(OPEN_MPI_RUN)' \
	$(BENCH_BIN)/python benchmarks/speed

build/bench-venv/installed: $(BUILD_INPUTS)
	@test -d /usr/lib/slepcdir || { echo 'First: apt-get install python3-venv python3-slepc4py libopenblas0 libopenmpi-dev'; exit 1; }
	/usr/bin/python3 -m venv --system-site-packages build/bench-venv
	$(BENCH_BIN)/pip install --quiet --editable . 'mpi4py>=4' 'numpy==1.26.*' 'scipy>=1.13' meshpy pymor scikit-fem
	touch $@

bench: build/bench-venv/installed
	$(BENCH) $(SUITES) $(AGAINST:%=--against %) $(OPTIONS)

bench-publish: build/bench-venv/installed
	$(BENCH) --publish
