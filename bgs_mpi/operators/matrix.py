"""A square matrix distributed by rows. A product fetches only the entries it needs, from the ranks that have them."""

import copy
from typing import TypeVar

import numpy as np

from bgs_mpi.calls.memory import require_headroom
from bgs_mpi.comm import Communicator
from bgs_mpi.comm.halo import Exchange, Halo
from bgs_mpi.kernels.sparse import Compressed, SplitRows
from bgs_mpi.operators.faults import Faults
from bgs_mpi.operators.linear_map import LinearMap

T = TypeVar("T", bound="_Rows")


class _Rows(LinearMap):
    def __init__(self, needed: np.ndarray | None, starts: np.ndarray, comm: Communicator) -> None:
        self.halo, self._stats = Halo(needed, starts, comm), comm.stats

    def for_call(self: T, comm: Communicator, faults: Faults) -> T:
        twin = copy.copy(self)
        twin._stats = comm.stats
        return twin

    def _start_fetching(self, X: np.ndarray) -> Exchange:
        exchange = self.halo.exchange(X.shape[1], X.dtype)
        self.kernels.pack_rows(self.halo.asked_for, X, X.itemsize // 8, exchange.outgoing)
        exchange.start()
        self._stats.exchanges += 1
        return exchange


class SparseRows(_Rows):
    """Rank r holds the rows starts[r]:starts[r + 1]. Making one is collective, and it keeps nothing of `rows`."""

    def __init__(self, rows: Compressed, starts: np.ndarray, comm: Communicator) -> None:
        try:
            self._split = SplitRows(rows, range(starts[comm.rank], starts[comm.rank + 1]))
            needed = self._split.needed
            require_headroom(comm.headroom)
        except MemoryError:
            needed = None
        super().__init__(needed, starts, comm)
        # By the type of the vectors that the kernels take, the doubles in an entry.
        self._parts = {np.dtype(complex): 2} if rows.parts == 2 else {np.dtype(float): 1, np.dtype(complex): 2}

    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        if X.dtype in self._parts and (X.strides[0] == out.strides[0] == X.itemsize or len(X) < 2):
            self._multiply(X, out, None, 0.0, None, 0.0, 1.0)
        else:
            X = np.asfortranarray(X, complex if out.dtype.kind == "c" else float)
            result = np.empty_like(X)
            self._multiply(X, result, None, 0.0, None, 0.0, 1.0)
            out[...] = result

    def apply_shifted(
        self,
        x: np.ndarray,
        out: np.ndarray,
        shift: complex,
        scale: float,
        previous: np.ndarray | None,
        weight: float,
        shifted: np.ndarray | None = None,
    ) -> None:
        self._multiply(x, out, x if shifted is None else shifted, shift, previous, weight, scale)

    def _multiply(
        self,
        X: np.ndarray,
        out: np.ndarray,
        shifted: np.ndarray | None,
        shift: complex,
        previous: np.ndarray | None,
        weight: float,
        scale: float,
    ) -> None:
        split, parts = self._split, self._parts[X.dtype]
        # The messages travel while the own part is multiplied.
        exchange = self._start_fetching(X) if self.halo.has_neighbours else None
        imaginary_shift = shift.imag if parts == 2 else 0.0
        self.kernels.product(split.own, parts, X, out, shifted, shift.real, imaginary_shift, previous, weight, scale)
        if exchange is not None:
            exchange.finish()
            if split.foreign is not None:
                fetched = np.asfortranarray(exchange.incoming)
                self.kernels.add_product(split.foreign, parts, fetched, out, split.boundary, scale)


class DenseRows(_Rows):
    """As SparseRows, but it keeps `rows`."""

    def __init__(self, rows: np.ndarray, starts: np.ndarray, comm: Communicator) -> None:
        self._rows, self._own = rows, slice(*starts[comm.rank : comm.rank + 2])
        used = np.zeros(rows.shape[1], bool)
        if comm.size > 1:
            rows.any(axis=0, out=used)
        used[self._own] = False
        self._needed = np.flatnonzero(used)
        super().__init__(self._needed, starts, comm)

    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        whole = np.zeros((self._rows.shape[1], X.shape[1]), complex if out.dtype.kind == "c" else float)
        whole[self._own] = X
        if self.halo.has_neighbours:
            exchange = self._start_fetching(whole[self._own])
            exchange.finish()
            whole[self._needed] = exchange.incoming
        if whole.dtype == self._rows.dtype:
            out[...] = self._rows @ whole
        else:  # NumPy would make a complex copy of the matrix
            out[...] = (self._rows @ whole.view(float)).view(complex)
