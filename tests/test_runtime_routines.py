"""The C routines that compute nothing, against what NumPy and the operating system report."""

import itertools
import os
import platform
import sys
from pathlib import Path

import numpy as np
import pytest
from checks import DTYPES
from launching import run_python

from bgs_mpi.kernels import address
from bgs_mpi.kernels.libraries import FASTEST_FIRST, load, runnable_instruction_sets
from bgs_mpi.kernels.native import NativeKernels

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


def test_an_address_is_numpy_s():
    view = np.zeros((5, 4))[::-1, 1:]
    assert address(view) == view.ctypes.data


@on_linux
@pytest.mark.skipif("BGS_MPI_TEST_KERNELS" in os.environ, reason="these kernels may be emulated")
def test_the_instruction_sets_are_those_of_the_processor():
    flags = {*Path("/proc/cpuinfo").read_text().split(), platform.machine()}
    needs = {
        "avx512": {"avx2", "fma", "avx512f", "avx512dq", "avx512vl"},
        "avx2": {"avx2", "fma"},
        "neon": {"aarch64"},
        "portable": set(),
    }
    assert {isa: bool(load("common").can_run(isa.encode())) for isa in FASTEST_FIRST} == {
        isa: needed <= flags for isa, needed in needs.items()
    }


@pytest.mark.parametrize("isa", runnable_instruction_sets())
@pytest.mark.parametrize("dtype", DTYPES)
def test_the_reserved_work_is_enough_for_any_sweep(isa, dtype, monkeypatch):
    kernels = NativeKernels(np.dtype(dtype), isa)
    for rows, k, s, extended in itertools.product((3, 2100), (0, 21), (1, 6), (False, True)):
        store, n = kernels.store(), k + s
        store.attach(np.ones((rows, n), dtype, order="F"), np.zeros((0, 0), dtype))
        store.reserve(n, s)
        monkeypatch.setattr(store, "_grow", lambda **needed: pytest.fail(f"more bytes were needed: {needed}"))
        store.queue(range(k, n), range(k), np.eye(n, s, -k, dtype), False, 0, 0)
        store.sweep(range(n), range(k, n), s * extended, np.empty(4 * n * s))


HELPERS_ON_ANOTHER_CORE = """
import os, time
import numpy as np
from bgs_mpi.kernels import libraries, native_kernels

first, second = sorted(os.sched_getaffinity(0))[:2]
os.sched_setaffinity(0, [first])
libraries.run_helpers_on([second])
libraries.count_threads_with(lambda: 2)
before, X = set(os.listdir("/proc/self/task")), np.ones((2**18, 8), order="F")
native_kernels(X.dtype).take(X, X)
(helper,) = map(int, set(os.listdir("/proc/self/task")) - before)
for _ in range(3000):  # the work may have ended before the helper got to run
    if os.sched_getaffinity(helper) == {first}:
        time.sleep(0.01)
print(os.sched_getaffinity(helper) == {second})
"""


@on_linux
def test_helper_threads_run_on_the_allowed_cores():
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("it needs two cores")
    assert run_python("-c", HELPERS_ON_ANOTHER_CORE).stdout.strip() == "True"
