"""What other code in the process may do around us: exit handlers, and an OpenMP runtime that binds threads."""

import ctypes.util
import os

import numpy as np
import pytest
from launching import run_python

AT_EXIT = """
import atexit, numpy as np, scipy.sparse as sp, bgs_mpi as bgs

rows = None

def start():
    global rows, basis
    rows = bgs.local_rows(40)
    basis = bgs.Basis(len(X[rows]), product=sp.csr_array(B[rows]))
    basis.push(X[rows])
    bgs.qr(X[rows], method="bcgsi+ls-mp")

@atexit.register
def finish():
    if rows is None:
        start()
    basis.flush()
    basis.save("basis.checkpoint")
    bgs.write("Q.npy", bgs.qr(X[rows], method="bcgsi+ls-mp").Q)
    bgs.write("R.npy", bgs.Basis.load("basis.checkpoint", product=B[rows]).R[: 3 * (rows.start == 0)])

X, B = np.vander(np.linspace(0, 1, 40), 3), 4 * np.eye(40) + np.eye(40, k=1) + np.eye(40, k=-1)
"""


@pytest.mark.parametrize("body", ["start()", ""], ids=["after other calls", "as the first call"])
def test_calls_in_an_exit_handler(tmp_path, body):
    job = run_python("-c", AT_EXIT + body, ranks=2, cwd=tmp_path)
    assert (job.returncode, job.stderr) == (0, "")
    X, B = np.vander(np.linspace(0, 1, 40), 3), 4 * np.eye(40) + np.eye(40, k=1) + np.eye(40, k=-1)
    Q, R = np.load(tmp_path / "Q.npy"), np.load(tmp_path / "R.npy")
    np.testing.assert_allclose(Q @ (Q.T @ X), X, atol=1e-14)
    np.testing.assert_allclose(R.T @ R, X.T @ B @ X, rtol=1e-13)


BOUND = """
import ctypes, os, pathlib, numpy as np, bgs_mpi as bgs
from threadpoolctl import threadpool_info, threadpool_limits

qr = bgs.qr
ctypes.CDLL("libgomp.so.1")
seen = []

def product(X):
    seen.extend(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")
    return X

with threadpool_limits(2):
    qr(np.random.rand(100_000, 16), product=product)
helpers = [task for task in pathlib.Path("/proc/self/task").iterdir() if (task / "comm").read_text() == "bgs-mpi\\n"]
print(len(os.sched_getaffinity(0)), min(seen), *(len(os.sched_getaffinity(int(task.name))) for task in helpers))
"""


@pytest.mark.skipif(not ctypes.util.find_library("gomp"), reason="needs GNU OpenMP")
@pytest.mark.parametrize("binding", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads"}])
def test_a_bound_main_thread_leaves_the_rank_its_cores(binding):
    if (cores := len(os.sched_getaffinity(0))) < 2:
        pytest.skip("needs two cores")
    job = run_python("-c", BOUND, env=binding)
    assert job.stdout.split() == ["1", "2", str(cores)], job.stderr
