"""The command that runs a suite's ranks: pinned, on this machine or on two test hosts, with the emulator preloaded."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import two_hosts

from speed import preparation
from speed.suites import Suite

# conda-forge's PETSc needs the OpenMP build of OpenBLAS. On several threads, the build in SciPy's wheel is faster.
THREADED_PYTHON = preparation.ROOT / ".venv" / "bin" / "python"


def run_together(commands: list[list[str]]) -> bool:
    """Whether all succeed. One that fails ends the others, which would wait for it."""
    jobs = [subprocess.Popen(command, stdin=subprocess.DEVNULL) for command in commands]
    with ThreadPoolExecutor(len(jobs)) as waiters:
        try:
            return all(status.result() == 0 for status in as_completed(waiters.submit(job.wait) for job in jobs))
        finally:
            for job in jobs:
                job.terminate()


def python_on_ranks(suite: Suite, on_hosts: bool) -> list[str]:
    """The launcher and the compiler are those of the MPICH beside that Python."""
    python = THREADED_PYTHON if suite.threads > 1 else Path(sys.executable)
    mpiexec = str(python.with_name("mpiexec"))
    if on_hosts:
        launcher = two_hosts.launcher(mpiexec)
    else:
        launcher = [mpiexec, "-n", str(suite.ranks), "-bind-to", f"core:{suite.threads}"]
    variables = suite.environment | dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), str(suite.threads))
    library = preparation.network_library(python.with_name("mpicc"), preparation.CACHE / python.parents[1].name)
    variables["LD_PRELOAD"] = str(library)
    # Under mpi4py's runner, an exception on one rank ends the job.
    return [*launcher, "env", *map("=".join, variables.items()), str(python), "-m", "mpi4py"]
