"""The even split of rows over ranks."""

from numbers import Integral
from typing import Any

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError


def local_rows(m: int, comm: Any = None) -> slice:
    """This rank's slice of m rows split evenly; the first ranks take the remainder. Not collective.

    Parameters
    ----------
    m : int
        The rows over all ranks.
    comm : mpi4py.MPI.Intracomm, optional
        COMM_WORLD by default.

    Returns
    -------
    slice
        A contiguous run of rows, which may be empty.

    Raises
    ------
    InputError
        If m is not a non-negative integer, or comm is no intracommunicator.
    LaunchError
        If the launcher does not match the MPI library.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> bgs.local_rows(10)  # on one rank
    slice(0, 10, None)
    """
    if not isinstance(m, Integral) or m < 0:
        raise InputError(f"the number of rows must be a non-negative integer, not {m!r}")
    communicator = Communicator(comm)
    share, remainder = divmod(int(m), communicator.size)
    start = communicator.rank * share + min(communicator.rank, remainder)
    return slice(start, start + share + (communicator.rank < remainder))
