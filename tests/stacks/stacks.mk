# Other people's software stacks, each in an environment of its own under build/.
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
