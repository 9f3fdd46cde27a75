"""The modes in rows of weight zero, which have no say in them: there, a mode is Xv/σ. Nothing here communicates."""

import math
from collections.abc import Sequence

import numpy as np

from bgs_mpi.panel import scaling

ROWS_AT_ONCE = 2048
# In units of eps·‖X‖: how far rounding alone takes Uσ from Xv.
ROUNDING = 16


def times(blocks: Sequence[np.ndarray], G: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
    """These rows of the blocks side by side, times G."""
    total, first = np.zeros((len(blocks[0][rows]), G.shape[1]), G.dtype), 0
    for block in blocks:
        total += block[rows] @ G[first : first + block.shape[1]]
        first += block.shape[1]
    return total


def follow(
    U: np.ndarray, rows: np.ndarray, X: Sequence[np.ndarray], V: np.ndarray, s: np.ndarray, exponent: int, slack: float
) -> None:
    """Set these rows of U to XV / (2**exponent · s), where they are not that already. X is those rows, in blocks.

    They hold what the updates of all rows made of them. For a copy of another row, such as a ghost entry, that is the
    same as in the original, and so better than Xv/σ. It is kept if its share in X is right to within the `slack` that
    every row has, in the units of s. For any other row it is as a rule noise.
    """
    fractions, powers = np.frexp(np.where(s > 0, s, math.inf))
    for start in range(0, len(rows), ROWS_AT_ONCE):
        part = slice(start, start + ROWS_AT_ONCE)
        carried, XV = U[rows[part]], times(X, V, part)
        # So the quotient overflows only if it must, even for a fill value that is huge against the rest.
        quotients = scaling.scale(XV * (0.5 / fractions), 1 - powers - exponent)
        misfits = np.abs(carried * s - scaling.scale(XV, -exponent)).max(axis=1, initial=0, keepdims=True)
        U[rows[part]] = np.where(misfits <= slack, carried, quotients)
