"""Timing cases in turn, with or without an emulated delay, and describing the machine that they ran on."""

import platform
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from statistics import median_low
from time import perf_counter, sleep
from typing import Any
from unittest.mock import patch

import numpy as np
from averaging import trimmed_mean
from threadpoolctl import threadpool_info

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator, library_version
from bgs_mpi.comm.launch import alone, mpi
from bgs_mpi.kernels import instruction_set
from bgs_mpi.panel import allocate

from .results import Case, Timing

PROBE_BYTES = (8, 512, 4096, 32768, 262144)
PROBE_REPEATS = 21
TURN_SECONDS = 0.01
NAP_SECONDS = 2e-3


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


class Trial:
    """One case and its samples. `work` has the shape of X, and may share its memory with that of other trials."""

    def __init__(self, case: Case, X: np.ndarray, work: np.ndarray, comm: Communicator) -> None:
        """Factorizes once, to warm up and to find the loss or a breakdown. Collective."""
        self.case, self._X, self._work, self._comm = case, X, work, comm
        self._samples: list[tuple[float, float]] = []
        try:
            self._factorize()
        except bgs.BreakdownError:
            self._loss = None
        else:
            self._loss = float(bgs.loss_of_orthogonality(work, comm=comm.raw))

    def _factorize(self) -> tuple[float, float]:
        """The seconds of the slowest rank, and how many of them it waited."""
        case, work, comm = self.case, self._work, self._comm
        work[:] = self._X
        _barrier(comm)
        with emulated_delay(case.delay):
            started = perf_counter()
            result = bgs.qr(work, case.block_size, method=case.method, comm=comm.raw, overwrite=True, check=False)
            seconds = perf_counter() - started
        self._stats = result.stats
        return max(comm.allgather((seconds, result.stats.wait_seconds)))

    def take_turn(self) -> None:
        """Add one sample. A short case runs several times, since it first finds the caches full of another's code."""
        if self._loss is not None:
            runs = [self._factorize()]
            while sum(seconds for seconds, _ in runs) < TURN_SECONDS:
                runs.append(self._factorize())
            self._samples.append(median_low(runs))

    def timing(self) -> Timing | None:
        """None after a breakdown."""
        if self._loss is None:
            return None
        seconds, wait = trimmed_mean(self._samples)
        return Timing(
            seconds=seconds,
            local_seconds=seconds - wait,
            wait_seconds=wait,
            fastest_seconds=min(self._samples)[0],
            slowest_seconds=max(self._samples)[0],
            repeats=len(self._samples),
            syncs=self._stats.syncs,
            bytes=self._stats.bytes,
            loss=self._loss,
        )


def time_in_turn(
    cases: list[Case],
    repeats: int,
    comm: Communicator,
    matrix: Callable[[Case], np.ndarray],
    each_round: Callable[[], None],
) -> list[Timing | None]:
    """Every case gets one turn in each round, so a slow spell of the machine meets them all alike. Collective.

    A case for one rank runs on rank 0, while the others sleep. Only rank 0 gets the timings.
    """
    shared = [case for case in cases if case.ranks == comm.size]
    own = cases if comm.rank == 0 else shared
    matrices = {case: matrix(case) for case in own}
    # On a cache line, as the copy that qr makes. Elsewhere, rows that are no multiple of 8 would each take longer.
    memory = allocate(max((X.nbytes for X in matrices.values()), default=0), 1, np.dtype(np.uint8))
    trials = {
        case: Trial(
            case, X, np.ndarray(X.shape, X.dtype, memory, order="F"), comm if case in shared else Communicator(alone())
        )
        for case, X in matrices.items()
    }
    for number in range(repeats):
        for case in _shuffled(cases, seed=number):
            if case in trials:
                trials[case].take_turn()
            if case not in shared:
                _sleep_until_all_arrive(comm)
        each_round()
    return [trial.timing() for trial in trials.values()] if comm.rank == 0 else []


def _shuffled(cases: list[Case], seed: int) -> list[Case]:
    """Cases that differ only in the method stay together, so that their ratios suffer least from the noise."""
    rivals: dict[Case, list[Case]] = {}
    for case in cases:
        rivals.setdefault(replace(case, method=""), []).append(case)
    sample = random.Random(seed).sample
    return [case for group in sample(list(rivals.values()), len(rivals)) for case in sample(group, len(group))]


def _sleep_until_all_arrive(comm: Communicator) -> None:
    arrived = comm.raw.Ibarrier()
    while not arrived.Test():  # a blocking call would spin on the core
        sleep(NAP_SECONDS)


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
