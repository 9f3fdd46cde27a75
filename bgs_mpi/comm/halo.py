"""Fetching the same entries of distributed vectors again and again, from the ranks that have them."""

import functools
import weakref
from typing import Any

import numpy as np

from bgs_mpi.comm import handles
from bgs_mpi.comm.communicator import Communicator
from bgs_mpi.comm.launch import mpi
from bgs_mpi.errors import InputError

# A solver's blocks have one or two shapes, and a caller with many should not keep buffers for them all.
KEPT_SHAPES = 4
NO_PLAN = -1


class _Requests:
    """Owns all persistent requests. The garbage collector only marks them: it may run in any thread, or within MPI."""

    def __init__(self) -> None:
        self._by_owner: dict[weakref.ref, list[Any]] = {}
        self._orphaned: list[weakref.ref] = []
        handles.free_before_finalize(self)

    def keep(self, owner: object, requests: list[Any]) -> None:
        self._free_orphans()
        self._by_owner[weakref.ref(owner, self._orphaned.append)] = requests

    def _free_orphans(self) -> None:
        while self._orphaned:
            for request in self._by_owner.pop(self._orphaned.pop(), ()):
                request.Free()

    def Free(self) -> None:
        self._orphaned.extend(self._by_owner)
        self._free_orphans()


_requests = functools.cache(_Requests)


class Exchange:
    """Buffers and requests for blocks of one width and type. Fill `outgoing`, start(), finish(), read `incoming`."""

    def __init__(self, halo: "Halo", width: int, dtype: np.dtype) -> None:
        MPI = mpi()
        self.outgoing = np.empty((len(halo.asked_for), width), dtype)
        self.incoming = np.empty((halo.size, width), dtype)
        requests = [halo.private.Recv_init(self.incoming[part], rank) for rank, part in halo.sources.items()]
        requests += [halo.private.Send_init(self.outgoing[part], rank) for rank, part in halo.targets.items()]
        _requests().keep(self, requests)
        self.start = functools.partial(MPI.Prequest.Startall, requests)
        self.finish = functools.partial(MPI.Request.Waitall, requests)


class Halo:
    """Who sends which rows to whom."""

    def __init__(self, needed: np.ndarray | None, starts: np.ndarray, comm: Communicator) -> None:
        """`needed` holds sorted global indices, and rank r owns starts[r]:starts[r + 1]. Collective.

        A rank that had no memory to find out what it needs passes None, and then all raise InputError.
        """
        cuts = (starts[:0] if needed is None else needed).searchsorted(starts)
        counts = np.full(comm.size, NO_PLAN, np.int64) if needed is None else cuts[1:] - cuts[:-1]
        asked = comm.alltoall(counts).tolist()
        if needed is None or NO_PLAN in asked:
            raise InputError(f"out of memory while planning products with a matrix (on rank {asked.index(NO_PLAN)})")
        self.size = len(needed)
        self.sources, self.targets = _parts(counts.tolist()), _parts(asked)
        """By rank, the rows of an exchange's incoming and outgoing buffers."""
        self.asked_for = np.empty(sum(asked), np.int64)
        """The local rows that make up the outgoing buffer."""
        comm.connect()
        comm.exchange(
            {rank: needed[part] - starts[rank] for rank, part in self.sources.items()},
            {rank: self.asked_for[part] for rank, part in self.targets.items()},
        )
        self.has_neighbours = bool(self.sources or self.targets)
        self.private: Any = handles.private_copy(comm.raw) if self.has_neighbours else None
        self._exchanges: dict[tuple[int, np.dtype], Exchange] = {}

    def exchange(self, width: int, dtype: np.dtype) -> Exchange:
        exchange = self._exchanges.get((width, dtype))
        if exchange is None:
            if len(self._exchanges) == KEPT_SHAPES:
                del self._exchanges[next(iter(self._exchanges))]
            exchange = self._exchanges[width, dtype] = Exchange(self, width, dtype)
        return exchange


def _parts(counts: list[int]) -> dict[int, slice]:
    parts, start = {}, 0
    for rank, count in enumerate(counts):
        if count:
            parts[rank] = slice(start, start + count)
            start += count
    return parts
