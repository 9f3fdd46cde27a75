"""Which columns depend on those before them, judged from R alone, and so alike on all ranks.

It is a Householder QR of R that passes over each column whose remainder is no larger than its threshold. R is nearly
triangular, so a reflection has only one entry more than there are dependent columns before it, and a dependent column
needs none. Judging a column costs in proportion to the independent ones times the dependent ones, at most.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from bgs_mpi.kernels import squared_norms

GROUP = 32
"""Reflections, and columns, are taken this many at a time, so that most of the work is matrix products."""


class Reflections(NamedTuple):
    """A product of reflections, I − WYᴴ, that acts on the rows from `start` on."""

    start: int
    W: np.ndarray
    Y_adjoint: np.ndarray

    @classmethod
    def none(cls, dtype: np.dtype) -> "Reflections":
        return cls(0, np.zeros((0, 0), dtype), np.zeros((0, 0), dtype))

    def apply(self, A: np.ndarray) -> None:
        rows = A[self.start : self.start + len(self.W)]
        rows -= self.W @ (self.Y_adjoint @ rows)

    def apply_adjoint(self, A: np.ndarray) -> None:
        rows = A[self.start : self.start + len(self.W)].T
        rows -= ((rows.conj() @ self.W) @ self.Y_adjoint).conj()

    def times(self, row: int, tau: complex, tail: np.ndarray) -> "Reflections":
        """This product times I − τvvᴴ, where v has a one in that row, and then the tail."""
        length, count = self.W.shape
        start = self.start if count else row
        v = np.zeros(max(length, row - start + 1 + len(tail)), self.W.dtype)
        v[row - start], v[row - start + 1 :][: len(tail)] = 1, tail
        W, Y_adjoint = np.zeros((len(v), count + 1), v.dtype, order="F"), np.zeros((count + 1, len(v)), v.dtype)
        W[:length, :count], Y_adjoint[:count, :length], Y_adjoint[count] = self.W, self.Y_adjoint, v.conj()
        v[:length] -= self.W @ (self.Y_adjoint @ v[:length])
        W[:, count] = tau * v
        return Reflections(start, W, Y_adjoint)


class Span(NamedTuple):
    """The span of the independent columns so far, in the coordinates of Q: the first columns of a unitary matrix.

    A small diagonal entry of R is no proof of dependence: an earlier dependent column has put a direction in Q that
    X did not have, and a later column may lie along it.
    """

    rank: int
    groups: tuple[Reflections, ...]
    """The factors of that matrix. Only the last has room for more."""

    @classmethod
    def empty(cls, dtype: np.dtype) -> "Span":
        return cls(0, (Reflections.none(dtype),))

    def extended(self, columns: np.ndarray, tol: float) -> tuple["Span", list[int]]:
        """The span with these further columns of R, and which of them add nothing to it."""
        thresholds = thresholds_of(columns, tol)
        if is_plainly_independent(columns[self.rank :], thresholds):
            return self._replace(rank=len(columns)), []
        return self.reduce(columns.copy(order="F"), thresholds)

    def reduce(self, E: np.ndarray, thresholds: np.ndarray) -> tuple["Span", list[int]]:
        """The same, and overwrite the columns with their coordinates in the new span. Pivots are real."""
        rank, groups, dependent = self.rank, list(self.groups), []
        (geqrf,) = get_lapack_funcs(("geqrf",), dtype=E.dtype)
        for first in range(0, E.shape[1], GROUP):
            block, applied = E[:, first : first + GROUP], len(groups) - 1
            for group in groups[:applied]:
                group.apply_adjoint(block)
            for j, column in enumerate(block.T, first):
                for group in groups[applied:]:
                    group.apply_adjoint(column)
                remainder, pivot = column[rank:], 0
                if len(nonzero := remainder.nonzero()[0]):
                    # larfg would take the tail on its own, and SciPy refuses an empty one.
                    reflection, (tau,), _, _ = geqrf(remainder[: nonzero[-1] + 1, None])
                    pivot, tail = reflection.item(0), reflection[1:, 0]
                    remainder[:] = 0
                if abs(pivot) <= thresholds[j]:
                    dependent.append(j)
                    continue
                if tau:
                    groups[-1] = groups[-1].times(rank, tau, tail)
                    if len(groups[-1].Y_adjoint) == GROUP:
                        groups.append(Reflections.none(E.dtype))
                remainder[0], rank = pivot, rank + 1
        return Span(rank, tuple(groups)), dependent


class Echelon(NamedTuple):
    """A = H E up to the thresholds, with a column of H and a row of E for each independent column of A.

    H is orthonormal, and E's pivots are positive.
    """

    H: np.ndarray
    E: np.ndarray
    dependent: list[int]


def echelon(A: np.ndarray, thresholds: np.ndarray) -> Echelon:
    E = A.copy(order="F")
    span, dependent = Span.empty(A.dtype).reduce(E, thresholds)
    signs = np.sign(E[np.arange(span.rank), np.delete(np.arange(E.shape[1]), dependent)].real)
    H = np.eye(len(A), span.rank, dtype=A.dtype) * signs
    for group in reversed(span.groups):
        group.apply(H[:, group.start :])
    return Echelon(H, signs[:, None] * E[: span.rank] + 0, dependent)  # adding 0 turns −0 into 0


def thresholds_of(columns: np.ndarray, tol: float | np.ndarray) -> np.ndarray:
    """tol times each column's norm. Only with check=False can the columns be too long to square."""
    squares = squared_norms(columns)
    return tol * (np.sqrt(squares) if math.isfinite(sum(squares.tolist())) else np.hypot.reduce(np.abs(columns)))


def is_plainly_independent(diagonal_block: np.ndarray, thresholds: np.ndarray) -> bool:
    return len(diagonal_block) == len(thresholds) and bool((np.abs(diagonal_block.diagonal()) > thresholds).all())
