"""What surrounds the work of every public call."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np

from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.calls.rounding import rounding_facts
from bgs_mpi.calls.threads import one_blas_thread
from bgs_mpi.comm import Communicator


@contextmanager
def plain_numpy() -> Iterator[None]:
    """For all code that computes with NumPy or LAPACK: one BLAS thread, and floating-point trouble left to our tests.

    One thread keeps ranks that share a node from oversubscribing it, and gives the small matrices the same bits on
    all of them. A NumPy warning, turned into an exception, would stop some ranks only.
    """
    with one_blas_thread(), np.errstate(all="ignore"):
        yield


class Clock:
    """Times a call, and leaves no rider behind for the next one."""

    def __init__(self, comm: Communicator) -> None:
        self._comm, self._started = comm, 0.0

    def __enter__(self) -> None:
        self._started = perf_counter()

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self._comm.rider = None
        self._comm.stats.seconds += perf_counter() - self._started


@contextmanager
def public_call(name: str, comm: Any) -> Iterator[Agreement]:
    """Open a collective call on the caller's `comm`, or on an object's own Communicator.

    with public_call("qr", comm) as agreement:
        with agreement:
            ...  # local checks and allocations
            agreement.facts |= {...}
        agreement.reach()
        ...  # the work, on agreement.comm
    """
    communicator = comm if isinstance(comm, Communicator) else Communicator(comm)
    with Clock(communicator), plain_numpy():
        with Agreement(communicator) as agreement:
            agreement.facts = {"the call": name, **rounding_facts()}
        yield agreement
