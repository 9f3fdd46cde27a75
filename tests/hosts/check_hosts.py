"""Whole jobs across the four hosts of hosts.sh, with each MPI library. `make test-hosts` runs these tests there."""

import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from bgs_mpi.kernels.libraries import runnable_instruction_sets

HERE = Path(__file__).resolve().parent
SHARED = os.environ["BGS_MPI_HOSTS_SHARED"]
LAUNCHERS = {
    "MPICH": str(Path(sys.executable).with_name("mpiexec")),
    "Open MPI": shlex.split(os.environ.get("OPEN_MPI_RUN", "mpiexec.openmpi"))[0],
}
each_library = pytest.mark.parametrize("library", LAUNCHERS)


@pytest.fixture(autouse=True)
def folder(monkeypatch):
    """A shared folder to work in, since pytest's own is on host1's local disk."""
    with tempfile.TemporaryDirectory(dir=SHARED) as name:
        monkeypatch.chdir(name)
        yield Path(name)


def run(library, ranks, *arguments, settings=()):
    """Run Python across the hosts. A job that hangs fails the test."""
    options = [word for setting in ("OPENBLAS_NUM_THREADS=1", *settings) for word in ("--env", setting)]
    launcher = [HERE / "launch.sh", "--mpiexec", LAUNCHERS[library], "--ranks", ranks, *options]
    command = [*launcher, sys.executable, *map(str, arguments)]
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=240, check=False)


def contents(folder, pattern="[!.]*"):
    return {path.name: path.read_bytes() for path in folder.glob(pattern)}


def processes_in(folder):
    """This test's own process aside. These hosts have a /proc of their own."""
    others = (path for path in Path("/proc").glob("[0-9]*") if int(path.name) != os.getpid())
    return [path.name for path in others if folder_of(path) == str(folder)]


def folder_of(process):
    try:
        return os.readlink(process / "cwd")
    except (FileNotFoundError, ProcessLookupError):  # it has ended
        return None


def assert_no_process_is_left(folder):
    deadline = time.monotonic() + 60
    while processes_in(folder):
        assert time.monotonic() < deadline, "the job has left processes behind"
        time.sleep(0.1)


@each_library
@pytest.mark.parametrize("ranks", ["1,1", "2,1,1,1"])
def test_every_public_call_on_hosts_with_different_instruction_sets(library, ranks):
    job = run(library, ranks, HERE / "public_calls.py", settings=["host2:BGS_MPI_ISA=portable"])
    assert job.returncode == 0, job.stdout + job.stderr
    report = json.loads(job.stdout.splitlines()[-1])
    hosts = [f"host{number}" for number, count in enumerate(ranks.split(","), 1) for _ in range(int(count))]
    assert report["mpi"] == library
    assert [rank["host"] for rank in report["ranks"]] == hosts
    best = runnable_instruction_sets()[0]
    assert [rank["isa"] for rank in report["ranks"]] == ["portable" if host == "host2" else best for host in hosts]
    # The rows of the large file that other hosts held have crossed the network.
    assert report["ranks"][0]["received"] > 2**25 * sum(host != "host1" for host in hosts)


@each_library
@pytest.mark.skipif("avx2" not in runnable_instruction_sets(), reason="no AVX2")
def test_a_host_with_an_older_blas_is_refused_until_all_use_that_blas(library):
    np.save("X.npy", X := np.random.default_rng(0).random((300, 8)))
    command = ("-m", "bgs_mpi", "qr", "X.npy", "--q", "Q.npy", "--r", "R.npy")
    job = run(library, "1,1", *command, settings=["host2:OPENBLAS_CORETYPE=Nehalem"])
    assert job.returncode == 2 and job.stderr.count("set OPENBLAS_CORETYPE") == 1 and os.listdir() == ["X.npy"]
    assert run(library, "1,1", *command, settings=["OPENBLAS_CORETYPE=Nehalem"]).returncode == 0
    assert np.allclose(np.load("Q.npy") @ np.load("R.npy"), X, rtol=0, atol=1e-14)


@each_library
@pytest.mark.parametrize(("stage", "rank"), [("factorization", 2), ("save", 2), ("save", 0), ("write", 1)])
def test_a_killed_rank_ends_the_job_and_earlier_results_stay_whole(library, stage, rank, folder):
    """Ranks 0 and 1 write to the file, and rank 2 sends its rows."""
    np.save("X.npy", np.random.default_rng(0).random((3000, 16)))
    for name in ("Q.npy", "R.npy", "state"):
        Path(name).write_text(f"an earlier {name}")
    earlier = contents(folder)
    job = run(library, "2,1", HERE / "killed_job.py", stage, rank)
    assert job.returncode != 0 and Path(".killed").exists() and "went on" not in job.stdout, job.stdout + job.stderr
    assert_no_process_is_left(folder)
    assert contents(folder) == earlier
    if stage == "save":
        (partial,) = contents(folder, ".state.*").values()
        assert len(partial) > 2**15


FULL_DISK = """
import os, numpy as np, bgs_mpi as bgs
bgs.write("X.npy", np.ones((5, 2)))
for name in ("X.npy", "X.csv"):
    try:
        bgs.write(name, np.random.random((500_000, 2)))
    except bgs.InputError as error:
        os.write(1, f"{error}\\n".encode())
bgs.write("later.npy", bgs.read("X.npy"))
"""


@each_library
def test_a_disk_that_fills_up_is_the_same_error_on_every_rank(library):
    subprocess.run(["mount", "--options-source=disable", "-o", "remount,size=6m", "tmpfs", SHARED], check=True)
    try:
        job = run(library, "1,1,1", "-c", FULL_DISK)
    finally:
        subprocess.run(["mount", "--options-source=disable", "-o", "remount,size=50%", "tmpfs", SHARED], check=True)
    assert job.returncode == 0, job.stderr
    assert [job.stdout.count(f"cannot write X.{suffix}: No space left") for suffix in ("npy", "csv")] == [3, 3]
    assert sorted(os.listdir()) == ["X.npy", "later.npy"] and np.array_equal(np.load("later.npy"), np.ones((15, 2)))


def test_the_launcher_of_one_library_with_the_other_library():
    job = run("MPICH", "1,1", "-m", "bgs_mpi", "info", settings=["MPI4PY_LIBMPI=libmpi.so.40"])
    assert job.returncode == 2 and "the launcher does not match" in job.stderr


LOCAL_COPIES = """
import os, socket, numpy as np, bgs_mpi as bgs
os.chdir(os.environ["TMPDIR"])
np.save("same.npy", np.ones((4, 2)))
np.save("own.npy", np.full((4, 2), socket.gethostname() == "host1"))
assert bgs.read("same.npy").tolist() == [[1, 1], [1, 1]]
try:
    bgs.read("own.npy")
except bgs.InputError as error:
    os.write(1, f"{error}\\n".encode())
"""


def test_inputs_on_local_disks_must_be_copies():
    job = run("MPICH", "1,1", "-c", LOCAL_COPIES)
    assert job.returncode == 0, job.stdout + job.stderr
    assert job.stdout.count("own.npy: ranks 0 and 1 see different files") == 2
