# Several nodes on one machine. Both need the right to make Linux namespaces; docs/clusters.md lists their packages.
.PHONY: test-hosts test-nfs

test-hosts: $(READY)
	tests/hosts/hosts.sh 4 $(BIN)/pytest -q -p no:cacheprovider tests/hosts/check_hosts.py $(TESTS)

# The NFS kernel cannot write to this folder, and each of its ranks would compile the package anew.
test-nfs: $(VENV)/installed
	$(BIN)/python -m compileall -q bgs_mpi
	timeout --verbose 900 tests/hosts/nfs-launch.sh $(BIN)/python tests/hosts/nfs_job.py $(TRIALS) \
		$(if $(MAY_SKIP),|| { test $$? = 77 && echo 'Skipped: test-nfs. User-mode Linux does not run here.'; })
