"""Whole jobs: counted from outside, without MPI, under a wrong launcher, and shut down."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from launching import ROOT, run_python

import bgs_mpi as bgs
from bgs_mpi.comm import launch

FACTOR = """
import numpy as np, bgs_mpi as bgs
result = bgs.qr(np.c_[np.ones(4), [0, 0, 2, 2]], 1, method="bcgsi+ls-mp", check=False)
print(f"{result.R.tolist()} {result.stats.syncs}")  # in one piece, as ranks share the output
"""
FACTORED = "[[2.0, 2.0], [0.0, 2.0]] 2\n"
NO_MPI = "import sys; sys.modules['mpi4py'] = None\n"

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
        "-c", NO_MPI + FACTOR + "print(bgs.comm.library_version(), bgs.gmres(np.eye(2), [1, 2]).converged)"
    )
    assert (job.stdout, job.stderr) == (FACTORED + "None True\n", "")


def test_a_mistyped_library_is_an_error():
    pytest.importorskip("mpi4py._mpiabi", reason="an mpi4py that was compiled here has no choice of library")
    job = run_python("-c", FACTOR, env={"MPI4PY_LIBMPI": "no-such-libmpi.so"})
    assert "LaunchError" in job.stderr
    assert "no-such-libmpi.so: cannot open shared object file" in job.stderr.splitlines()[-1]


@pytest.mark.parametrize("options", [[], ["-pmi-port"]])
def test_a_launcher_without_any_library_is_an_error(options):
    script = NO_MPI + "import bgs_mpi as bgs\ntry: bgs.local_rows(2)\nexcept bgs.LaunchError as error: print(error)"
    job = run_python("-c", script, ranks=2, options=options)
    assert job.stdout.count("no MPI library could be loaded") == 2


@pytest.fixture
def launched(monkeypatch):
    """Gives this process, whose MPI library sees one rank, the variables of a launcher."""

    def set_variables(variables):
        launch.mpi()  # the library must not take them for its own launcher's
        launch.world.cache_clear()
        for variable in variables.split():
            monkeypatch.setenv(*variable.split("="))

    yield set_variables
    launch.world.cache_clear()


@pytest.mark.parametrize(
    "variables",
    [
        "OMPI_COMM_WORLD_SIZE=2",
        "SLURM_STEP_NUM_TASKS=2",
        "PMI_SIZE=2 SLURM_STEP_NUM_TASKS=1",
        "PMI_ID=1",
        "PALS_RANKID=3",
        "PALS_LOCAL_SIZE=2 PALS_RANKID=0",
        "PMIX_RANK=1 SLURM_PROCID=0",
        "SLURM_PROCID=1 SLURM_STEP_NUM_TASKS=2 SLURM_PTY_PORT=4000",
    ],
)
def test_a_launcher_that_does_not_match_is_an_error(launched, variables):
    launched(variables)
    for comm in (None, launch.mpi().COMM_WORLD):
        with pytest.raises(bgs.LaunchError, match=variables.split()[0]):
            bgs.qr(np.eye(2), comm=comm)
    assert bgs.qr(np.eye(2), comm=launch.mpi().COMM_SELF).rank == 2


@pytest.mark.parametrize(
    "variables",
    [
        "SLURM_NTASKS=2 SLURM_PROCID=0",
        "SLURM_STEP_NUM_TASKS=2 BGS_MPI_ALLOW_SERIAL=1",
        "SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=0 SLURM_PTY_PORT=4000",
        "SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=1 PMI_SIZE=1 PMI_RANK=0",
        "PMI_SIZE=2 PMI_RANK=1 OMPI_COMM_WORLD_SIZE=1",
        "PMIX_RANK=0",
    ],
)
def test_serial_runs_that_are_meant_go_ahead(launched, variables):
    launched(variables)
    assert bgs.qr(np.eye(2)).rank == 2


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ("SLURM_STEP_TASKS_PER_NODE=8,1 SLURM_NODEID=0", 8),
        ("SLURM_STEP_TASKS_PER_NODE=8,1 SLURM_NODEID=1", 1),
        ("SLURM_STEP_TASKS_PER_NODE=2(x3),3 SLURM_NODEID=2", 2),
        ("SLURM_STEP_TASKS_PER_NODE=2(x3),3 SLURM_NODEID=3", 3),
        ("SLURM_STEP_TASKS_PER_NODE=8,1 SLURM_NODEID=0 MPI_LOCALNRANKS=3", 3),
        ("SLURM_STEP_TASKS_PER_NODE=1(x2) SLURM_NODEID=0 SLURM_STEP_NUM_TASKS=2 PMI_SIZE=12", 6),
        ("SLURM_STEP_TASKS_PER_NODE=8,1 SLURM_NODEID=2", 5),
        ("SLURM_STEP_TASKS_PER_NODE=", 5),
    ],
)
def test_the_ranks_on_a_node_follow_the_layout_of_a_step(launched, variables, ranks):
    launched(f"SLURM_STEP_NUM_TASKS=9 SLURM_STEP_NUM_NODES=2 {variables}")
    assert launch.ranks_on_node() == ranks


def test_the_command_runs_as_the_child_of_one_rank():
    script = """
import os, subprocess, sys
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 1:
    command = [sys.executable, "-m", "bgs_mpi", "info", "--json"]
    subprocess.run(command, env={**os.environ, "BGS_MPI_ALLOW_SERIAL": "1"}, check=True)
MPI.COMM_WORLD.Barrier()
"""
    job = run_python("-c", script, ranks=2, timeout=60)
    assert job.returncode == 0, job.stderr
    report = json.loads(job.stdout)
    assert (report["ranks"], report["mpi"]) == (1, launch.library_version())


def test_independent_copies_work_alone_unless_given_a_communicator():
    together = "from mpi4py import MPI; print(bgs.local_rows(4, MPI.COMM_WORLD), bgs.local_rows(4))"
    script = FACTOR + "import sys; assert 'mpi4py.MPI' not in sys.modules\n" + together
    job = run_python("-c", script, ranks=2, env={"BGS_MPI_ALLOW_SERIAL": "1"})
    assert (job.returncode, job.stdout.count(FACTORED.strip())) == (0, 2)
    assert [job.stdout.count(f"slice({ends}, None)") for ends in ("0, 2", "2, 4", "0, 4")] == [1, 1, 2]


@pytest.mark.parametrize("ending", ["", "from mpi4py import MPI; MPI.Finalize()"])
def test_handles_are_freed_before_finalization(ending):
    """MPICH reports a datatype that is still alive then."""
    job = run_python("-c", FACTOR + "bgs.qr(np.eye(2), method='bcgs')\n" + ending, ranks=2)
    assert (job.returncode, job.stderr) == (0, "")


def test_importing_does_not_start_mpi():
    assert run_python("-c", "import sys, bgs_mpi; print('mpi4py.MPI' in sys.modules)").stdout == "False\n"


@pytest.mark.parametrize("independent", [True, False])
def test_copies_of_the_command_never_mix_their_files(tmp_path, independent):
    for rank in range(2):
        np.save(tmp_path / f"X{rank}.npy", np.full((4, 1), rank + 1.0))
    script = (
        "import os, sys; from bgs_mpi.cli import main; rank = os.environ['PMI_RANK']\n"
        "sys.exit(main(['qr', f'X{rank}.npy', '--r', f'R{rank}.npy']))"
    )
    job = run_python("-c", script, ranks=2, cwd=tmp_path, env={"BGS_MPI_ALLOW_SERIAL": str(int(independent))})
    saved = [np.load(path).item() for path in sorted(tmp_path.glob("R*.npy"))]
    assert (job.returncode, saved) == ((0, [2, 4]) if independent else (2, []))
    assert job.stderr.count("different arguments") == (not independent)


def test_a_mistake_in_one_ranks_arguments_leaves_none_waiting():
    script = "import os, bgs_mpi.cli as cli; exit(cli.main(['info', '--bad'][: 1 + int(os.environ['PMI_RANK'])]))"
    job = run_python("-c", script, ranks=2, timeout=60)
    assert job.returncode == 2 and "`info --bad` on rank 1" in job.stderr
