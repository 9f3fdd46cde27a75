# Other people's software stacks, each in an environment of its own under build/.
.PHONY: test-minimum test-newest test-petsc test-conda
MAMBA ?= $(firstword $(foreach tool,micromamba mamba conda,$(shell command -v $(tool))))
need-mamba = @test -n '$(MAMBA)' || { echo 'First install micromamba, mamba or conda.'; exit 1; }
TEST_TOOLS := hypothesis pymor pytest pytest-mpi pytest-timeout threadpoolctl tqdm

# The kernels serve every Python and MPI, so an environment gets this checkout and those that .venv has built.
build/kernels-site: $(VENV)/installed
	rm -rf $@ && mkdir -p $@
	cp -r $(VENV)/lib/python*/site-packages/bgs_mpi* $@
use-checkout = printf '%s\n' $(CURDIR) $(CURDIR)/build/kernels-site \
	>$$($1/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/bgs_mpi.pth

# Nothing is pinned to a version, so that CI meets each new release.
SCALARS ?= real
CONDA_PACKAGES := 'petsc=*=$(SCALARS)*' 'libblas=*=*openblas' c-compiler fenics-dolfinx matplotlib-base mpich petsc4py \
	pip scipy slepc4py
CONDA := build/conda$(if $(filter complex,$(SCALARS)),-complex)
$(CONDA)/created:
	$(need-mamba)
	rm -rf $(CONDA)
	$(MAMBA) create --yes --quiet --prefix $(CURDIR)/$(CONDA) --override-channels --channel conda-forge $(CONDA_PACKAGES)
	$(CONDA)/bin/pip install --quiet $(TEST_TOOLS) scikit-fem
	touch $@

$(CONDA)/installed: $(CONDA)/created build/kernels-site
	$(call use-checkout,$(CONDA))
	touch $@

# $(call test-stack,environment,launcher,variables,ranks): the tests marked mpi. test-programs runs the others.
STACK_PYTEST := bin/pytest -q -p no:cacheprovider --color=no --tb=short
test-stack = $(foreach ranks,$4,$3 $(call on-ranks,$2,$(ranks),$1/$(STACK_PYTEST) $(or $(TESTS),tests/petsc)) &&) true
test-programs = $3 MPIEXEC='$2' $1/$(STACK_PYTEST) -m 'not mpi' tests/petsc tests/test_docstrings.py tests/test_pymor.py

IN_CONDA := PATH=$(CURDIR)/$(CONDA)/bin:$$PATH OMP_NUM_THREADS=1
test-conda: $(CONDA)/installed
	$(call test-stack,$(CONDA),mpiexec,$(IN_CONDA),$(or $(RANKS),1 2))
	$(call test-programs,$(CONDA),mpiexec,$(IN_CONDA))

# Debian's DOLFINx is compiled against its NumPy 1 and mpi4py, so those stay.
DEBIAN := build/petsc-venv
DEBIAN_RUN := $(OPEN_MPI_RUN) --oversubscribe --bind-to none
in-debian = PETSC_DIR=$(firstword $(wildcard /usr/lib/petscdir/*/*-$1)) MPICC=mpicc.openmpi OPENBLAS_NUM_THREADS=1 \
	PATH=$(CURDIR)/$(DEBIAN)/bin:$$PATH
$(DEBIAN)/created:
	@test -d /usr/lib/petscdir || { echo 'First: apt-get install python3-venv python3-dolfinx python3-petsc4py-complex'; exit 1; }
	/usr/bin/python3 -m venv --system-site-packages $(DEBIAN)
	$(DEBIAN)/bin/pip install --quiet $(TEST_TOOLS) 'numpy<2'
	touch $@

test-petsc: $(DEBIAN)/created build/kernels-site
	$(call use-checkout,$(DEBIAN))
	$(call test-stack,$(DEBIAN),$(DEBIAN_RUN),$(call in-debian,real),$(or $(RANKS),1 2))
	$(call test-stack,$(DEBIAN),$(DEBIAN_RUN),$(call in-debian,complex),$(or $(RANKS),3))
	$(call test-programs,$(DEBIAN),$(DEBIAN_RUN),$(call in-debian,real))

# The newest Python for which every package has a wheel. It comes from conda-forge, unless NEWEST_PYTHON names one.
NEWEST := build/newest-venv
$(NEWEST)/bin/pip:
	$(if $(NEWEST_PYTHON),,$(need-mamba))
	python=$(or $(NEWEST_PYTHON),$$($(PYTHON) tests/install/newest_python.py $(MAMBA) build/newest-python)) && $$python -m venv $(NEWEST)

test-newest: $(NEWEST)/bin/pip
	$(MAKE) test-plain test-mpi RANKS='$(or $(RANKS),$(NEWEST_RANKS),3)' VENV=$(NEWEST) PINS='--upgrade --upgrade-strategy eager' \
		MPIEXEC=$(CURDIR)/$(NEWEST)/bin/mpiexec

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
