"""What all schemes share. Q, U, X, M and F are drawn in panel/panel.py."""

from abc import ABC, abstractmethod
from enum import Enum
from typing import NamedTuple

import numpy as np

from bgs_mpi.methods.intra import IntraOrtho
from bgs_mpi.panel import Panel


class Settings(NamedTuple):
    intra: IntraOrtho
    drop: bool = False
    """A column with nothing new in it may be removed from the last block, instead of being replaced."""
    lone_block: bool = False
    """There will be just one block."""
    sketch: bool = False
    """That block is so tall that its first pass is best done on a sketch."""
    original: np.ndarray | None = None
    """A copy of that block, which saves backing it up for that pass."""


class State(Enum):
    """What is known of the pending block."""

    PROJECTED = "orthogonalized against Q, but not normalized"
    NORMALIZED = "nearly orthonormal if the method's assumptions hold, which it does not test"
    SOUND = "nearly orthonormal, by a test of its first pass"
    DOUBTFUL = "normalized as far as one pass could, which the test says is not far enough"


TESTED = SOUND, DOUBTFUL = State.SOUND, State.DOUBTFUL


class Method(ABC):
    """Orthogonalizes the panel's blocks as they are pushed. Both push() and flush() are collective."""

    state = State.NORMALIZED
    guards_numpy = False
    """Whether push() itself enters plain_numpy() wherever it needs to, so that the caller may save the time."""

    def __init__(self, V: Panel, settings: Settings) -> None:
        self.V, self.settings, self.intra = V, settings, settings.intra
        self.pending = range(0)
        """The last block, while it waits for the next reduction to finish it. Otherwise empty."""

    @abstractmethod
    def push(self, X: range) -> None:
        """Finish the pending block and start on X, which follows it."""

    def flush(self) -> None:
        """Finish the pending block."""
        if self.pending:
            self.push(range(self.pending.stop, self.pending.stop))

    def before(self, X: range) -> tuple[range, range]:
        """Q and U."""
        U = self.pending or range(X.start, X.start)
        return range(U.start), U

    def first_products(self, width: int) -> int:
        """At most how many entries the first sum for a further block of that width has."""
        return (self.V.width + width) * (len(self.pending) + width)
