"""One rank with two threads: against two ranks, and against BLAS on two threads."""

import os
from collections.abc import Callable
from time import sleep

import numpy as np
from mpi4py import MPI

import bgs_mpi as bgs
from bgs_mpi.calls.threads import kernel_threads
from bgs_mpi.kernels.libraries import count_threads_with
from speed import settings
from speed.field import KAPPA, Field
from speed.race import COMM, Contender, fastest, race
from speed.report import details, milliseconds, ratio, shape, table, target
from speed.suites.large import LARGE

NAP_SECONDS = 2e-3


def against_ranks() -> None:
    """So that both meet the same noise, they take turns in one job: rank 1 sleeps while rank 0 has both cores."""
    rows = []
    for m, n, s in LARGE:
        if not settings.wanted(case := shape(m, n, s)):
            continue
        X = bgs.gallery.geometric(m, n, KAPPA)
        split, whole = Field(X), _OnFirstRank(X)
        pairs = {
            name: (whole.contender(f"{name}, two threads", width), split.ours("auto", width, f"{name}, two ranks"))
            for name, width in (("by blocks", s), ("qr(X)", None))
        }
        everyone = [contender for pair in pairs.values() for contender in pair]
        race(everyone, 2)
        details(case, everyone)
        rows.append([case, *(ratio(*pair) for pair in pairs.values())])
        for name, (threads, ranks) in pairs.items():
            target(f"{case}, {name}: two threads / two ranks", threads.seconds / ranks.seconds, at_most=1.15)
    table("threads-ranks", ["two threads / two ranks", "by blocks", "qr(X)"], rows)


class _OnFirstRank:
    def __init__(self, X: np.ndarray) -> None:
        parts = COMM.gather(X)
        self._X = np.asfortranarray(np.concatenate(parts) if parts else X[:0])
        self._work = np.empty_like(self._X)
        self._own_cores = os.sched_getaffinity(0)
        self._all_cores = set().union(*COMM.allgather(self._own_cores))

    def contender(self, name: str, s: int | None) -> Contender:
        return Contender(
            name,
            lambda: self._with_all_cores(lambda: bgs.qr(self._work, s, overwrite=True, comm=MPI.COMM_SELF)),
            lambda: np.copyto(self._work, self._X),
            lambda: bgs.loss_of_orthogonality(self._work),
        )

    def _with_all_cores(self, work: Callable[[], object]) -> int:
        """Returns the synchronizations between ranks, which are none."""
        if COMM.rank == 0:
            os.sched_setaffinity(0, self._all_cores)
            count_threads_with(lambda: COMM.size)
            work()
            count_threads_with(kernel_threads)
            os.sched_setaffinity(0, self._own_cores)
            for rank in range(1, COMM.size):
                COMM.send(None, rank)
        else:
            while not COMM.iprobe(0):  # a blocking call would spin on the core
                sleep(NAP_SECONDS)
            COMM.recv(source=0)
        return 0


def against_blas() -> None:
    if kernel_threads() != 2:
        raise SystemExit(f"this suite needs two threads, but has {kernel_threads()}")
    rows = []
    for m, n, _ in LARGE:
        if not settings.wanted(case := shape(m, n)):
            continue
        field = Field(bgs.gallery.geometric(m, n, KAPPA))
        ours = field.ours("auto", None)
        peers = field.cholqr2_peers()
        race([ours, *peers], 2)
        details(case, [ours, *peers])
        rows.append([case, milliseconds(ours), *(ratio(peer, ours) for peer in peers)])
        target(f"{case}: CholQR2 / qr(X), on two threads", fastest(peers).seconds / ours.seconds, 1.3)
    table("threads-blas", ["on two threads", "qr(X), ms", "CholQR2 / qr(X)", "CholQR2 by inverses / qr(X)"], rows)
