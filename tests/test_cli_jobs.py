"""Whole jobs: exit statuses through the launcher, signals, and faults on a single rank."""

import contextlib
import fcntl
import json
import os
import pty
import signal
import struct
import subprocess
import termios

import numpy as np
import pytest
from launching import python_command, run_python

# Runs the command line, with `fault` in place of one rank's fsync, when all ranks have written their rows of Q.
WITH_FAULT = """
import os, signal, sys, time
from bgs_mpi.cli import main
from bgs_mpi.comm import Communicator
pids = Communicator().allgather(os.getpid())
def fault(descriptor):
    {fault}
if Communicator().rank == {rank}:
    os.fsync = fault
sys.exit(main(["qr", "X.npy", "--q", "Q.npy"]))
"""


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "X.npy", np.random.default_rng(0).standard_normal((40, 4)))
    (tmp_path / "Q.npy").write_text("earlier")
    return tmp_path


def test_the_manuals_first_command(data):
    command = ("-m", "bgs_mpi", "qr", data / "illc1033.mtx.gz", "--method", "bcgsi+ls-mp", "--block-size", "8")
    job = run_python(*command, ranks=2)
    assert (job.returncode, job.stderr) == (0, "")
    lines = [line.split("  ", 1) for line in job.stdout.splitlines()]
    report = {label: value.strip() for label, value in lines}
    assert len(report) == len(lines) and report["MPI ranks"] == "2" and report["synchronizations"] == "41"
    assert float(report["loss of orthogonality"]) < 1e-14 and float(report["residual"]) < 1e-14
    assert report["time"].endswith(" s") and report["instruction set"]


@pytest.mark.parametrize("arguments", [["absent.npy"], ["X.npy", "--method", "householder"]])
def test_a_mistake_is_reported_once(folder, arguments):
    job = run_python("-m", "bgs_mpi", "qr", *arguments, ranks=2, cwd=folder)
    assert job.returncode == 2 and job.stderr.count("error:") == 1 and "Traceback" not in job.stderr


def test_a_launcher_that_does_not_match():
    job = run_python("-m", "bgs_mpi", "info", env={"SLURM_STEP_NUM_TASKS": "2"})
    assert job.returncode == 2 and "launcher started 2 processes" in job.stderr and "Traceback" not in job.stderr


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        ("1 / 0", 3, "on rank 1: this is a fault in bgs-mpi"),
        # The signalled rank could go on to the end, while it waits for rank 0 to speak first.
        ("os.kill(os.getpid(), signal.SIGTERM)", 143, "on rank 1: terminated"),
        # Rank 0 is interrupted inside a collective that rank 1 never joins.
        ("time.sleep(0.5); os.kill(pids[0], signal.SIGINT); time.sleep(600)", 130, "interrupted"),
    ],
)
def test_a_fault_on_one_rank_ends_the_job(folder, fault, status, message):
    job = run_python("-c", WITH_FAULT.format(rank=1, fault=fault), ranks=2, cwd=folder, timeout=60)
    assert job.returncode == status and message in job.stderr and "residual" not in job.stdout
    assert (folder / "Q.npy").read_text() == "earlier" and sorted(os.listdir(folder)) == ["Q.npy", "X.npy"]


def test_a_killed_rank_leaves_the_earlier_result(folder):
    script = WITH_FAULT.format(rank=1, fault="os.kill(os.getpid(), signal.SIGKILL)")
    assert run_python("-c", script, ranks=2, cwd=folder, timeout=60).returncode != 0
    assert (folder / "Q.npy").read_text() == "earlier"


@pytest.mark.parametrize(("stop", "word"), [("SIGINT", "interrupted"), ("SIGTERM", "terminated")])
def test_a_signal_gives_one_line(folder, stop, word):
    script = WITH_FAULT.format(rank=0, fault=f"os.kill(os.getpid(), signal.{stop}); time.sleep(600)")
    job = run_python("-c", script, cwd=folder, timeout=60)
    assert (job.returncode, job.stdout, job.stderr) == (128 + getattr(signal, stop), "", f"bgs-mpi: error: {word}\n")
    assert sorted(os.listdir(folder)) == ["Q.npy", "X.npy"]


def test_ctrl_c_while_numpy_loads():
    interrupt = "lambda event, args: event == 'import' and args[0] == 'numpy' and signal.raise_signal(signal.SIGINT)"
    start = "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler)"
    job = run_python("-c", f"{start}; sys.addaudithook({interrupt}); import bgs_mpi.__main__", "info")
    assert (job.returncode, job.stderr) == (130, "bgs-mpi: error: interrupted\n")


def test_progress_shows_on_a_terminal(folder):
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    command = python_command("-m", "bgs_mpi", "qr", "X.npy", "--json")
    job = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, stderr=terminal, timeout=60, check=True)
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as file, contextlib.suppress(OSError):
        while piece := file.read(4096):
            shown += piece
    assert b"4/4" in shown and json.loads(job.stdout)["rank"] == 4


def test_optional_packages_are_loaded_only_when_needed(folder):
    script = "import sys; from bgs_mpi.cli import main; main(['qr', 'X.npy']); print(*sys.modules)"
    loaded = set(run_python("-c", script, cwd=folder).stdout.split())
    assert "bgs_mpi.cli.qr" in loaded and not loaded & {"matplotlib", "h5py", "tqdm", "scipy.io"}
