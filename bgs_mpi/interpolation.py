"""Rows at which a basis interpolates well."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.prologue import public_call
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.kernels import kernels_for
from bgs_mpi.panel import allocate, scaling

# Squared lengths this close are a tie, which the first row wins. Otherwise rounding would choose among the mirror
# images of a symmetric problem, and differently on each number of ranks.
TIE = 1 - 1e-9
# Squared lengths are kept up by subtraction, and computed afresh once the largest has shrunk by this much.
STALE = 1e-4
ROWS_AT_ONCE = 4096


def interpolation_rows(U: ArrayLike, comm: Any = None) -> np.ndarray:
    """Choose as many rows as U has columns, from which a vector in its span is recovered stably (Q-DEIM). Collective.

    They are the pivots of a QR factorization of Uᴴ. It takes one synchronization for each, and two to start.

    Parameters
    ----------
    U : array_like
        This rank's rows of a basis, such as the modes of `svd`. It need not be orthonormal.
    comm : mpi4py communicator, optional
        COMM_WORLD by default.

    Returns
    -------
    numpy.ndarray
        Global row numbers, from 0, in the order chosen. The same on all ranks.

    Raises
    ------
    InputError
        If U is not finite, has more columns than rows, or has dependent columns.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> bgs.interpolation_rows([[0.6, 0.0], [0.0, 1.0], [0.8, 0.0]])
    array([1, 2])
    """
    with public_call("interpolation_rows", comm) as agreement:
        with agreement:
            U = arguments.as_matrix(U, "U", vector_is_column=True)
            dtype, n = arguments.working_dtype(U.dtype, "U"), U.shape[1]
            agreement.rows, agreement.least_rows = len(U), n
            agreement.facts |= {"the number of columns": n, "dtype": dtype.type.__name__}
            W = allocate(len(U), n, np.result_type(dtype, np.float64))
            sizes = kernels_for("native", W.dtype).take(W, U)
            arguments.require_finite(sizes, "U")
            agreement.comm.headroom = W.itemsize * (4 * len(W) + 3 * (min(len(W), ROWS_AT_ONCE) + n) * n)
        agreement.reach()
        communicator = agreement.comm
        counts, largest = zip(*communicator.allgather((len(W), float(sizes.max(initial=0)))), strict=True)
        scaling.scale(W, -math.frexp(max(largest))[1])
        return _pivots(W, sum(counts[: communicator.rank]), 4 * n * float(np.finfo(dtype).eps), communicator)


def _pivots(W: np.ndarray, first_row: int, tol: float, comm: Communicator) -> np.ndarray:
    """Take the longest row, take its direction out of all rows, and so on. W is overwritten."""
    n = W.shape[1]
    directions, chosen = np.zeros((n, n), W.dtype), np.zeros(n, np.intp)
    squares = _take_out(W, directions[:0])
    fresh = longest = 0.0
    step = 0
    while step < n:
        square, chosen[step], row = _longest_row(W, squares, first_row, comm)
        known = directions[:step]
        if square < STALE * fresh:
            squares, fresh = _take_out(W, known), 0.0
            continue
        fresh, longest = fresh or square, longest or square
        if not square > tol**2 * longest:
            raise InputError(f"U has {n} columns, but only {step} of them are independent")
        for _ in range(2):
            row = row - (row @ known.conj().T) @ known
        directions[step] = row / np.linalg.norm(row)
        squares -= np.abs(W @ directions[step].conj()) ** 2
        step += 1
    return chosen


def _longest_row(W: np.ndarray, squares: np.ndarray, first_row: int, comm: Communicator) -> tuple[float, int, Any]:
    """The largest of all ranks' squares, the number of the row that has it, and that row. One synchronization."""
    offer = None
    if len(W):
        most = max(float(squares.max()), 0.0)
        index = int(np.argmax(squares >= TIE * most))
        offer = (most, first_row + index, W[index].copy())
    offers = [offer for offer in comm.allgather(offer) if offer is not None]
    most = max(offer[0] for offer in offers)
    return next(offer for offer in offers if offer[0] >= TIE * most)


def _take_out(W: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Make the rows of W orthogonal to these orthonormal rows, and return their squared lengths."""
    squares = np.empty(len(W))
    for start in range(0, len(W), ROWS_AT_ONCE):
        part = W[start : start + ROWS_AT_ONCE]
        if len(directions):
            part -= (part @ directions.conj().T) @ directions
        squares[start : start + ROWS_AT_ONCE] = np.einsum("ij,ij->i", part.conj(), part).real
    return squares
