# The speed benchmark runs all contenders in conda-forge's current stack, on its one OpenBLAS and its MPICH.
# The large shapes are also raced against this revision. Leave it empty outside a git clone.
AGAINST ?= 0fd827c
SPEED = $(CONDA)/bin/python benchmarks/speed
SCALING = $(CONDA)/bin/python benchmarks/scaling

.PHONY: bench bench-scaling bench-publish

$(CONDA)/bench-installed: $(CONDA)/created
	$(CONDA)/bin/pip install --quiet meshpy
	touch $@

bench: $(CONDA)/installed $(CONDA)/bench-installed
	$(SPEED) $(SUITES) $(AGAINST:%=--against %) $(OPTIONS)

bench-scaling: $(CONDA)/installed
	MPIEXEC=$(CURDIR)/$(CONDA)/bin/mpiexec $(SCALING) local --hosts $(OPTIONS)

bench-publish: $(CONDA)/installed
	$(if $(wildcard results/speed.json results/hosts),,$(error There are no results. First make bench or bench-scaling))
	$(if $(wildcard results/speed.json),$(SPEED) --publish)
	$(if $(wildcard results/hosts),$(SCALING) report results/hosts --publish >/dev/null)
