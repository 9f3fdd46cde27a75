"""The speed benchmark's network emulator, by its counts, under both MPI libraries."""

import shutil
import subprocess
import sys
from pathlib import Path

import mpi4py
import pytest
from launching import ROOT

sys.path.append(str(ROOT / "benchmarks"))

from speed.preparation import network_library

BIN = Path(sys.executable).parent
OPEN_MPI = ["mpiexec.openmpi", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none"]


@pytest.mark.parametrize(
    ("vendor", "mpicc", "launcher", "variables"),
    [
        ("MPICH", BIN / "mpicc", [BIN / "mpiexec"], []),
        ("Open MPI", "mpicc.openmpi", OPEN_MPI, ["MPI4PY_LIBMPI=libmpi.so.40"]),
    ],
    ids=["mpich", "openmpi"],
)
def test_every_entry_point_is_counted_and_delayed(tmp_path, vendor, mpicc, launcher, variables):
    if vendor == "Open MPI":
        if not shutil.which(mpicc) or not list(Path("/usr/lib").glob("*/openmpi/include/mpi.h")):
            pytest.skip("libopenmpi-dev is not installed")
        if not list(Path(mpi4py.__file__).parent.glob("MPI.openmpi.*")):
            pytest.skip("this mpi4py was compiled for one MPI library")
    preload = f"LD_PRELOAD={network_library(Path(mpicc), tmp_path)}"
    command = [*launcher, "-n", "2", "env", preload, *variables, sys.executable, "-m", "mpi4py"]
    job = subprocess.run(
        [*command, ROOT / "tests" / "emulated_traffic.py"],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert job.returncode == 0, job.stderr
    assert job.stdout.count(vendor) == 2
