"""Rows of a checkpoint that are known by the caller's ids, not by their order.

No rank holds all ids, or reads the whole file. Each id has a home rank, by its hash, where those who have it meet.
"""

from functools import partial
from typing import Any

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.io.checkpoint import Checkpoint
from bgs_mpi.io.together import on_every_rank


def checked(ids: Any, local_rows: int | None) -> np.ndarray | None:
    """Not collective."""
    if ids is None:
        return None
    array = np.asarray(ids)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InputError(f"ids must be a 1-D array of integers, but has shape {array.shape} and dtype {array.dtype}")
    if local_rows not in (None, len(array)):
        raise InputError(f"there are {len(array)} ids, but {local_rows} rows")
    return array.astype(np.int64)


def mixed(numbers: np.ndarray) -> np.ndarray:
    """SplitMix64 of 64-bit integers."""
    bits = numbers.astype(np.uint64)
    for factor, shift in ((0x9E3779B97F4A7C15, 30), (0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31)):
        bits *= np.uint64(factor)
        bits ^= bits >> np.uint64(shift)
    return bits


class _Route:
    """Takes each of this rank's rows to a rank of its choice, and answers back. Collective."""

    def __init__(self, targets: np.ndarray, comm: Communicator) -> None:
        self._comm, self._order = comm, on_every_rank(comm, lambda: np.argsort(targets, kind="stable"))
        self._sent = np.bincount(targets, minlength=comm.size).astype(np.int64)
        self._received = comm.alltoall(self._sent)
        comm.connect()

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Returns the rows that come here, in the order of their senders."""
        return self._swap(on_every_rank(self._comm, lambda: rows[self._order]), self._sent, self._received)

    def answer(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Given a row for each that came here, fill `out` with one for each that was sent."""
        out[self._order] = self._swap(rows, self._received, self._sent)

    def _swap(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        comm, shape = self._comm, (int(received.sum()), *rows.shape[1:])
        leaving, arriving = on_every_rank(comm, lambda: (np.ascontiguousarray(rows), np.empty(shape, rows.dtype)))
        outgoing, incoming = _by_rank(leaving, sent), _by_rank(arriving, received)
        if comm.rank in outgoing:
            incoming.pop(comm.rank)[...] = outgoing.pop(comm.rank)
        comm.exchange(outgoing, incoming)
        return arriving


def _by_rank(rows: np.ndarray, counts: np.ndarray) -> dict[int, np.ndarray]:
    return {rank: part for rank, part in enumerate(np.split(rows, np.cumsum(counts)[:-1])) if part.size}


def _homeward(ids: np.ndarray, comm: Communicator) -> _Route:
    return _Route(on_every_rank(comm, lambda: (mixed(ids) % np.uint64(comm.size)).astype(np.intp)), comm)


def _require_distinct_here(ids: np.ndarray) -> None:
    ordered = np.sort(ids)
    if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        raise InputError(f"ids must be distinct, but several rows have the id {repeated[0]}. Leave ghost entries out")


def require_distinct(ids: np.ndarray, comm: Communicator) -> None:
    """Over all ranks. Collective."""
    at_home = _homeward(ids, comm).send(ids)
    on_every_rank(comm, lambda: _require_distinct_here(at_home))


class Permutation:
    """Brings each rank the rows with its ids, of which there are as many in all as in the file. Collective.

    Each rank reads a run of the file that is as long as its own share, and passes those rows on.
    """

    # Bytes of a tall matrix's columns that are passed on at once, on the rank with the most rows.
    AT_ONCE = 2**25

    def __init__(self, file: Checkpoint, ids: np.ndarray, comm: Communicator) -> None:
        self._file, self._comm, starts = file, comm, comm.starts(len(ids))
        self._first, self._most_rows = starts.item(comm.rank), int(np.diff(starts).max())
        saved, places = on_every_rank(comm, lambda: (np.empty((len(ids), 1), np.int64), np.empty(len(ids), np.int64)))
        file.read("ids", self._first, saved)
        known = _homeward(saved[:, 0], comm).send(np.c_[saved, self._first + np.arange(len(ids))])
        asking = _homeward(ids, comm)
        asked = asking.send(ids)
        asking.answer(on_every_rank(comm, lambda: self._places(asked, known)), places)
        self._to_readers = _Route(np.searchsorted(starts, places, side="right") - 1, comm)
        self._wanted = self._to_readers.send(places) - self._first

    def _places(self, asked: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Where in the file these ids are, given the ids of this home with their places."""
        _require_distinct_here(asked)
        if len(missing := asked[~np.isin(asked, known[:, 0])]):
            raise InputError(f"{self._file.path} has no row with the id {missing[0]}")
        order = np.argsort(known[:, 0])
        return known[order[np.searchsorted(known[order, 0], asked)], 1]

    def read(self, name: str, local: np.ndarray) -> None:
        """Fill `local` with this rank's rows of a tall matrix."""
        self._file.read(name, self._first, local)
        step = max(1, self.AT_ONCE // max(1, self._most_rows * local.itemsize))
        for start in range(0, local.shape[1], step):
            columns = local[:, start : start + step]
            self._to_readers.answer(on_every_rank(self._comm, partial(columns.take, self._wanted, axis=0)), columns)
