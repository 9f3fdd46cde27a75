"""Bringing more data to rank 0 than it can hold, one piece at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from bgs_mpi.comm import handles
from bgs_mpi.comm.communicator import Communicator

T = TypeVar("T")


def funnel(comm: Communicator, pieces: Iterable[T], consume: Callable[[Iterator[T]], object]) -> None:
    """Have rank 0 call consume() with the pieces of all ranks, in their order. Collective.

    A rank sends a piece only when it is asked for one, so no more than one is on its way. If `consume` stops early or
    raises, or a rank's `pieces` raises, no rank is left waiting. Only that rank sees the exception.
    """
    if comm.size == 1:
        consume(iter(pieces))
        return
    private = handles.private_copy(comm.raw)
    if comm.rank > 0:
        wanted = True
        try:
            for piece in pieces:
                if not (wanted := private.recv(source=0)):
                    break
                private.send(piece, dest=0)
        finally:
            if wanted and private.recv(source=0):
                private.send(None, dest=0)
        return

    sender = 1

    def arriving() -> Iterator[T]:
        nonlocal sender
        yield from pieces
        while sender < comm.size:
            private.send(True, dest=sender)
            if (piece := private.recv(source=sender)) is None:
                sender += 1
            else:
                yield piece

    try:
        consume(arriving())
    finally:
        for waiting in range(sender, comm.size):
            private.send(False, dest=waiting)
