"""Column pivoting, done on R alone: if X = QR and R[:, p] = HT, then X[:, p] = (QH)T. Alike on all ranks."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg


class Pivoted(NamedTuple):
    """R[:, permutation] = H T, with H unitary, and T upper triangular with a real, non-negative diagonal."""

    H: np.ndarray
    T: np.ndarray
    permutation: np.ndarray
    rank: int


def pivoted(R: np.ndarray, tol: float) -> Pivoted:
    """The rank counts singular values above tol·σ₁, and the first `rank` columns are well clear of dependence.

    Taking the longest remainder first nearly always achieves that. Where it does not, as on Kahan's matrix, columns
    are exchanged across the boundary, as in Gu and Eisenstat's strong rank-revealing QR.
    """
    if R.size == 0:
        return Pivoted(R, R, np.arange(0), 0)
    R = R.astype(np.result_type(R, np.float64))
    H, T, permutation = scipy.linalg.qr(R, pivoting=True, check_finite=False)
    # Dividing by the largest entry keeps σ₁ from overflowing.
    largest = abs(T[0, 0]) or 1.0
    s = scipy.linalg.svdvals(T / largest, check_finite=False)
    rank = int(np.count_nonzero(s > tol * s[0]))
    # Every exchange multiplies det T[:rank, :rank] by 2 or more, so only rounding could keep them going.
    for _ in range(len(R)):
        if (pair := _best_exchange(T / largest, rank)) is None:
            break
        permutation[pair] = permutation[pair[::-1]]
        H, T, permutation = _pivoted_within_parts(R, permutation, rank)
    signs = np.where(T.diagonal().real < 0, -1.0, 1.0)
    return Pivoted(H * signs, np.triu(T * signs[:, None]), permutation.astype(np.intp), rank)


def _best_exchange(T: np.ndarray, rank: int) -> list[int] | None:
    """For T = [A B; 0 C], the column of A and the one of B whose exchange enlarges det A most, if by much."""
    if not 0 < rank < len(T) or not T.diagonal()[:rank].all():
        return None
    inverse = scipy.linalg.solve_triangular(T[:rank, :rank], np.eye(rank), check_finite=False)
    lengths = np.outer(np.linalg.norm(inverse, axis=1), np.linalg.norm(T[rank:, rank:], axis=0))
    growth = np.hypot(np.abs(inverse @ T[:rank, rank:]), lengths)
    i, j = divmod(int(growth.argmax()), growth.shape[1])
    return [i, rank + j] if max(2, math.sqrt(len(T))) < growth[i, j] < math.inf else None


def _pivoted_within_parts(R: np.ndarray, order: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pivoted QR of R[:, order] in which the first `rank` columns stay the first."""
    H, A, first = scipy.linalg.qr(R[:, order[:rank]], pivoting=True, check_finite=False)
    rest = H.conj().T @ R[:, order[rank:]]
    G, C, last = scipy.linalg.qr(rest[rank:], pivoting=True, check_finite=False)
    H[:, rank:] = H[:, rank:] @ G
    return H, np.c_[A, np.r_[rest[:rank, last], C]], np.r_[order[:rank][first], order[rank:][last]]
