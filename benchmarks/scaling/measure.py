"""Timing one case, with or without an emulated delay, and describing the machine that it ran on."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_info

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator, library_version
from bgs_mpi.comm.launch import mpi
from bgs_mpi.kernels import instruction_set

from .results import Case, Timing

PROBE_BYTES = (8, 512, 4096, 32768, 262144)
PROBE_REPEATS = 101


@contextmanager
def emulated_delay(seconds: float) -> Iterator[None]:
    """Lengthen every global synchronization. The delay counts as waiting."""
    count = Communicator._count

    def count_late(comm: Communicator, started: float, nbytes: int) -> None:
        # A sleep overshoots by 50 µs or more, and lets the core go cold; MPI libraries poll as well.
        end = perf_counter() + seconds
        while perf_counter() < end:
            pass
        count(comm, started, nbytes)

    with patch.object(Communicator, "_count", count_late if seconds else count):
        yield


def time_case(case: Case, X: np.ndarray, repeats: int, comm: Communicator) -> Timing | None:
    """Factorize a copy of X in place, once to warm up and then `repeats` times. None if it breaks down. Collective."""
    work = np.empty_like(X)
    samples = []
    for _ in range(1 + repeats):
        work[:] = X
        _barrier(comm)
        try:
            with emulated_delay(case.delay):
                started = perf_counter()
                result = bgs.qr(work, case.block_size, method=case.method, comm=comm.raw, overwrite=True, check=False)
                seconds = perf_counter() - started
        except bgs.BreakdownError:
            return None
        samples.append(max(comm.allgather((seconds, result.stats.wait_seconds))))
    samples = sorted(samples[1:])
    seconds, wait = samples[(repeats - 1) // 2]
    Q, _ = result
    return Timing(
        seconds=seconds,
        local_seconds=seconds - wait,
        wait_seconds=wait,
        fastest_seconds=samples[0][0],
        slowest_seconds=samples[-1][0],
        repeats=repeats,
        syncs=result.stats.syncs,
        bytes=result.stats.bytes,
        loss=float(bgs.loss_of_orthogonality(Q, comm=comm.raw)),
    )


def time_allreduce(comm: Communicator) -> list[list[float]]:
    """Pairs of bytes and the slowest rank's median seconds for a bare Allreduce. Collective."""
    medians, in_place = [], mpi() and mpi().IN_PLACE
    for nbytes in PROBE_BYTES:
        values = np.zeros(nbytes // 8)
        ends = []
        for _ in range(1 + PROBE_REPEATS):
            # Our own wrapper's cost belongs to the model's fixed part, which does not grow with the ranks.
            if comm.raw is not None:
                comm.raw.Allreduce(in_place, values)
            ends.append(perf_counter())
        medians.append(np.median(np.diff(ends)))
    return np.column_stack([PROBE_BYTES, comm.max(np.array(medians))]).tolist()


def describe_machine(comm: Communicator) -> dict[str, Any]:
    """The hardware and software of rank 0, and the job's hosts. Collective."""
    hosts = sorted(set(comm.allgather(platform.node())))
    blas = [library for library in threadpool_info() if library["user_api"] == "blas"]
    return comm.broadcast(
        {
            "processor": _processor(),
            "isa": instruction_set(),
            "nodes": len(hosts),
            "first_host": hosts[0],
            "mpi": library_version(),
            "blas": ", ".join(sorted({f"{library['internal_api']} {library['version']}" for library in blas})),
            "blas_threads": max((library["num_threads"] for library in blas), default=1),
            "python": platform.python_version(),
            "bgs-mpi": bgs.__version__,
            **{package: version(package) for package in ("mpi4py", "numpy", "scipy")},
        }
    )


def _barrier(comm: Communicator) -> None:
    comm.sum(np.zeros(1))


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    return next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine())
