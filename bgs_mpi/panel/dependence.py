"""Which columns depend on those before them, judged from R alone, and so alike on all ranks."""

import math
from typing import NamedTuple

import numpy as np

from bgs_mpi.kernels import squared_norms


class Echelon(NamedTuple):
    """A = H E up to the thresholds. H is unitary; E has a row for each independent column, with a positive pivot."""

    H: np.ndarray
    E: np.ndarray
    dependent: list[int]


def echelon(A: np.ndarray, thresholds: np.ndarray) -> Echelon:
    """Householder QR that passes over each column whose remainder is no larger than its threshold."""
    E, H = A.copy(), np.eye(len(A), dtype=A.dtype)
    dependent: list[int] = []
    reach = 0  # R is nearly triangular, so a reflection need only reach down to the last nonzero so far
    for j, threshold in enumerate(thresholds):
        row = j - len(dependent)
        reach = max(reach, np.flatnonzero(E[:, j]).max(initial=-1) + 1)
        v = E[row:reach, j].copy()
        norm = np.linalg.norm(v)
        E[row:, j] = 0
        if norm <= threshold:
            dependent.append(j)
            continue
        phase = v[0] / abs(v[0]) if abs(v[0]) > np.finfo(A.dtype).tiny else 1
        v /= norm
        v[0] += phase
        v *= np.sqrt(2) / np.linalg.norm(v)
        rest, rotated = E[row:reach, j + 1 :], H[:, row:reach]
        rest -= np.outer(v, v.conj() @ rest)
        rotated -= np.outer(rotated @ v, v.conj())
        rest[0] *= -np.conj(phase)
        rotated[:, 0] *= -phase
        E[row, j] = norm
    return Echelon(H, E[: len(thresholds) - len(dependent)], dependent)


def thresholds_of(columns: np.ndarray, tol: float | np.ndarray) -> np.ndarray:
    """tol times each column's norm. Only with check=False can the columns be too long to square."""
    squares = squared_norms(columns)
    return tol * (np.sqrt(squares) if math.isfinite(sum(squares.tolist())) else np.hypot.reduce(np.abs(columns)))


def is_plainly_independent(diagonal_block: np.ndarray, thresholds: np.ndarray) -> bool:
    return len(diagonal_block) == len(thresholds) and bool((np.abs(diagonal_block.diagonal()) > thresholds).all())


class Span(NamedTuple):
    """The span of the independent columns so far, held as its orthogonal complement in the coordinates of Q.

    A small diagonal entry of R is no proof of dependence: an earlier dependent column has put a direction in Q that
    X did not have, and a later column may lie along it.
    """

    complement: np.ndarray

    @classmethod
    def empty(cls, dtype: np.dtype) -> "Span":
        return cls(np.zeros((0, 0), dtype))

    @classmethod
    def whole(cls, dimension: int, dtype: np.dtype) -> "Span":
        """Of that many independent columns."""
        return cls(np.zeros((dimension, 0), dtype))

    def extended(self, columns: np.ndarray, tol: float) -> tuple["Span", list[int]]:
        """The span with these further columns of R, and which of them add nothing to it."""
        known, spare = self.complement.shape
        thresholds = thresholds_of(columns, tol)
        if spare == 0 and is_plainly_independent(columns[known:], thresholds):
            return Span(np.zeros((len(columns), 0), columns.dtype)), []
        H, E, dependent = echelon(self._outside(columns), thresholds)
        return self._with_complement(H[:, len(E) :]), dependent

    def distances(self, columns: np.ndarray) -> np.ndarray:
        """How far these columns of coordinates are from the span."""
        return np.sqrt(squared_norms(self._outside(columns)))

    def _outside(self, columns: np.ndarray) -> np.ndarray:
        known = len(self.complement)
        return np.concatenate([self.complement.conj().T @ columns[:known], columns[known:]])

    def _with_complement(self, directions: np.ndarray) -> "Span":
        spare = self.complement.shape[1]
        return Span(np.concatenate([self.complement @ directions[:spare], directions[spare:]]))
