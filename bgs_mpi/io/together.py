"""Work on files can fail on some ranks only. These calls turn that into the same error on all of them."""

from collections.abc import Callable
from typing import TypeVar, cast

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import Error, InputError

T = TypeVar("T")


def on_every_rank(comm: Communicator, action: Callable[[], T]) -> T:
    """Run `action`, which must leave no rank waiting if it fails, and return this rank's result. Collective."""
    result, failure = None, None
    try:
        result = action()
    except Error as error:
        failure = (type(error), str(error))
    except OSError as error:
        failure = (InputError, f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError as error:
        failure = (InputError, f"out of memory. {error}".strip())
    failures = comm.allgather(failure)
    for rank, failure in enumerate(failures):
        if failure is not None:
            kind, message = failure
            raise kind(message if rank == 0 else f"{message} (on rank {rank})")
    return cast(T, result)


def on_rank_zero(comm: Communicator, action: Callable[[], T]) -> T:
    """Run `action` on rank 0 alone, and return its small result on every rank. Collective."""
    return cast(T, comm.broadcast(on_every_rank(comm, action if comm.rank == 0 else lambda: None)))
