"""Taking in blocks on whose width the ranks have yet to agree, without a synchronization for that.

Ranks may be handed blocks of different widths by mistake, yet must send equally long messages to find that out. So
the length is fixed by the blocks before. A block that needs more sends its products in a second message. A rank that
has no usable block takes the step with a column of zeros, as far as its first sum.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.calls.prologue import plain_numpy
from bgs_mpi.panel import Panel, scaling

# In entries of a product: enough for a first block of four columns, and for most blocks where widths vary.
TIGHT_ROOM, AMPLE_ROOM = 16, 4096


class _Agreed(Exception):
    pass


class _Stop:
    """Rides for an agreement, and ends the step once that is settled."""

    outgrown, usual_totals = False, b""

    def __init__(self, agreement: Agreement, room: int | None) -> None:
        agreement.ride(room)
        self._agreement, self.header, self.room = agreement, agreement.header, room

    def settle(self, totals: np.ndarray) -> None:
        self._agreement.settle(totals)
        raise _Agreed


class Intake:
    """For one kind of step. It is the same on all ranks, as it sees only the blocks that all have accepted.

    `products` bounds the entries of the step's first sum, for a block of a given width. `stand_in` takes the step with
    a column of zeros.
    """

    def __init__(
        self, V: Panel, products: Callable[[int], int], stand_in: Callable[[], object], first_room: int
    ) -> None:
        self._V, self._products, self._stand_in, self._first_room = V, products, stand_in, first_room
        self._parts = V.working.doubles
        self._last = self._widest = self._extra = 0
        self.steady = 0
        """The width of the blocks in a run of one width, or 0. A further one needs no accept()."""

    def reserve(self, width: int) -> None:
        """Allocate the longest message until the panel grows, or a block is wider than this and all before it."""
        widest = max(width, self._widest)
        products = max(AMPLE_ROOM, (self._V.capacity + widest) * 2 * widest)
        self._V.comm.reserve(2 * (self._parts * products + self._V.extra_numbers(2 * widest)))

    def steady_room(self, width: int) -> int:
        """room_for, in a run of blocks of that width."""
        return self._products(width) * self._parts + self._extra

    def room_for(self, width: int, agreement: Agreement) -> int | None:
        """The room with which the agreement can ride on the step. Collective.

        With a width of 0, there is no step to follow, and the agreement is settled here.
        """
        if not self._last:
            room = self._first_room * self._parts + self._V.extra_numbers(4)
        elif self.steady:
            room = self.steady_room(self._last)
        else:
            room = max(AMPLE_ROOM, self._products(self._widest)) * self._parts
            room += self._extra
        # An inner product with messages of its own must meet the same number of columns on all ranks.
        if width and (width == self._last or not self._V.exchanges):
            return room
        self._agree_first(agreement, room)
        if width:
            self._V.comm.record_recovery(self._V.blocks, "the ranks had to agree on the block's width first")
        return None

    @plain_numpy()
    def _agree_first(self, agreement: Agreement, room: int) -> None:
        agreement.votes = scaling.ORDINARY
        if self._V.exchanges and not self._last:
            agreement.reach()
            return
        self._V.comm.rider = _Stop(agreement, room)
        self._V.phantom_columns = self._last - 1 if self._V.exchanges else 0
        try:
            with suppress(_Agreed):
                self._stand_in()
        finally:
            self._V.phantom_columns = 0

    def accept(self, width: int, agreement: Agreement, block: int) -> None:
        if agreement.outgrown:
            agreement.outgrown = False
            self._V.comm.record_recovery(block, "the block was wider than those before it")
        self.steady = width if self._last in (0, width) else 0
        self._last, self._widest = width, max(width, self._widest)
        self._extra = self._V.extra_numbers(2 * self._widest)
