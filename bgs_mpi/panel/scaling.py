"""Columns whose squares would overflow or underflow are scaled by powers of two, which is exact."""

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.stats import Recovery

# Ranks vote before they know that they have equally many columns, so columns share a fixed number of ballots.
BALLOTS = 16
VOTES = 2 * BALLOTS + 1


def _safe_range(sizes: np.ndarray) -> tuple[int, int]:
    """Binary exponents within which even the square of a column's rounding errors is a normal number."""
    return (-300, 400) if sizes.dtype == np.float64 else (-20, 40)


def votes(sizes: np.ndarray, exponents: np.ndarray | None = None) -> np.ndarray:
    """This rank's view of columns of these largest entries, once divided by 2**exponents.

    One huge entry calls for scaling. Tiny entries do so only if no rank has ordinary ones in their column.
    """
    lowest, highest = _safe_range(sizes)
    ballots = np.zeros(VOTES)
    listed = sizes.tolist()
    if exponents is None and 2.0**lowest <= min(listed, default=1) and max(listed, default=1) < 2.0**highest:
        ballots[:BALLOTS] = 1
        return ballots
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
    comm.stats.recoveries.append(Recovery(block, "very large or very small columns were scaled"))
    return np.frexp(comm.max(sizes.astype(np.float64)))[1]


def scale(A: np.ndarray, exponents: np.ndarray | int) -> np.ndarray:
    """Multiply the columns of A by 2**exponents, in place. The factor itself need not be representable."""
    for part in (A.real, A.imag) if A.dtype.kind == "c" else (A,):
        np.ldexp(part, exponents, out=part)
    return A


def restored(R: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """A copy of R that belongs to the columns as the caller gave them."""
    if not exponents.any():
        return R.copy()
    R = scale(R.copy(), exponents)
    if not np.isfinite(R).all():
        raise InputError(f"the norm of a column is too large for {R.dtype}, so R cannot be stored")
    return R
