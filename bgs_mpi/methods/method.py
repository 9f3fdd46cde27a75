"""What all schemes share. In the formulas, Q is the finished columns, U the pending block and X the new one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from bgs_mpi.methods.intra import IntraOrtho
from bgs_mpi.panel import Panel


@dataclass(frozen=True)
class Settings:
    intra: IntraOrtho
    drop: bool = False
    """A column with nothing new in it may be removed from the last block, instead of being replaced."""
    lone_block: bool = False
    """There will be just one block."""
    sketch: bool = False
    """That block is so tall that its first pass is best done on a sketch."""


class Method(ABC):
    """Orthogonalizes the panel's blocks as they are pushed. Both push() and flush() are collective."""

    normalizes_pending = True
    """Whether a pending block is already close to orthonormal."""
    doubtful = False
    """Whether the method has seen signs that this time it is not."""
    reveals_doubt = False
    """Whether the method looks for such signs at all."""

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
