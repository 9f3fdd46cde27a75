"""Blocks that arrive one at a time: what Basis and GMRES share. Their checks ride on the method's own reduction."""

import numpy as np

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement, ScalingNeeded
from bgs_mpi.calls.prologue import plain_numpy
from bgs_mpi.errors import BreakdownError
from bgs_mpi.kernels import polished
from bgs_mpi.methods.method import SOUND, Method
from bgs_mpi.panel import scaling
from bgs_mpi.panel.dependence import echelon, is_plainly_independent, thresholds_of


class Stream:
    """Every method of this class is collective."""

    def __init__(self, method: Method) -> None:
        self.method, self.V = method, method.V
        # The next block is likely to be of the same magnitude as the last one that needed scaling.
        self._likely_exponent = 0

    def push(self, block: np.ndarray, agreement: Agreement, name: str, room: int | None = None) -> np.ndarray | None:
        """Push a block, which may lie in V.vacant() already. After an error the block is not there.

        Returns the exponents taken out of its columns, or None if there are none. A rank whose agreement holds a
        problem still passes some block, so as to reach the reduction. `room` is as for Agreement.ride.
        """
        width = not self._likely_exponent and self.V.try_to_load(block)
        if not width:
            return self._push_unusual(block.reshape(len(block), 1) if block.ndim == 1 else block, agreement, name, room)
        agreement.votes = scaling.ORDINARY
        agreement.ride(room)
        try:
            self._push(width)
        except ScalingNeeded:
            with plain_numpy():
                place = self.V.vacant(width)
                return self._push_scaled(place, self.V.kernels.take(place, place))
        return None

    @plain_numpy()
    def _push_unusual(self, block: np.ndarray, agreement: Agreement, name: str, room: int | None) -> np.ndarray | None:
        """Scale the block as is likely to be right, and let the ranks vote on that."""
        width, exponents = block.shape[1], None
        place, sizes = self.V.vacant(width), np.ones(width, np.finfo(self.V.dtype).dtype)  # if the copy fails
        with agreement:
            sizes = self.V.weighed(place, self.V.kernels.take(place, block, sizes))
            arguments.require_finite(sizes, name)
            if self._likely_exponent:
                block = block.copy() if np.may_share_memory(block, place) else block
                exponents = np.full(width, self._likely_exponent, np.intc)
                scaling.scale(place, -exponents)
        agreement.votes = scaling.votes(sizes, exponents)
        agreement.ride(room)
        try:
            self._push(width)
        except ScalingNeeded:
            if self.V.examine_product():  # the sizes were a guess
                with Agreement(self.V.comm) as second:
                    sizes = self.V.weighed(place, self.V.kernels.take(place, block))
                    arguments.require_finite(sizes, name)
                second.reach()
            return self._push_scaled(block, sizes)
        return exponents

    def _push_scaled(self, block: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        V, width = self.V, len(sizes)
        exponents = scaling.agree_on_exponents(sizes, V.comm, V.blocks)
        self._likely_exponent = int(exponents.max())
        V.kernels.take(V.vacant(width), block)
        scaling.scale(V.vacant(width), -exponents)
        self._push(width)
        return exponents

    def restart(self, block: np.ndarray, agreement: Agreement) -> None:
        """Empty the panel, and push a block whose columns have norm 1."""
        self.rewind(0, 0)
        self.V.vacant(block.shape[1])[...] = block
        agreement.votes = scaling.ORDINARY
        agreement.ride()
        self._push(block.shape[1])

    def push_zeros(self) -> None:
        """Push a column of zeros, for the sake of a rider that will stop the step."""
        self.V.vacant(1)[...] = 0
        self._push(1)

    def _push(self, width: int) -> None:
        V = self.V
        before = V.width, V.tracked
        try:
            self.method.push(V.admit(width))
            if V.comm.rider is not None:
                V.comm.settle()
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
        if not U or self.method.state is not SOUND:
            return False
        if isinstance(tol, float):
            return V.working.least_novelty(V.last_columns_of_R()) > 2 * tol
        return is_plainly_independent(V.rows_of_R(U), thresholds_of(V.R[:, V.origin(U) :], 2 * tol))

    def drop_dependent(self, start: int, tol: float | np.ndarray) -> list[int]:
        """Keep only the new directions of the last block, which is finished and starts at that column of V.

        Returns the block's dependent columns. Not collective.
        """
        V = self.V
        block = range(start, V.width)
        columns = V.R[:, V.origin(block) :]
        if isinstance(tol, float) and len(block) == columns.shape[1] and V.working.least_novelty(columns) > tol:
            return []
        return self._drop(block, columns, tol)

    @plain_numpy()
    def _drop(self, block: range, columns: np.ndarray, tol: float | np.ndarray) -> list[int]:
        V = self.V
        rows, thresholds = V.rows_of_R(block), thresholds_of(columns, tol)
        if is_plainly_independent(rows, thresholds):
            return []
        H, E, dependent = echelon(rows, thresholds)
        V.recombine(block, block, polished(H), E)
        return dependent
