"""The counted communicator: every global synchronization in the library is a method of this class."""

import os
from collections.abc import Callable
from time import perf_counter
from typing import Any, NoReturn, Protocol, TypeVar

import numpy as np

from bgs_mpi.comm import handles
from bgs_mpi.comm.launch import mpi, resolved
from bgs_mpi.stats import Recovery, Stats

T = TypeVar("T")
Split = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

HEADER = 17
"""The numbers in a rider's header."""
KEPT_RECOVERIES = 500


class Rider(Protocol):
    """A few numbers that travel with the next sum, so that a check costs no synchronization of its own."""

    room: int | None
    """If ranks may disagree on the length of that sum: the length, in real numbers, to which all pad it."""
    outgrown: bool
    """Set if the sum was longer than that, and so had to follow in a message of its own."""

    usual_totals: bytes
    """A sum of headers that needs no settling, or empty."""

    @property
    def header(self) -> np.ndarray: ...

    def settle(self, totals: np.ndarray) -> None:
        """Receive the header summed over all ranks. May raise, on all ranks alike."""


class Communicator:
    """Wraps an mpi4py communicator (None: COMM_WORLD, or a lone process without MPI) and counts its use."""

    payload: np.ndarray
    """Where to put the next sum_payload. Its memory is used again and again."""

    def __init__(self, comm: Any = None) -> None:
        self.raw = resolved(comm)
        self.rank: int = 0 if self.raw is None else self.raw.Get_rank()
        self.size: int = 1 if self.raw is None else self.raw.Get_size()
        self.stats = Stats()
        self.headroom = 0
        """Bytes that the calls on this communicator may allocate between agreements; see calls/memory.py."""
        self.rider: Rider | None = None
        self.witness: Rider | None = None
        """Rides on every sum that has no rider, and never gets a message of its own."""
        self._in_place = None if self.raw is None else mpi().IN_PLACE
        self._lay_out(np.zeros(2 * HEADER))

    def _lay_out(self, message: np.ndarray) -> None:
        """A message has room for a header, in double-double if need be, and then the payload."""
        parts = message, message[HEADER:], message[HEADER : 2 * HEADER], message[2 * HEADER :]
        self._message, self._headed, self._header, self.payload = parts  # at once, in case of an interrupt

    def reserve(self, length: int) -> None:
        """Make the payload at least that many doubles long."""
        if length > len(self.payload):
            message = np.zeros(2 * HEADER + max(length, 2 * len(self.payload)))
            message[: len(self._message)] = self._message
            self._lay_out(message)

    def record_recovery(self, block: int, reason: str) -> None:
        """Note why a block took a reduction beyond the usual ones. A stream may go on for ever, so old notes go."""
        stats = self.stats
        if len(stats.recoveries) >= 2 * KEPT_RECOVERIES:
            del stats.recoveries[:KEPT_RECOVERIES]
            stats.omitted_recoveries += KEPT_RECOVERIES
        stats.recoveries.append(Recovery(block, reason))

    def has_ranks_of(self, other: "Communicator") -> bool:
        """Whether both still exist, and hold the same processes in the same order."""
        if self.raw is None or other.raw is None:
            return self.size == other.size
        return bool(other.raw) and mpi().Comm.Compare(self.raw, other.raw) in (mpi().IDENT, mpi().CONGRUENT)

    def _count(self, started: float, nbytes: int) -> None:
        stats = self.stats
        stats.syncs += 1
        stats.bytes += nbytes
        stats.wait_seconds += perf_counter() - started

    def _sum(self, reals: np.ndarray, adder: int | None) -> np.ndarray:
        started = perf_counter()
        if self.raw is not None:
            if adder is None:
                self.raw.Allreduce(self._in_place, reals)
            else:
                message = [reals, reals.size // 2, handles.double_double_type()]
                self.raw.Allreduce(self._in_place, message, handles.reduction_op(adder))
        self._count(started, reals.nbytes)
        return reals

    def sum_payload(self, length: int, adder: int | None = None) -> None:
        """Sum the first doubles of the payload over all ranks, in place, in one Allreduce.

        With `adder`, the address of a C reduction function, they are double-double pairs.
        """
        rider = self.rider or self.witness
        if rider is None:
            self._sum(self.payload[:length], adder)
            return
        self.rider = None
        if adder is not None or rider.room not in (None, length):
            self._sum_padded(rider, length, adder)
            return
        self._header[...] = rider.header
        self._sum(self._headed[: HEADER + length], None)
        if self._header.tobytes() != rider.usual_totals:
            rider.settle(self._header)

    def _sum_padded(self, rider: Rider, length: int, adder: int | None) -> None:
        limbs = 1 if adder is None else 2
        ahead, room = limbs * HEADER, length if rider.room is None else limbs * rider.room
        if length > room:
            message = np.zeros(ahead + room)
        else:
            self.reserve(room)
            message = self._message[2 * HEADER - ahead : 2 * HEADER + room]
            message[:ahead] = message[ahead + length :] = 0
        totals = message[:ahead:limbs]
        totals[...] = rider.header
        self._sum(message, adder)
        if totals.data.tobytes() != rider.usual_totals:  # older NumPy would allocate an iterator for the stride
            rider.settle(totals)
        if length > room:
            rider.outgrown = True
            self._sum(self.payload[:length], adder)

    def sum(self, values: np.ndarray, adder: int | None = None) -> np.ndarray:
        """The same for an array of the caller's."""
        assert values.flags.c_contiguous
        # MPICH gives all ranks the same bits for real sums, but not for complex ones.
        reals = values.reshape(-1).view(values.real.dtype)
        if self.rider is None and self.witness is None:
            self._sum(reals, adder)
        else:
            self.reserve(reals.size)
            self.payload[: reals.size] = reals
            self.sum_payload(reals.size, adder)
            reals[...] = self.payload[: reals.size]
        return values

    def settle(self) -> None:
        """Send a waiting rider on its own."""
        rider, self.rider = self.rider, None
        if rider is not None:
            rider.settle(self._sum(rider.header.copy(), None))

    def max(self, values: np.ndarray) -> np.ndarray:
        """The entrywise maximum of a contiguous real array over all ranks, in place."""
        started = perf_counter()
        if self.raw is not None:
            self.raw.Allreduce(mpi().IN_PLACE, values, mpi().MAX)
        self._count(started, values.nbytes)
        return values

    def allgather(self, item: T) -> list[T]:
        """Every rank's small Python object. For error reports and files, not for hot paths."""
        started = perf_counter()
        items = [item] if self.raw is None else self.raw.allgather(item)
        self._count(started, 0)
        return items

    def broadcast(self, item: T) -> T:
        """Rank 0's Python object."""
        started = perf_counter()
        item = item if self.raw is None else self.raw.bcast(item)
        self._count(started, 0)
        return item

    def alltoall(self, counts: np.ndarray) -> np.ndarray:
        """Hand counts[r] to rank r, and return what each rank had for this one."""
        started = perf_counter()
        received = counts.copy()
        if self.raw is not None:
            self.raw.Alltoall(counts, received)
        self._count(started, counts.nbytes)
        return received

    def starts(self, local_rows: int) -> np.ndarray:
        """Where each rank's rows start among all, and then where they end."""
        started = perf_counter()
        starts = np.zeros(self.size + 1, np.int64)
        starts[self.rank + 1] = local_rows
        if self.raw is not None:
            self.raw.Allgather(self._in_place, starts[1:])
        self._count(started, starts.itemsize)
        return np.add.accumulate(starts)

    def tree(
        self,
        leaf: np.ndarray,
        merge: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, Split]],
        seed: Callable[[np.ndarray], np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Go up a binomial tree and down again: one synchronization, with O(log P) messages on any rank.

        Going up, merge(mine, child's) gives their union and a function that later splits a share between the two.
        The root's share is seed(its union). Returns the root's union and this rank's share.
        """
        self.settle()
        started = perf_counter()
        private = handles.private_copy(self.raw) if self.size > 1 else self.raw
        union, children, distance = leaf, [], 1
        while distance < self.size and not self.rank & distance:
            if self.rank + distance < self.size:
                union, split = merge(union, private.recv(source=self.rank + distance))
                children.append((self.rank + distance, split))
            distance *= 2
        if self.rank == 0:
            share = seed(union)
        else:
            private.send(union, dest=self.rank - distance)
            union, share = private.recv(source=self.rank - distance)
        for child, split in reversed(children):
            share, theirs = split(share)
            private.send((union, theirs), dest=child)
        self._count(started, leaf.nbytes)
        return union, share

    def connect(self) -> None:
        """Prepare for exchange(). Collective."""
        if self.size > 1 and not handles.has_private_copy(self.raw):
            started = perf_counter()
            handles.private_copy(self.raw)
            self._count(started, 0)

    def exchange(self, outgoing: dict[int, np.ndarray], incoming: dict[int, np.ndarray]) -> None:
        """Swap contiguous arrays with the ranks that are their keys. Only those ranks take part."""
        if outgoing or incoming:
            private = handles.private_copy(self.raw)
            requests = [private.Irecv(buffer, source) for source, buffer in incoming.items()]
            requests += [private.Isend(buffer, target) for target, buffer in outgoing.items()]
            mpi().Request.Waitall(requests)
            self.stats.exchanges += 1

    def abort(self, status: int) -> NoReturn:
        """End the whole job now, whatever the other ranks are doing."""
        if self.size > 1:
            self.raw.Abort(status)
        os._exit(status)
