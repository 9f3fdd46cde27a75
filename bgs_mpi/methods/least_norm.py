"""The shortest x that minimizes ‖Ex − c‖, for an E that every rank holds and that has no more rows than columns.

Time and memory grow in proportion to the columns of E, and to those of c.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import get_lapack_funcs

from bgs_mpi.comm import Communicator
from bgs_mpi.panel import scaling

# A weight below this many eps, between columns of equal norm, is mere rounding.
NEGLIGIBLE = 100
# The least-norm solution may leave this many times the misfit of one that does without the dependent columns.
MOST_EXCESS = 1e3


class Solution(NamedTuple):
    x: np.ndarray
    rank: int
    squared_residuals: np.ndarray


def least_norm_solution(
    E: np.ndarray, c: np.ndarray, tol: float, exponents: np.ndarray, comm: Communicator
) -> Solution:
    """The norm is that of x / 2**exponents, which is the caller's x. `comm` only takes notes."""
    norms = np.sqrt(_squares(E))
    x, rank = None, len(E)
    if not norms.any():
        x, rank = np.zeros((E.shape[1], c.shape[1]), E.dtype), 0
    elif len(E) < E.shape[1] and not exponents.any():
        x = _from_independent_rows(E, c, tol * norms.max())
    if x is None:
        x, rank = _by_pivoting(E, c, norms, tol, exponents, comm)
    return Solution(x, rank, _squares(E @ x - c))


def _squares(A: np.ndarray) -> np.ndarray:
    """The squared norms of the columns, with no temporary as large as A."""
    squares = np.einsum("ij,ij->j", A.real, A.real)
    return squares + np.einsum("ij,ij->j", A.imag, A.imag) if A.dtype.kind == "c" else squares


def _from_independent_rows(E: np.ndarray, c: np.ndarray, threshold: float) -> np.ndarray | None:
    """x = Eᴴ(EEᴴ)⁻¹c, refined once. None unless E is well-conditioned, and pivoting would find no small remainder."""
    potrf, trtri = get_lapack_funcs(("potrf", "trtri"), (E,))
    adjoint = E.conj().T
    T, failed = potrf(E @ adjoint)
    if failed:
        return None
    inverse = trtri(T)[0]
    least_singular_value = 1 / np.linalg.norm(inverse)
    # The first x errs by eps·κ², and the refinement squares that, down to the eps·κ of any stable method.
    accurate = np.finfo(E.dtype).eps * (np.linalg.norm(T) / least_singular_value) ** 3 < 1
    if not (accurate and least_singular_value > threshold * np.sqrt(E.shape[1])):
        return None
    x = adjoint @ (inverse @ (inverse.conj().T @ c))
    x += adjoint @ (inverse @ (inverse.conj().T @ (c - E @ x)))
    return x


def _by_pivoting(
    E: np.ndarray, c: np.ndarray, norms: np.ndarray, tol: float, exponents: np.ndarray, comm: Communicator
) -> tuple[np.ndarray, int]:
    """E D⁻¹ P = H [T₁ T₂; 0 0], where D holds the column norms, P the pivots, and T₁ is triangular."""
    eps, n = float(np.finfo(E.dtype).eps), E.shape[1]
    # Pivoting on columns of equal norm keeps ill-conditioned early ones from magnifying the rounding of later ones.
    equilibrated = np.divide(E, np.where(norms > 0, norms, 1), order="F")
    H, T, pivots = scipy.linalg.qr(equilibrated, overwrite_a=True, mode="economic", pivoting=True, check_finite=False)
    rank = max(1, int(np.count_nonzero(np.abs(T.diagonal()) > tol)))
    T, sizes, projected = T[:rank], norms[pivots, None], H[:, :rank].conj().T @ c
    x = np.zeros((n, c.shape[1]), E.dtype)
    basic = scipy.linalg.solve_triangular(T[:, :rank], projected, check_finite=False) / sizes[:rank]
    x[pivots[:rank]] = basic
    if rank == n or not x.size:
        return x, rank

    # In pivoted order, column j of E is E[:, :rank] C[:, j]. A weight that is mere rounding must go: if column j is
    # far longer than the one it points to, the least norm would lean on it.
    C = scipy.linalg.solve_triangular(T[:, :rank], T, check_finite=False)
    C[:, :rank] = np.eye(rank)
    C[np.abs(C) <= min(tol, NEGLIGIBLE * eps)] = 0
    C *= sizes.T
    C /= sizes[:rank]
    shortest = _shortest_solution(C, basic, exponents[pivots])

    def excess(z: np.ndarray) -> np.ndarray:
        weighted = z * sizes[: len(z)]
        return np.abs(T[:, : len(z)] @ weighted - projected).sum(axis=0) + eps * np.abs(weighted).sum(axis=0)

    spoiled = ~(excess(shortest) <= np.maximum(MOST_EXCESS * excess(basic), np.sqrt(eps * _squares(c))))
    if spoiled.any():
        reason = "rounding would spoil the residual of the least-norm solution, so dependent columns got x = 0"
        comm.record_recovery(0, reason)
        shortest[:, spoiled] = x[pivots][:, spoiled]
    x[pivots] = shortest
    return x, rank


def _shortest_solution(C: np.ndarray, y: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Solve Cx = y so that x / 2**exponents has least norm. C is overwritten."""
    used = exponents[C.any(axis=0)]
    relative = exponents - (used.max() + used.min()) // 2
    if relative.any():
        scaling.scale(C, relative)
    # With rows sorted by size and columns pivoted, Householder QR is accurate row by row.
    order = np.argsort(-np.abs(C).max(axis=0))
    C = C[:, order]
    Z, T, pivots = scipy.linalg.qr(C.conj().T, mode="economic", pivoting=True, check_finite=False)
    x = np.zeros((len(Z), y.shape[1]), y.dtype)
    # Refinement makes each equation hold relative to its own size, which the residual of E needs.
    for _ in range(3):
        x += Z @ scipy.linalg.solve_triangular(T, (y - C @ x)[pivots], trans="C", check_finite=False)
    x[order] = x.copy()
    return scaling.scale(x, relative[:, None]) if relative.any() else x
