"""The local rows V of a tall matrix, and the few operations that methods need.

Every change to V is mirrored in the small matrix R, so that at all times each vector ever admitted equals V times
its column of R. When V has become Q, R is the triangular factor: no method assembles it.
"""

from bisect import bisect_right
from itertools import pairwise

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import BreakdownError
from bgs_mpi.kernels import Arithmetic, Kernels, Matrix, Update

NOTHING = range(0)
CACHE_LINE = 64
LONGEST_COLUMN = 2.0


def allocate(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    """An uninitialized matrix in Fortran order that starts on a cache line."""
    size = rows * columns
    memory = np.empty(size + CACHE_LINE // dtype.itemsize, dtype)
    start = -memory.__array_interface__["data"][0] % CACHE_LINE // dtype.itemsize
    return memory[start : start + size].reshape((rows, columns), order="F")


class Panel:
    """Columns are given as ranges. Only inner() and try_to_normalize() communicate."""

    def __init__(self, V: np.ndarray, comm: Communicator, kernels: Kernels) -> None:
        self.comm, self.kernels = comm, kernels
        self.working, self.extended = kernels.working, kernels.extended
        self.dtype = V.dtype
        self.eps = float(np.finfo(V.dtype).eps)
        self.width = 0
        """Columns of V in use, and so rows of R."""
        self.tracked = 0
        """Columns of R in use."""
        self._V = V
        self._R = np.zeros((V.shape[1], V.shape[1]), V.dtype)
        # Updates reach V with the next product, and R when someone looks at it.
        self._queue: list[Update] = []
        self._unmirrored: list[Update] = []
        # For each block, its first column in V and in R. Its rows of R are zero to the left of that.
        self._starts_in_V: list[int] = []
        self._starts_in_R: list[int] = []

    @property
    def R(self) -> np.ndarray:
        if self._unmirrored:
            updates, self._unmirrored = self._unmirrored, []
            self.kernels.mirror(self._R, updates)
        return self._R[: self.width, : self.tracked]

    @property
    def blocks(self) -> int:
        return len(self._starts_in_V)

    def block_of(self, columns: range) -> int:
        return bisect_right(self._starts_in_V, columns.start) - 1

    def blocks_before(self, block: range) -> list[range]:
        starts = self._starts_in_V[: self.block_of(block) + 1]
        return [range(start, stop) for start, stop in pairwise(starts) if stop > start]

    def origin(self, columns: range) -> int:
        """The first column of R that these columns of V contribute to."""
        return self._starts_in_R[bisect_right(self._starts_in_V, columns.start) - 1]

    def vacant(self, width: int) -> np.ndarray:
        """Where the next block goes. The panel grows if it must."""
        rows, capacity = self._V.shape
        if self.width + width > capacity:
            grown = allocate(rows, max(self.width + width, 2 * capacity), self.dtype)
            grown[:, : self.width] = self.columns(range(self.width))
            self._V = grown
        return self._V[:, self.width : self.width + width]

    def admit(self, width: int) -> range:
        """Take the next columns of V, which the caller has filled, as a block."""
        block = range(self.width, self.width + width)
        self._starts_in_V.append(self.width)
        self._starts_in_R.append(self.tracked)
        self.width += width
        self.track(block)
        return block

    def track(self, columns: range) -> range:
        """Add columns to R that follow the vectors now in these columns of V."""
        added = range(self.tracked, self.tracked + len(columns))
        rows, room = self._R.shape
        if self.width > rows or added.stop > room:
            more_rows, more_room = (self.width > rows) * self.width, (added.stop > room) * added.stop
            self._R = np.pad(self._R, ((0, more_rows), (0, more_room)))
            room += more_room
        self._R.ravel()[columns.start * room + added.start : columns.stop * room : room + 1] = 1
        self.tracked = added.stop
        return added

    def truncate(self, width: int, tracked: int) -> None:
        """Forget the later columns of V and of R."""
        self.finish()
        self.R[width:] = self.R[:, tracked:] = 0
        self.width, self.tracked = width, tracked
        kept = bisect_right(self._starts_in_R, tracked - 1)
        del self._starts_in_V[kept:], self._starts_in_R[kept:]

    def update(self, target: range, against: range, F: Matrix, precision: Arithmetic | None = None) -> None:
        """V[:, target] ← (V[:, target] − V[:, against] C) T⁻¹, where F is [C; T], or just C if T is the identity.

        It is in u unless a precision is given, and only queued.
        """
        extended = precision is not None and precision.extended
        update = self.kernels.prepare(target, against, F, extended, range(self.origin(target), self.tracked))
        self._queue.append(update)
        self._unmirrored.append(update)

    def inner(self, left: range, right: range, extended: int = 0) -> Matrix:
        """V[:, left]ᴴ V[:, right], in one pass over V with the queued updates and one Allreduce. Collective.

        `left` may neither start nor end after `right`. With `extended`, the result belongs to self.extended, and
        every product that involves one of that many first columns of `right` is accurate to u². Columns of `left`
        that come before `right` must then be finished ones.
        """
        precision = self.extended if extended else self.working
        queue, self._queue = self._queue, []
        local = self.kernels.sweep(self._V, queue, left, right, extended)
        return precision.matrix(self.comm.sum(local, precision.adder))

    def try_to_normalize(self, X: range, T: np.ndarray) -> np.ndarray | None:
        """X ← XT⁻¹, and then XᴴX, in one Allreduce, for a T that is only likely to give columns of norm about 1.

        Long columns would spoil X = VR for good. So each slab of rows is backed up first, and if one grows too much
        on any rank, all put X back, to within rounding, and return None.
        """
        block, whole = self.columns(X), range(len(X))
        update, step = self.kernels.prepare(whole, NOTHING, T, False, NOTHING), max(4096, 16 * len(X))
        backup = allocate(min(step, len(block)), len(X), self.dtype)
        # Off the diagonal the entries are small, and so are the errors of a plain sum over slabs.
        total, squares = np.zeros(T.shape, np.result_type(self.dtype, np.float64)), np.zeros(len(X), np.longdouble)
        changed = []
        for slab in (block[start : start + step] for start in range(0, len(block), step)):
            backup[: len(slab)] = slab
            products = self.kernels.sweep(slab, [update], whole, whole, 0)
            total += products
            squares += products.diagonal().real
            if not squares.max() <= LONGEST_COLUMN**2:
                slab[...], squares[0] = backup[: len(slab)], np.nan
                break
            changed.append(slab)
        np.fill_diagonal(total, squares)
        gram = self.comm.sum(total.astype(self.dtype))
        if np.isnan(gram[0, 0]):
            for slab in changed:
                slab[...] = slab @ T
            return None
        self._unmirrored.append(self.kernels.prepare(X, NOTHING, T, False, range(self.origin(X), self.tracked)))
        return gram

    def finish(self) -> None:
        """Run the queued updates."""
        if self._queue:
            queue, self._queue = self._queue, []
            self.kernels.sweep(self._V, queue, NOTHING, NOTHING, 0)

    def columns(self, columns: range) -> np.ndarray:
        """An up-to-date view. Whoever writes to it owes R the same change."""
        self.finish()
        return self._V[:, columns.start : columns.stop]

    def combination(self, C: np.ndarray) -> np.ndarray:
        """V C as a new matrix in Fortran order."""
        used = np.flatnonzero(C.any(axis=1)).max(initial=-1) + 1
        return (C[:used].T @ self.columns(range(used)).T).T

    def rows_of_R(self, columns: range) -> np.ndarray:
        """A view of the part of R that belongs to these columns of V."""
        return self.R[columns.start : columns.stop, self.origin(columns) :]

    def recombine(self, block: range, source: range, C: np.ndarray, rows_of_R: np.ndarray) -> None:
        """Replace a block by V[:, source] C, and its rows of R by those given. The last block may shrink."""
        target = block[: C.shape[1]]
        self.finish()
        if target:
            self.kernels.combine(self._V, target, source, C)
        self.rows_of_R(block)[: len(target)] = rows_of_R
        if len(target) < len(block):
            self.truncate(target.stop, self.tracked)

    def cholesky(self, G: Matrix, block: range, precision: Arithmetic | None = None) -> Matrix:
        """The Cholesky factor of the block's Gram matrix."""
        return self._factored((precision or self.working).pythagorean(G, 0), block)

    def pythagorean(self, M: Matrix, U: range, precision: Arithmetic | None = None) -> Matrix:
        """Arithmetic.pythagorean for M = [Q U]ᴴ[U ...], where Q is all the columns before U."""
        return self._factored((precision or self.working).pythagorean(M, U.start), U)

    def _factored(self, F: Matrix | None, block: range) -> Matrix:
        if F is None:
            raise self.breakdown(block, "its Gram matrix is not numerically positive definite")
        return F

    def breakdown(self, block: range, cause: str) -> BreakdownError:
        return BreakdownError(
            f"breakdown in block {self.block_of(block)}, at column {self.origin(block)}: {cause}. "
            'method="auto" copes with any finite matrix'
        )
