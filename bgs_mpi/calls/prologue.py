"""What surrounds the work of every public call."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

import numpy as np

from bgs_mpi.calls.threads import one_blas_thread
from bgs_mpi.comm import Communicator


@contextmanager
def library_call(comm: Communicator) -> Iterator[None]:
    """Time the call, on one BLAS thread, with floating-point trouble left to our own tests.

    One thread keeps ranks that share a node from oversubscribing it, and gives the small matrices the same bits on
    all of them. A NumPy warning, turned into an exception, would stop some ranks only.
    """
    started = perf_counter()
    try:
        with one_blas_thread(), np.errstate(all="ignore"):
            yield
    finally:
        comm.rider = None
        comm.stats.seconds += perf_counter() - started
