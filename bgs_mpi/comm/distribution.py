"""The even split of rows over ranks."""

from numbers import Integral
from typing import Any

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError


def local_rows(m: int, comm: Any = None) -> slice:
    """This rank's slice of m rows split evenly; the first ranks take the remainder. Not collective."""
    if not isinstance(m, Integral) or m < 0:
        raise InputError(f"the number of rows must be a non-negative integer, not {m!r}")
    communicator = Communicator(comm)
    share, remainder = divmod(int(m), communicator.size)
    start = communicator.rank * share + min(communicator.rank, remainder)
    return slice(start, start + share + (communicator.rank < remainder))
