"""Columns whose squares would overflow or underflow are scaled by powers of two, which is exact."""

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError

# Ranks vote before they know that they have equally many columns, so columns share a fixed number of ballots.
BALLOTS = 4
VOTES = 2 * BALLOTS + 1
ORDINARY = np.repeat([1.0, 0.0], [BALLOTS, BALLOTS + 1])
"""The votes of a rank that needs no scaling."""
# By the size of a real number: binary exponents within which even the square of a column's rounding errors is normal.
SAFE_EXPONENTS = {8: (-300, 400), 4: (-20, 40)}
SAFE_SIZES = {size: (2.0**lowest, 2.0**highest) for size, (lowest, highest) in SAFE_EXPONENTS.items()}


def votes(sizes: np.ndarray, exponents: np.ndarray | None = None) -> np.ndarray:
    """This rank's view of columns of these largest entries, once divided by 2**exponents.

    One huge entry calls for scaling. Tiny entries do so only if no rank has ordinary ones in their column.
    """
    (least, most), listed = SAFE_SIZES[sizes.itemsize], sizes.tolist()
    if exponents is None and sum(listed) < most and min(listed, default=least) >= least:
        return ORDINARY
    (lowest, highest), ballots = SAFE_EXPONENTS[sizes.itemsize], np.zeros(VOTES)
    magnitudes, nonzero = np.frexp(sizes)[1] - (0 if exponents is None else exponents), sizes > 0
    ballot = np.arange(len(sizes)) % BALLOTS
    ballots[:BALLOTS] = np.bincount(ballot, ~nonzero | (magnitudes < lowest), BALLOTS) == 0
    ballots[BALLOTS:-1] = np.bincount(ballot, nonzero & (magnitudes < lowest), BALLOTS)
    ballots[-1] = (nonzero & (magnitudes > highest)).any()
    return ballots


def is_needed(totals: np.ndarray) -> bool:
    counts = totals.tolist()
    ordinary, tiny, huge = counts[:BALLOTS], counts[BALLOTS:-1], counts[-1]
    return bool(huge) or any(some and not enough for some, enough in zip(tiny, ordinary, strict=True))


def agree_on_exponents(sizes: np.ndarray, comm: Communicator, block: int) -> np.ndarray:
    """For each column, the power of two to divide it by. One synchronization."""
    comm.record_recovery(block, "very large or very small columns were scaled")
    return np.frexp(comm.max(sizes.astype(np.float64)))[1]


def scale(A: np.ndarray, exponents: np.ndarray | int) -> np.ndarray:
    """Multiply the columns of A by 2**exponents, in place. The factor itself need not be representable."""
    for part in (A.real, A.imag) if A.dtype.kind == "c" else (A,):
        np.ldexp(part, exponents, out=part)
    return A


def restored(R: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """A copy of R that belongs to the columns as the caller gave them."""
    if not np.count_nonzero(exponents):
        return R.copy()
    R = scale(R.copy(), exponents)
    if not np.isfinite(R).all():
        raise InputError(f"the norm of a column is too large for {R.dtype}, so R cannot be stored")
    return R
