# The kernels in other builds. Each build replaces some libraries in a copy of those that .venv has.
.PHONY: test-avx512 test-sanitizers test-neon
KERNEL_TESTS := tests/test_kernels.py tests/test_kernel_twins.py tests/test_sparse_kernels.py tests/test_sweeps.py
SOLVER_TESTS := tests/test_arnoldi.py tests/test_gmres.py tests/test_gmres_features.py tests/test_krylov_twins.py

# $(call build-kernels,folder,options of CMake,targets)
define build-kernels
	cmake --log-level=WARNING -S . -B build/$1 -DCMAKE_COMPILE_WARNING_AS_ERROR=ON -DCMAKE_RULE_MESSAGES=OFF $2
	cmake --build build/$1 --target $3
	mkdir -p build/$1/lib && cp $(VENV)/lib/python*/site-packages/bgs_mpi/kernels/lib/*.so build/$1/lib
	cp build/$1/*.so build/$1/lib
endef
test-kernels = BGS_MPI_TEST_KERNELS=build/$1/lib $(BIN)/pytest -q -p no:cacheprovider --with-mpi --capture=sys $(or $(TESTS),$2)
# Leaves out the cases of kernels that the build has not replaced.
ONLY_REBUILT := not portable and not numpy and not qd
libraries-of = $1_double $1_single $1_sparse

test-avx512: $(READY)
ifneq ($(shell grep -sm1 avx512dq /proc/cpuinfo),)
	@echo 'This processor has AVX-512, so make test runs those kernels without emulation.'
else
	$(call build-kernels,emulated,-DEMULATE_AVX512=ON -DCMAKE_C_FLAGS=-O1,common $(call libraries-of,avx512))
	$(call test-kernels,emulated,$(KERNEL_TESTS) tests/test_qr.py tests/test_auto.py tests/test_arnoldi.py \
		-k '$(ONLY_REBUILT) and not avx2')
endif

# On the instruction set that this processor prefers. ThreadSanitizer cannot be combined with the others, nor
# with the hooks that MPICH's UCX puts on memory.
ISA = $(shell $(BIN)/python -c 'from bgs_mpi.kernels import instruction_set; print(instruction_set())')
ADDRESS := -fsanitize=address,undefined -fno-sanitize-recover=all
test-sanitizers: $(READY)
	$(call build-kernels,address,-DCMAKE_C_FLAGS='-O1 -g $(ADDRESS)',bridge common $(call libraries-of,$(ISA)))
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		$(call test-kernels,address,$(KERNEL_TESTS) $(SOLVER_TESTS) tests/test_threads.py -k '$(ONLY_REBUILT)')
	$(call build-kernels,thread,-DCMAKE_C_FLAGS='-O1 -g -fsanitize=thread',common $(call libraries-of,$(ISA)))
	UCX_MEM_EVENTS=no TSAN_OPTIONS='halt_on_error=1 ignore_noninstrumented_modules=1' \
		LD_PRELOAD=$$($(CC) -print-file-name=libtsan.so) \
		$(call test-kernels,thread,tests/test_threads.py -m 'not mpi' -k 'not fork')

NEON_SOURCES := $(filter-out $(addprefix $(C)/,bridge.c krylov.c team.c sparse_%),$(wildcard $(C)/*.c))
test-neon:
	mkdir -p build/neon
	for single in 0 1; do \
		aarch64-linux-gnu-gcc -static -O3 -ffp-contract=off -Wall -Wextra -Werror -DISA_NEON -DSINGLE=$$single -I$(C) \
			tests/c/check_kernels.c $(NEON_SOURCES) -lm -o build/neon/check && qemu-aarch64 build/neon/check || exit 1; \
	done
