"""Least squares: by the normal equations in u² if A is tall, and on a copy of the whole of A if it is wide."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.calls.prologue import public_call
from bgs_mpi.calls.rounding import checksum
from bgs_mpi.errors import InputError
from bgs_mpi.kernels import native_kernels
from bgs_mpi.methods.exact_rank import exactly_independent
from bgs_mpi.methods.least_norm import Solution, least_norm_solution
from bgs_mpi.methods.normal_equations import NormalEquations
from bgs_mpi.panel import allocate, scaling
from bgs_mpi.panel.panel import TEMPORARIES
from bgs_mpi.stats import Stats

# From this many entries in the matrices that every rank holds, a synchronization costs nothing beside the work on
# them, and their memory may well run out on some ranks only.
LARGE = 2**22


@dataclass(frozen=True, eq=False)
class LstsqResult:
    x: np.ndarray
    """The solution, on all ranks: a vector if b is one, and otherwise a column for each of b's."""
    residual_norms: np.ndarray
    """‖b − Ax‖₂ for each right-hand side."""
    rank: int
    stats: Stats


def lstsq(A: ArrayLike, b: ArrayLike, *, comm: Any = None, tol: float | None = None) -> LstsqResult:
    """Find the shortest x that minimizes ‖b − Ax‖₂. Collective.

    Time and memory grow in proportion to the right-hand sides, and to the columns of an A that is wider than tall.

    Parameters
    ----------
    A : array_like
        This rank's rows of a dense matrix of any shape and rank.
    b : array_like
        The same rows of a vector, or of a matrix with a right-hand side in each column.
    comm : mpi4py.MPI.Intracomm, optional
        COMM_WORLD by default.
    tol : float, optional
        A column is dependent if at most this share of its norm lies outside the span of the independent ones, which
        are chosen by pivoting. By default 1e-13, or 2e-5 in single precision. With 0, a tall A loses only the
        columns that are exactly dependent.

    Returns
    -------
    LstsqResult
        With `x` (whole, and the same on every rank), `residual_norms`, `rank` and `stats`.

    Raises
    ------
    InputError
        On every rank, if an argument is unusable or not finite, if ranks disagree, or if x overflows.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> A = bgs.gallery.gaussian(100, 2)
    >>> result = bgs.lstsq(A, A @ [2.0, -3.0])
    >>> result.x.round(12).tolist(), result.rank
    ([2.0, -3.0], 2)
    """
    with public_call("lstsq", comm) as agreement:
        communicator = agreement.comm
        with agreement:
            A, B = arguments.as_matrix(A, "A"), arguments.as_matrix(b, "b", vector_is_column=True)
            if len(A) != len(B):
                raise InputError(f"A has {len(A)} rows, but b has {len(B)}")
            n, columns, vector = A.shape[1], A.shape[1] + B.shape[1], np.ndim(b) == 1
            dtype = np.result_type(arguments.working_dtype(A.dtype, "A"), arguments.working_dtype(B.dtype, "b"))
            tolerance = arguments.rank_tolerance(tol, dtype)
            agreement.rows = len(A)
            agreement.facts |= {
                "the number of columns": n,
                "the number of right-hand sides": B.shape[1],
                "dtype": dtype.type.__name__,
                "tol": tolerance,
            }
            kernels = native_kernels(dtype)
            V = allocate(len(A), columns, dtype)
            sizes = np.concatenate([kernels.take(V[:, :n], A), kernels.take(V[:, n:], B)])
            if not np.isfinite(sizes).all():
                arguments.require_finite(sizes[:n], "A")
                arguments.require_finite(sizes[n:], "b")
            agreement.votes = scaling.votes(sizes)
            communicator.headroom = TEMPORARIES * min(n * columns, LARGE) * dtype.itemsize
            if n * columns < LARGE:
                equations = NormalEquations(n, columns, communicator, kernels)
        agreement.reach()
        communicator.stats.backend, m = kernels.name, agreement.rows
        exponents, agreement.votes = agreement.scale(V, sizes), scaling.ORDINARY
        # Below eps, rounding cannot tell a small remainder from none.
        is_exact = tolerance < np.finfo(dtype).eps

        if m < n:
            whole = _gathered(V, m, agreement)
            with agreement:
                x, rank, squares = least_norm_solution(
                    whole[:, :n], whole[:, n:], tolerance, exponents[:n], communicator
                )
        else:
            if n * columns >= LARGE:
                with agreement:
                    equations = NormalEquations(n, columns, communicator, kernels)
                agreement.reach()
            equations.form(V, agreement)
            with agreement:
                x, rank, squares = equations.solve(
                    arguments.rank_tolerance(None, dtype) if is_exact else tolerance, exponents[:n]
                )
        if max(min(m, n) * columns, n * B.shape[1]) < LARGE:
            agreement.skip()
        else:
            with agreement:
                agreement.facts["the solution"] = checksum(x)
            agreement.reach()

        if m >= n > rank and is_exact:
            x, rank, squares = _of_exact_rank(Solution(x, rank, squares), equations, V[:, :n], exponents[:n], agreement)

        residual_norms = np.ldexp(np.sqrt(np.maximum(squares, 0)).astype(sizes.dtype), exponents[n:])
        if exponents.any():
            scaling.scale(x, exponents[n:] - exponents[:n, None])
        if not np.isfinite(x).all():
            raise InputError(f"the solution is too large for {dtype}")
    return LstsqResult(x[:, 0] if vector else x, residual_norms, rank, communicator.stats)


def _of_exact_rank(
    truncated: Solution, equations: NormalEquations, A: np.ndarray, exponents: np.ndarray, agreement: Agreement
) -> Solution:
    """The solution that keeps every column that is not exactly dependent. It has least norm if pivoting finds those."""
    independent = exactly_independent(A, agreement)
    if len(independent) == truncated.rank:
        return truncated
    if len(independent) < A.shape[1]:
        if (finest := equations.solve(0, exponents)).rank == len(independent):
            return finest
        agreement.comm.record_recovery(0, "rounding hides the least-norm solution, so dependent columns got x = 0")
    return equations.solve_with(independent, exponents)


def _gathered(V: np.ndarray, m: int, agreement: Agreement) -> np.ndarray:
    """All m rows, on every rank, in two synchronizations. No smaller matrix would do for a wide A of full rank."""
    comm = agreement.comm
    rows = np.zeros(comm.size)
    rows[comm.rank] = len(V)
    with agreement:
        whole = V if len(V) == m else np.zeros((m, V.shape[1]), V.dtype, order="F")
    agreement.ride()
    start = int(comm.sum(rows)[: comm.rank].sum())
    if whole is not V:
        whole[start : start + len(V)] = V
    return comm.sum(whole.T).T
