"""Least squares: the normal equations in u², and a rank-revealing QR where even u² is not enough."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.calls.prologue import library_call
from bgs_mpi.calls.rounding import rounding_facts
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.kernels import Arithmetic, Matrix, kernels_for
from bgs_mpi.methods import Auto
from bgs_mpi.methods.intra import householder
from bgs_mpi.methods.method import Settings
from bgs_mpi.panel import Panel, allocate, scaling
from bgs_mpi.panel.dependence import thresholds_of
from bgs_mpi.stats import Stats

# The normal equations err by about (uκ)², with scaled columns, and QR by at least uκ. Up to this eps·κ the former
# is far smaller, and the pivots are accurate enough to judge the rank by.
NORMAL_EQUATIONS_LIMIT = 1e-3


@dataclass(frozen=True, eq=False)
class LstsqResult:
    x: np.ndarray
    """The solution, on all ranks: a vector if b is one, and otherwise a column for each of b's."""
    residual_norms: np.ndarray
    """‖b − Ax‖₂ for each right-hand side."""
    rank: int
    stats: Stats


def lstsq(A: ArrayLike, b: ArrayLike, *, comm: Any = None, tol: float | None = None) -> LstsqResult:
    """Minimize ‖b − Ax‖₂, where A and b are this rank's rows. Collective.

    If columns of A are dependent, to within `tol` as in qr but with pivoting, the result is the solution of least norm.
    """
    communicator = Communicator(comm)
    with library_call(communicator):
        with Agreement(communicator) as agreement:
            A, B = arguments.as_matrix(A, "A"), arguments.as_matrix(b, "b", vector_is_column=True)
            if len(A) != len(B):
                raise InputError(f"A has {len(A)} rows, but b has {len(B)}")
            n, sides, vector = A.shape[1], B.shape[1], np.ndim(b) == 1
            if n == 0 or sides == 0:
                raise InputError(f"{'b' if n else 'A'} has no columns")
            dtype = np.result_type(arguments.working_dtype(A.dtype, "A"), arguments.working_dtype(B.dtype, "b"))
            tolerance = arguments.rank_tolerance(tol, dtype)
            agreement.facts = {
                "the number of columns": n,
                "the number of right-hand sides": sides,
                "dtype": dtype.type.__name__,
                "tol": tolerance,
                **rounding_facts(),
            }
            kernels = kernels_for("native", dtype)
            V = allocate(len(A), n + sides, dtype)
            sizes = np.concatenate([kernels.take(V[:, :n], A), kernels.take(V[:, n:], B)])
            arguments.require_finite(sizes[:n], "A")
            arguments.require_finite(sizes[n:], "b")
            agreement.votes = scaling.votes(sizes)
        agreement.reach()
        communicator.stats.backend = kernels.name
        exponents = agreement.scale(V, sizes)

        panel = Panel(V, communicator, kernels)
        gram = panel.inner(range(n + sides), range(n + sides), extended=n + sides).copy()
        x, rank = _normal_equations(panel, gram, n, tolerance), n
        if x is None:
            communicator.record_recovery(0, "A is too ill-conditioned for the normal equations")
            x, rank = _least_norm_solution(panel, n, sides, tolerance, exponents[:n])
        residual_norms = np.ldexp(_residual_norms(panel.extended, gram, x), exponents[n:])
        scaling.scale(x, exponents[n:] - exponents[:n, None])
        if not np.isfinite(x).all():
            raise InputError(f"the solution is too large for {dtype}")
    return LstsqResult(x[:, 0] if vector else x, residual_norms, rank, communicator.stats)


def _normal_equations(V: Panel, gram: Matrix, n: int, tol: float) -> np.ndarray | None:
    """The solution from the Gram matrix of [A b], or None if A may be rank-deficient."""
    extended = V.extended
    F = extended.pythagorean(gram[:n, :], 0)  # [R, QᴴB]
    if F is None:
        return None
    # The condition number of the scaled columns also bounds how close each is to the span of the others.
    condition = np.sqrt(V.working.squared_condition(extended.rounded(F[:, :n])))
    if not (V.eps * condition < NORMAL_EQUATIONS_LIMIT and tol * condition < 1):
        return None
    return extended.rounded(extended.solve(F[:, :n], F[:, n:]))


def _least_norm_solution(V: Panel, n: int, sides: int, tol: float, exponents: np.ndarray) -> tuple[np.ndarray, int]:
    """Reduce [A b] to [E c] with E of full row rank, and solve Ex = c."""
    method = Auto(V, Settings(householder, drop=True, lone_block=True))
    method.push(V.admit(n + sides))
    method.flush()
    norms = thresholds_of(V.R, 1.0)
    basic = np.zeros((n, sides), V.dtype)
    if not norms[:n].any():
        return basic, 0
    # Pivoting on columns of equal norm keeps ill-conditioned early ones from magnifying the rounding of later ones.
    H, T, pivots = scipy.linalg.qr(V.R[:, :n] / np.where(norms[:n] > 0, norms[:n], 1), pivoting=True)
    rank = max(1, int(np.count_nonzero(np.abs(T.diagonal()) > tol)))
    independent, E = pivots[:rank], T[:rank, np.argsort(pivots)] * norms[:n]
    c = H[:, :rank].conj().T @ V.R[:, n:]
    basic[independent] = V.working.solve(E[:, independent], c)
    if rank == n:
        return basic, rank

    # Column j of A is A[:, independent] C[:, j]. A weight that is mere rounding must go: if column j is far longer
    # than the one it points to, the least norm would lean on it.
    C = V.working.solve(E[:, independent], E)
    C[:, independent] = np.eye(rank)
    C[np.abs(C) * norms[independent, None] <= min(tol, 100 * V.eps) * norms[:n]] = 0
    x = _shortest_solution(C, basic[independent], exponents)
    excess, basic_excess = (np.abs(E @ z - c).sum(axis=0) + V.eps * norms[:n] @ np.abs(z) for z in (x, basic))
    spoiled = ~(excess <= np.maximum(1e3 * basic_excess, np.sqrt(V.eps) * norms[n:]))
    if spoiled.any():
        reason = "rounding would spoil the residual of the least-norm solution, so dependent columns got x = 0"
        V.comm.record_recovery(0, reason)
    return np.where(spoiled, basic, x), rank


def _shortest_solution(C: np.ndarray, y: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Solve Cx = y so that x / 2**exponents, which is the caller's x, has least norm."""
    used = exponents[C.any(axis=0)]
    relative = exponents - (used.max() + used.min()) // 2
    adjoint = scaling.scale(C, relative).conj().T
    # With rows sorted by size and columns pivoted, Householder QR is accurate row by row.
    order = np.argsort(-np.abs(adjoint).max(axis=1), kind="stable")
    Z, T, pivots = scipy.linalg.qr(adjoint[order], mode="economic", pivoting=True, check_finite=False)
    x = np.zeros((len(adjoint), y.shape[1]), y.dtype)
    # Refinement makes each equation hold relative to its own size, which the residual of A needs.
    for _ in range(3):
        rest = y - adjoint.conj().T @ x
        x[order] += Z @ scipy.linalg.solve_triangular(T, rest[pivots], trans="C", check_finite=False)
    return scaling.scale(x, relative[:, None])


def _residual_norms(extended: Arithmetic, gram: Matrix, x: np.ndarray) -> np.ndarray:
    """‖b − Ax‖² is zᴴGz with z = [x; −I]. In u² the cancellation does no harm, and no reduction is needed."""
    sides = x.shape[1]
    stacked = np.concatenate([x, -np.eye(sides, dtype=x.dtype)])
    z, zero = extended.widened(stacked), extended.widened(np.zeros_like(stacked))
    squares = extended.downdate(zero[:sides, :], z, extended.downdate(zero, gram, z))
    return np.sqrt(np.maximum(extended.rounded(squares).diagonal().real, 0))
