"""Where the columns V and their coordinates R are kept, and which block each column belongs to."""

from bisect import bisect_right
from itertools import pairwise

import numpy as np

from bgs_mpi.kernels import Kernels, address
from bgs_mpi.panel.scaling import SAFE_SIZES

CACHE_LINE = 64


def allocate(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    """An uninitialized matrix in Fortran order that starts on a cache line."""
    memory = np.empty(rows * columns * dtype.itemsize + CACHE_LINE, np.uint8)
    return np.ndarray((rows, columns), dtype, memory, -address(memory) % CACHE_LINE, order="F")


def place_for(X: np.ndarray, dtype: np.dtype, overwrite: bool) -> np.ndarray:
    """Where to factor X: in X itself if it may be overwritten and can serve, or else in a new matrix."""
    in_place = overwrite and X.dtype == dtype and X.flags.f_contiguous and X.flags.behaved
    return X if in_place else allocate(len(X), X.shape[1], dtype)


def _enough(room: int, needed: int) -> int:
    return room if needed <= room else max(needed, 2 * room)


class Storage:
    """At all times, every vector that was ever admitted or tracked equals V times its column of R.

    Columns are given as ranges. V and R grow when they must. Nothing here communicates.
    """

    def __init__(self, V: np.ndarray, kernels: Kernels) -> None:
        self.kernels, self.dtype = kernels, V.dtype
        self.width = 0
        """Columns of V in use, and so rows of R."""
        self.tracked = 0
        """Columns of R in use."""
        # For each block, its first column in V and in R. Its rows of R are zero to the left of that.
        self._starts_in_V: list[int] = []
        self._starts_in_R: list[int] = []
        self._store = kernels.store()
        self._least, self._most = SAFE_SIZES[V.itemsize // kernels.working.doubles]
        self._attach(V, np.zeros((0, 0), V.dtype))

    def _attach(self, V: np.ndarray, R: np.ndarray) -> None:
        self._store.attach(V, R)
        self._V, self._R = V, R
        self.capacity, (self._rows_of_R, self._columns_of_R) = V.shape[1], R.shape

    def _grow_V(self, columns: int) -> None:
        if columns > self.capacity:
            grown = allocate(len(self._V), _enough(self.capacity, columns), self.dtype)
            grown[:, : self.width] = self.columns(range(self.width))
            self._attach(grown, self._R)

    def _grow_R(self, rows: int, columns: int) -> None:
        if rows > self._rows_of_R or columns > self._columns_of_R:
            shape = _enough(self._rows_of_R, rows), _enough(self._columns_of_R, columns)
            grown, used = np.zeros(shape, self.dtype), self.R
            grown[: len(used), : used.shape[1]] = used
            self._attach(self._V, grown)

    # Blocks

    def vacant(self, width: int) -> np.ndarray:
        """Where the next block goes."""
        stop = self.width + width
        if stop > self.capacity:
            self._grow_V(stop)
        return self._V[:, self.width : stop]

    def try_to_load(self, block: np.ndarray) -> int:
        """Copy a narrow block or a vector to vacant(), and return its width, if it is routine. Otherwise return 0.

        It is not if it has another type, if V must grow, or if a column is not finite, or is far from 1 in size.
        """
        return block.dtype == self.dtype and self._store.load(block, self.width, self._least, self._most)

    def admit(self, width: int) -> range:
        """Take the next columns of V, which the caller has filled, as a block."""
        start, origin = self.width, self.tracked
        if not self._store.follow(start, width, origin):
            self._grow_R(start + width, origin + width)
            self._store.follow(start, width, origin)
        self._starts_in_V.append(start)
        self._starts_in_R.append(origin)
        self.width, self.tracked = start + width, origin + width
        return range(start, self.width)

    def track(self, columns: range) -> range:
        """Add columns to R that follow the vectors now in these columns of V."""
        width, origin = len(columns), self.tracked
        if not self._store.follow(columns.start, width, origin):
            self._grow_R(columns.stop, origin + width)
            self._store.follow(columns.start, width, origin)
        self.tracked = origin + width
        return range(origin, self.tracked)

    def truncate(self, width: int, tracked: int) -> None:
        """Forget the later columns of V and of R."""
        self.finish()
        if width < self.width:
            self.rows_of_R(range(width, self.width))[...] = 0
        self._R[:width, tracked : self.tracked] = 0
        self.width, self.tracked = width, tracked
        kept = bisect_right(self._starts_in_R, tracked - 1)
        del self._starts_in_V[kept:], self._starts_in_R[kept:]

    @property
    def blocks(self) -> int:
        return len(self._starts_in_V)

    def earlier_state(self, width: int, tracked: int) -> tuple[np.ndarray, np.ndarray]:
        """Of that many finished columns of V and of R: R, and each block's first column in V and in R, as two rows."""
        blocks = bisect_right(self._starts_in_R, tracked - 1)
        return self._R[:width, :tracked], np.array([self._starts_in_V[:blocks], self._starts_in_R[:blocks]], np.int64)

    @property
    def memory(self) -> np.ndarray:
        """All of V, without the updates that are still due. A new panel can take it over, after an interrupt."""
        return self._V

    def restore(self, R: np.ndarray, starts: np.ndarray) -> None:
        """Take up an earlier state, of which the caller has put the columns in this empty panel."""
        self._grow_R(*R.shape)
        self.width, self.tracked = R.shape
        self.R[...] = R
        self._starts_in_V, self._starts_in_R = starts.tolist()

    def block_of(self, columns: range) -> int:
        return bisect_right(self._starts_in_V, columns.start) - 1

    def blocks_before(self, block: range) -> list[range]:
        starts = self._starts_in_V[: self.block_of(block) + 1]
        return [range(start, stop) for start, stop in pairwise(starts) if stop > start]

    # Coordinates

    @property
    def R(self) -> np.ndarray:
        return self._R[: self.width, : self.tracked]

    def origin(self, columns: range) -> int:
        """The first column of R that these columns of V contribute to."""
        return self._starts_in_R[bisect_right(self._starts_in_V, columns.start) - 1]

    def rows_of_R(self, columns: range) -> np.ndarray:
        """A view of the part of R that belongs to these columns of V."""
        return self._R[columns.start : columns.stop, self.origin(columns) : self.tracked]

    def last_columns_of_R(self) -> np.ndarray:
        """A view of the coordinates of the last block's vectors, and of any that were tracked after it."""
        return self._R[: self.width, self._starts_in_R[-1] : self.tracked]

    # Entries

    def finish(self) -> None:
        """Run the updates that have reached R but not yet V."""
        self._store.finish()

    def columns(self, columns: range) -> np.ndarray:
        """An up-to-date view. Whoever writes to it owes R the same change."""
        self._store.finish()
        return self._V[:, columns.start : columns.stop]

    def combination(self, C: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The first columns of V times C, in Fortran order. It shares its pass over V with the updates."""
        out = allocate(len(self._V), C.shape[1], self.dtype) if out is None else out
        if out.size:
            self._store.combine(out, range(len(C)), C)
        return out

    def withdraw_updates(self) -> np.ndarray:
        """Empty the queue without a pass over V. Returns the M for which VM is what the updates would have made."""
        M = np.eye(self.width, dtype=self.dtype, order="F")
        self._store.attach(M, self._R)
        self._store.finish()
        self._store.attach(self._V, self._R)
        return M

    def recombine(self, block: range, source: range, C: np.ndarray, rows_of_R: np.ndarray) -> None:
        """Replace a block by V[:, source] C, and its rows of R by those given. The last block may shrink."""
        target = block[: C.shape[1]]
        if target:
            self._store.combine(target, source, C)
        self.rows_of_R(block)[: len(target)] = rows_of_R
        if len(target) < len(block):
            self.truncate(target.stop, self.tracked)
