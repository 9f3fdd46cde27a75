"""How long a block's first message is.

Ranks may be handed blocks of different widths by mistake, yet must send equally long messages to find that out. So
the length is fixed by the blocks before. A block that needs more sends its products in a second message.
"""

from bgs_mpi.methods.method import Method

# In entries. The first suits a first block of four columns; the second is for streams whose widths vary.
FIRST_ROOM, LEAST_VARYING_ROOM = 16, 4096


class Padding:
    """The same on all ranks, as it sees only the blocks that all have accepted."""

    def __init__(self, method: Method) -> None:
        self._method, self._parts = method, method.V.working.doubles
        self._last = self.widest = 0
        self._steady = True

    def room(self) -> int:
        """For the next block, in real numbers."""
        if not self._last:
            return FIRST_ROOM * self._parts
        if self._steady:
            return self._method.first_products(self._last) * self._parts
        return max(LEAST_VARYING_ROOM, self._method.first_products(self.widest)) * self._parts

    def most_room(self, width: int) -> int:
        """A bound on room() until the panel grows, if no block is wider than that, or than the widest so far."""
        widest = max(width, self.widest)
        return max(LEAST_VARYING_ROOM, (self._method.V.capacity + widest) * 2 * widest) * self._parts

    def accept(self, width: int) -> None:
        self._steady, self._last, self.widest = self._last in (0, width), width, max(width, self.widest)
