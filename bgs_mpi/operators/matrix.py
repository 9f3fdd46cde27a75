"""A square matrix distributed by rows. A product fetches only the entries it needs, from the ranks that have them."""

from typing import Any

import numpy as np
import scipy.sparse

from bgs_mpi.comm import Communicator
from bgs_mpi.kernels.sparse import SquareSparse
from bgs_mpi.operators.linear_map import LinearMap


class Halo:
    """The plan, made once, for fetching some entries of a distributed vector."""

    def __init__(self, needed: np.ndarray, starts: np.ndarray, comm: Communicator) -> None:
        """`needed` holds sorted global indices, and rank r owns starts[r]:starts[r + 1]. Collective."""
        self._comm, self._size = comm, len(needed)
        cuts = np.searchsorted(needed, starts)
        counts = np.diff(cuts).astype(np.int64)
        self._receives = {int(rank): slice(cuts[rank], cuts[rank + 1]) for rank in np.flatnonzero(counts)}
        asked = comm.alltoall(counts)
        self._sends = {int(rank): np.empty(asked[rank], np.int64) for rank in np.flatnonzero(asked)}
        comm.connect()
        requests = {rank: (needed[part] - starts[rank]).astype(np.int64) for rank, part in self._receives.items()}
        comm.exchange(requests, self._sends)

    def fetch(self, X: np.ndarray) -> np.ndarray:
        """The needed rows of the block whose local rows are X. Involves only neighbours."""
        fetched = np.empty((self._size, X.shape[1]), X.dtype)
        self._comm.exchange(
            {rank: np.ascontiguousarray(X[rows]) for rank, rows in self._sends.items()},
            {rank: fetched[part] for rank, part in self._receives.items()},
        )
        return fetched


class SparseRows(LinearMap):
    def __init__(self, rows: Any, starts: np.ndarray, comm: Communicator) -> None:
        first, last = starts[comm.rank : comm.rank + 2]
        foreign = ((rows.indices < first) | (rows.indices >= last)) & (rows.data != 0)
        needed, columns = np.unique(rows.indices[foreign], return_inverse=True)
        row_of_entry = np.searchsorted(rows.indptr, np.flatnonzero(foreign), side="right") - 1
        # Few rows touch other ranks' entries, so that part of the product visits only those.
        self._boundary, boundary_rows = np.unique(row_of_entry, return_inverse=True)
        shape = (len(self._boundary), len(needed))
        self._foreign = scipy.sparse.csr_array((rows.data[foreign], (boundary_rows, columns)), shape=shape)
        self._own = SquareSparse(rows if last - first == rows.shape[1] else rows[:, first:last])
        self._halo = Halo(needed, starts, comm)

    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        fetched = self._halo.fetch(X)
        self._own.multiply(X, out)
        if len(fetched):
            out[self._boundary] += self._foreign @ fetched


class DenseRows(LinearMap):
    def __init__(self, rows: np.ndarray, starts: np.ndarray, comm: Communicator) -> None:
        self._rows, self._own = rows, slice(*starts[comm.rank : comm.rank + 2])
        used = np.count_nonzero(rows, axis=0)
        used[self._own] = 0
        self._needed = np.flatnonzero(used)
        self._halo = Halo(self._needed, starts, comm)

    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        whole = np.zeros((self._rows.shape[1], X.shape[1]), X.dtype)
        whole[self._own], whole[self._needed] = X, self._halo.fetch(X)
        if X.dtype == self._rows.dtype:
            out[...] = self._rows @ whole
        else:  # NumPy would make a complex copy of the matrix
            out[...] = (self._rows @ whole.view(np.float64)).view(X.dtype)
