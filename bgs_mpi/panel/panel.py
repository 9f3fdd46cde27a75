"""The three operations in which every method is written.

                                          ⎡ R_Q  ·    · ⎤      Q  the finished columns
    the vectors so far  =  [ Q │ U │ X ]  ⎢     R_U   · ⎥      U  the pending block, which awaits its last pass
                                          ⎣           I ⎦      X  the new block

          ⎡ W  Z ⎤                                  ⎡ W  Z ⎤
    M  =  ⎢ Ω  Y ⎥  =  [Q U X]ᴴ [U X]         F  =  ⎢ T  P ⎥     TᴴT = Ω − WᴴW,  P = T⁻ᴴ(Y − WᴴZ)
          ⎣ Yᴴ G ⎦                                  ⎣ 0  · ⎦

inner() gives M, or a corner of it. pythagorean() makes F of M. update() applies F to the columns, and its inverse to
R, so the equation always holds. When V has become Q, R is the triangular factor: no method assembles it.
"""

from bisect import bisect_right

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import BreakdownError, Error
from bgs_mpi.kernels import Arithmetic, Kernels, Matrix
from bgs_mpi.panel.storage import Storage

NOTHING = range(0)
# At most this many matrices of the size of M are alive in a recovery, or in the SVD of a lone block's R.
TEMPORARIES = 24


def through(first: range, last: range) -> range:
    """Two runs of columns, and those between: through(Q, X) is [Q U X]."""
    return range(first.start, last.stop)


class Panel(Storage):
    """The local rows V of a tall matrix. M and F lie in memory that the next sum, or the next F, uses again."""

    # What a WeightedPanel changes
    euclidean = True
    exchanges = False
    """Whether an inner product may exchange messages before its sum."""
    phantom_columns = 0
    """If so: it is to exchange those of a block with this many more columns, and its result will not be used."""
    largest_shift = 1e3
    """In units of the diagonal. Only NaN keeps a Gram matrix indefinite beyond this."""
    gross = np.zeros(0)
    """About |x|ᴴ|B||x|, for the columns on the right of the last product. Zero or empty where no terms can cancel."""
    resolution = 0.0
    """The share of that below which xᴴBx is lost in rounding."""
    cancels = False
    """Whether it has ever been much larger than xᴴBx."""
    lost = 0.0
    """A bound on the norm of what was discarded for being lost in that rounding."""
    # What its owner may tell it
    open_ended = False
    """Blocks will keep coming, and meet the earlier ones from one side only."""
    watches = False
    """It is to raise NearlyNull."""
    may_lose = False
    """The owner answers for `lost`."""

    def __init__(self, V: np.ndarray, comm: Communicator, kernels: Kernels) -> None:
        super().__init__(V, kernels)
        self.comm, self.working, self.extended = comm, kernels.working, kernels.extended
        self.eps = self.working.eps
        self.factor_memory = np.empty(0)
        """Where an F can go: it is as long as any M so far."""
        self._reserved = (0, 0)

    def reserve(self, more: int, width: int, tracked: int = 0) -> bool:
        """Allocate now all that routine steps need for that many more columns, in blocks of at most that width.

        R gets as many more, or `tracked` if that is larger. Returns False if all that was there already.
        """
        columns, tracked = self.width + more, self.tracked + max(more, tracked)
        if columns <= self._reserved[0] and width <= self._reserved[1] and tracked <= self._columns_of_R:
            return False
        self._grow_V(columns)
        self._grow_R(columns, tracked)
        columns, width = min(self.capacity, self._rows_of_R), max(width, self._reserved[1])
        pair = min(2 * width, columns)
        temporaries = self._store.reserve(columns + pair, pair) + TEMPORARIES * columns * pair * self.dtype.itemsize
        self.comm.headroom = max(self.comm.headroom, temporaries)
        self._make_room(columns * pair * self.extended.doubles)
        self._reserved = (columns, width)
        return True

    def reserved(self) -> int:
        """For how many more columns there is room by that."""
        return min(self._reserved[0] - self.width, self._columns_of_R - self.tracked)

    def _make_room(self, doubles: int) -> None:
        if doubles > len(self.factor_memory):
            doubles = max(doubles, 2 * len(self.factor_memory))
            self.comm.reserve(doubles)
            self.factor_memory = np.empty(doubles)

    def inner(self, left: range, right: range, extended: int = 0) -> Matrix:
        """V[:, left]ᴴ V[:, right], in one pass over V with the queued updates, and one Allreduce. Collective.

        `left` may neither start nor end after `right`. With `extended`, the result belongs to self.extended, and
        every product that involves one of that many first columns of `right` is accurate to u². Columns of `left`
        that come before `right` must then be finished ones.
        """
        precision, comm, rows, columns = self.extended if extended else self.working, self.comm, len(left), len(right)
        length = rows * columns * precision.doubles
        if length > len(self.factor_memory):
            self._make_room(length)
        self._store.sweep(left, right, extended, comm.payload)
        comm.sum_payload(length, precision.adder)
        return precision.matrix(comm.payload, rows, columns)

    def inner_with(self, left: range, W: np.ndarray) -> np.ndarray:
        """V[:, left]ᴴ W in u, as a new matrix, for a W in Fortran order. Collective."""
        products = np.empty((len(left), W.shape[1]), np.result_type(self.dtype, np.float64))
        self._store.products_with(left, W, products)
        return self.comm.sum(products).astype(self.dtype, copy=False)

    def weighed(self, X: np.ndarray, largest: np.ndarray) -> np.ndarray:
        """The sizes by which to scale new columns with these largest entries: NaN if one that counts is not finite."""
        return largest

    def examine_product(self) -> bool:
        """Find out now how much each row counts. Returns whether that was unknown, and so took a sum. Collective."""
        return False

    def extra_numbers(self, width: int) -> int:
        """How many travel with the products of that many columns."""
        return 0

    def noise_scales(self) -> np.ndarray | None:
        """Factors for the rows of a random vector of Euclidean length 1, that give it about that norm. Collective."""
        return None

    def discard(self, U: range, spent: np.ndarray) -> None:
        """Take note that these columns, the first on the right of the last product, are about to go."""

    def gram(self, Q: range) -> np.ndarray:
        """QᴴQ for finished columns, whose lengths are not in question. Collective."""
        return self.inner(Q, Q)

    def rounding_errors(self, C: np.ndarray, H: np.ndarray) -> np.ndarray:
        """What rounding costs, beyond some eps·‖C‖, in projecting QC on the first 0, 1, 2, … columns of QH.

        Q is what was on the right of the last product.
        """
        return np.zeros(H.shape[1] + 1)

    def try_pythagorean(self, M: Matrix, k: int, precision: Arithmetic | None = None) -> Matrix | None:
        """F, where Q has k columns, or None if Ω − WᴴW is not numerically positive definite."""
        return (precision or self.working).pythagorean(
            M, k, self.factor_memory if M.nbytes <= self.factor_memory.nbytes else None
        )

    def pythagorean(self, M: Matrix, U: range, precision: Arithmetic | None = None) -> Matrix:
        """F, or a BreakdownError. With just Ω for M, this is a Cholesky factorization."""
        F = self.try_pythagorean(M, len(M) - len(U), precision)
        if F is None:
            raise self.breakdown(U, "its Gram matrix is not numerically positive definite")
        return F

    def update(self, target: range, against: range, F: Matrix, precision: Arithmetic | None = None) -> None:
        """V[:, target] ← (V[:, target] − V[:, against] C) T⁻¹, where F is [C; T], or just C if T is the identity.

        It is in u, with F rounded, unless a precision is given. It reaches R now, and V with the next pass.
        """
        origin = self._starts_in_R[bisect_right(self._starts_in_V, target.start) - 1]
        self._store.queue(target, against, F, precision is self.extended, origin, self.tracked)

    def beyond_shifts(self, block: range) -> Error:
        """Why even the largest shift leaves the block's Gram matrix indefinite."""
        return self.breakdown(block, "it is not finite")

    def breakdown(self, block: range, cause: str) -> BreakdownError:
        return BreakdownError(
            f"breakdown in block {self.block_of(block)}, at column {self.origin(block)}: {cause}. "
            'method="auto" copes with any finite matrix'
        )
