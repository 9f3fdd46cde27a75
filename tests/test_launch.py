"""Whole jobs: counted from outside, without MPI, under a wrong launcher, and shut down."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from launching import ROOT, run_python

FACTOR = """
import numpy as np, bgs_mpi as bgs
result = bgs.qr(np.c_[np.ones(4), [0, 0, 2, 2]], 1, method="bcgsi+ls-mp", check=False)
print(result.R.tolist(), result.stats.syncs)
"""
FACTORED = "[[2.0, 2.0], [0.0, 2.0]] 2\n"
NO_MPI = {"MPI4PY_LIBMPI": "no-such-libmpi.so"}

COUNT = """
import ctypes, json, os, numpy as np, bgs_mpi as bgs
library = ctypes.CDLL(os.environ["LD_PRELOAD"])
counters = [ctypes.c_int.in_dll(library, name) for name in ("allreduces", "other_collectives")]
X = bgs.gallery.geometric(200, 28, 1e5)
singular = np.c_[X, X[:, :2]]
def stream():
    basis = bgs.Basis(len(X))
    for block in np.hsplit(singular, 6):
        basis.push(block)
    basis.flush()
    return basis
calls = {
    "bcgsi+ls": lambda: bgs.qr(X, 4, method="bcgsi+ls", check=False),
    "bcgsi+ls-mp": lambda: bgs.qr(X, 4, method="bcgsi+ls-mp", check=False),
    "auto": lambda: bgs.qr(1e200 * singular, 4),
    "basis": stream,
    "lstsq": lambda: bgs.lstsq(singular, X[:, 0]),
    "gmres": lambda: bgs.gmres(np.diag(np.arange(1.0, 201))[bgs.local_rows(200)], X[:, 0], step=4),
}
counts = {}
for name, call in calls.items():
    before = [counter.value for counter in counters]
    syncs = call().stats.syncs
    counts[name] = [syncs, *(counter.value - start for counter, start in zip(counters, before))]
if bgs.local_rows(2).start == 0:
    print(json.dumps(counts))
"""


def test_the_profiling_interface_confirms_the_counter(tmp_path):
    compiler, counter = os.environ.get("MPICC", Path(sys.executable).with_name("mpicc")), tmp_path / "counter.so"
    subprocess.run([compiler, "-shared", "-fPIC", "-o", counter, ROOT / "tests/c/count_collectives.c"], check=True)
    job = run_python("-c", COUNT, ranks=2, env={"LD_PRELOAD": str(counter)})
    assert job.returncode == 0, job.stderr
    counts = json.loads(job.stdout)
    assert counts["bcgsi+ls"] == counts["bcgsi+ls-mp"] == [7, 7, 0]
    for syncs, allreduces, others in counts.values():
        assert syncs == allreduces + others


def test_without_mpi_it_runs_as_one_process():
    job = run_python(
        "-c", FACTOR + "print(bgs.comm.library_version(), bgs.gmres(np.eye(2), [1, 2]).converged)", env=NO_MPI
    )
    assert (job.stdout, job.stderr) == (FACTORED + "None True\n", "")


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_launcher_that_does_not_match_is_an_error(variable):
    job = run_python("-c", FACTOR, env={variable: "2"})
    assert "LaunchError" in job.stderr
    assert f"{variable}=2" in job.stderr


def test_a_launcher_without_any_library_is_an_error():
    job = run_python("-c", FACTOR, ranks=2, env=NO_MPI)
    assert job.returncode != 0
    assert "no MPI library could be loaded" in job.stderr


@pytest.mark.parametrize("env", [{"SLURM_NTASKS": "2"}, {"SLURM_STEP_NUM_TASKS": "2", "BGS_MPI_ALLOW_SERIAL": "1"}])
def test_serial_runs_that_are_meant_go_ahead(env):
    assert run_python("-c", FACTOR, env=env).stdout == FACTORED


@pytest.mark.parametrize("ending", ["", "from mpi4py import MPI; MPI.Finalize()"])
def test_handles_are_freed_before_finalization(ending):
    """MPICH reports a datatype that is still alive then."""
    job = run_python("-c", FACTOR + "bgs.qr(np.eye(2), method='bcgs')\n" + ending, ranks=2)
    assert (job.returncode, job.stderr) == (0, "")


def test_importing_does_not_start_mpi():
    assert run_python("-c", "import sys, bgs_mpi; print('mpi4py.MPI' in sys.modules)").stdout == "False\n"
