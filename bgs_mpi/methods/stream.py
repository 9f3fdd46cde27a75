"""Blocks that arrive one at a time: what Basis and GMRES share. Their checks ride on the method's own reduction."""

import numpy as np

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement, ScalingNeeded
from bgs_mpi.errors import BreakdownError
from bgs_mpi.methods.method import Method
from bgs_mpi.panel import scaling
from bgs_mpi.panel.dependence import echelon, is_plainly_independent, thresholds_of


class Stream:
    """Every method of this class is collective."""

    def __init__(self, method: Method) -> None:
        self.method, self.V = method, method.V
        # The next block is likely to be of the same magnitude as the last one that needed scaling.
        self._likely_exponent = 0

    def push(self, block: np.ndarray, agreement: Agreement, name: str, room: int | None = None) -> np.ndarray:
        """Push a block, and return the exponents taken out of its columns. After an error the block is not there.

        A rank whose agreement holds a problem still passes some block, so as to reach the reduction.
        """
        V = self.V
        before, width = (V.width, V.tracked), block.shape[1]
        exponents = np.full(width, self._likely_exponent, np.intc)
        if self._likely_exponent and np.may_share_memory(block, V.vacant(width)):
            block = block.copy()
        sizes = self._load(block, exponents)
        with agreement:
            arguments.require_finite(sizes, name)
        agreement.votes = scaling.votes(sizes, exponents if self._likely_exponent else None)
        agreement.ride(room)
        try:
            self._push(width, before)
        except ScalingNeeded:
            exponents = scaling.agree_on_exponents(sizes, V.comm, V.blocks)
            self._likely_exponent = int(exponents.max())
            self._load(block, exponents)
            self._push(width, before)
        return exponents

    def restart(self, block: np.ndarray, agreement: Agreement) -> None:
        """Empty the panel, and push a block whose columns have norm 1."""
        self.rewind(0, 0)
        self.V.vacant(block.shape[1])[...] = block
        agreement.ride()
        self._push(block.shape[1], (0, 0))

    def _load(self, block: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        place = self.V.vacant(block.shape[1])
        sizes = self.V.kernels.take(place, block)
        if exponents.any():
            scaling.scale(place, -exponents)
        return sizes

    def _push(self, width: int, before: tuple[int, int]) -> None:
        try:
            self.method.push(self.V.admit(width))
            self.V.comm.settle()
        except BaseException as error:
            self.rewind(*before)
            if isinstance(error, BreakdownError):
                self._discard_pending()
            raise

    def flush(self) -> None:
        try:
            self.method.flush()
        except BreakdownError:
            self._discard_pending()
            raise

    def _discard_pending(self) -> None:
        """A pending block that broke down would do so again at every later call."""
        if self.method.pending:
            self.rewind(self.method.pending.start, self.V.origin(self.method.pending))

    def rewind(self, width: int, tracked: int) -> None:
        """Go back to when the panel had this many columns in V and in R. Not collective."""
        self.V.truncate(width, tracked)
        pending = self.method.pending
        self.method.pending = range(min(pending.start, width), min(pending.stop, width))

    def is_surely_independent(self, tol: float | np.ndarray) -> bool:
        """Whether the first pass has shown that the pending block holds no dependent column. Not collective."""
        V, U = self.V, self.method.pending
        if not (U and self.method.reveals_doubt) or self.method.doubtful:
            return False
        return is_plainly_independent(V.rows_of_R(U), thresholds_of(V.R[:, V.origin(U) :], 2 * tol))

    def drop_dependent(self, start: int, tol: float | np.ndarray) -> list[int]:
        """Keep only the new directions of the last block, which is finished and starts at that column of V.

        Returns the block's dependent columns. Not collective.
        """
        V = self.V
        block = range(start, V.width)
        rows, thresholds = V.rows_of_R(block), thresholds_of(V.R[:, V.origin(block) :], tol)
        if is_plainly_independent(rows, thresholds):
            return []
        H, E, dependent = echelon(rows, thresholds)
        H = H[:, : len(E)]
        # A Newton step takes out the rounding that a long chain of reflections has left in H.
        H = H - H @ (H.conj().T @ H - np.eye(len(E), dtype=H.dtype)) / 2
        V.recombine(block, block, H, E)
        return dependent
