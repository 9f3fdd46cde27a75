"""The numpy and qd backends: the paper's literal arithmetic, with every marked line wholly in u²."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bgs_mpi.kernels.arithmetic import Hardware, Matrix
from bgs_mpi.kernels.double_double import DoubleDouble, extended_arithmetic, with_zero_low_parts
from bgs_mpi.kernels.scalars import Scalars


class ReferenceRoutines:
    """Matrix operations in double-double, from entrywise ones."""

    def __init__(self, scalars: Scalars) -> None:
        self.scalars = scalars
        self.adder = scalars.adder

    def product(self, W: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """WᵀZ, summed pairwise, a column at a time."""
        result = np.zeros((W.shape[1], Z.shape[1], 2))
        for j in range(Z.shape[1] if len(W) else 0):
            terms = self.scalars.multiply(W, Z[:, j : j + 1])
            while (half := len(terms) // 2) > 0:
                terms[:half] = self.scalars.add(terms[:half], terms[-half:])
                terms = terms[:-half]
            result[:, j] = terms[0]
        return result

    def downdate(self, A: np.ndarray, W: np.ndarray, Z: np.ndarray) -> None:
        A[...] = self.scalars.add(A, -self.product(W, Z))

    def _eliminate(self, rest: np.ndarray, weights: np.ndarray, row: np.ndarray) -> None:
        rest[...] = self.scalars.add(rest, -self.scalars.multiply(weights[:, None], row[None]))

    def pythagorean(self, M: np.ndarray, k: int, smallest_pivot: float) -> bool:
        A = M[k:]
        self.downdate(A, M[:k, : len(A)], M[:k])
        for i in range(len(A)):
            if not smallest_pivot**2 < A[i, i, 0] < np.inf:
                return False
            A[i, i] = self.scalars.sqrt(A[i, i])
            A[i, i + 1 :] = row = self.scalars.divide(A[i, i + 1 :], A[i, i])
            A[i + 1 :, i] = 0
            self._eliminate(A[i + 1 :, i + 1 :], row[: len(A) - i - 1], row)
        return True

    def solve(self, P: np.ndarray, R: np.ndarray) -> None:
        # With rows and columns in reverse order, R is the transpose of an upper triangular matrix.
        self.solve_transposed(P[::-1], R[::-1, ::-1].swapaxes(0, 1))

    def solve_transposed(self, P: np.ndarray, R: np.ndarray) -> None:
        for i in range(len(R)):
            P[i] = self.scalars.divide(P[i], R[i, i])
            self._eliminate(P[i + 1 :], R[i, i + 1 :], P[i])


def _real_limbs(V: np.ndarray) -> np.ndarray:
    """Columns as double-doubles, with the real and imaginary part of each side by side."""
    return with_zero_low_parts(np.ascontiguousarray(V).view(np.float64))


def _columns(V: np.ndarray, columns: range) -> np.ndarray:
    return V[:, columns.start : columns.stop]


class Update(NamedTuple):
    target: range
    against: range
    F: Matrix
    rounded: np.ndarray
    live: slice


class ReferenceKernels:
    def __init__(self, name: str, dtype: np.dtype, scalars: Scalars) -> None:
        self.name = name
        self._routines = ReferenceRoutines(scalars)
        self._wide = np.result_type(dtype, np.float64)
        self.working = Hardware(dtype, dtype)
        self.extended = extended_arithmetic(dtype, self._routines)

    def take(self, V: np.ndarray, X: np.ndarray) -> np.ndarray:
        V[...] = X
        return np.maximum(np.abs(V.real).max(axis=0, initial=0), np.abs(V.imag).max(axis=0, initial=0))

    def prepare(self, target: range, against: range, F: Matrix, extended: bool, live: range) -> Update:
        return Update(target, against, F, self.extended.rounded(F) if extended else F, slice(live.start, live.stop))

    def mirror(self, R: np.ndarray, updates: list[Update]) -> None:
        for target, against, _, F, live in updates:
            rows, k = R[target.start : target.stop, live], len(against)
            R[against.start : against.stop, live] += F[:k] @ rows
            if len(F) > k:
                rows[...] = F[k:] @ rows

    def _update(self, V: np.ndarray, update: Update) -> None:
        target, against, k = _columns(V, update.target), _columns(V, update.against), len(update.against)
        C, T = update.F[:k, :], update.F[k:, :]
        if isinstance(T, DoubleDouble):
            rest = _real_limbs(target)
            self._routines.downdate(rest, _real_limbs(against).swapaxes(0, 1), C.limbs)
            self._routines.solve_transposed(rest.swapaxes(0, 1), T.limbs)
            target[...] = rest[:, :, 0].copy().view(V.dtype)
        elif len(V):
            # In single precision, an extended F is in doubles, and carries the rest with it.
            rest = target - against @ C
            target[...] = solve_triangular(T, rest.T, trans="T", check_finite=False).T if len(T) else rest

    def sweep(self, V: np.ndarray, updates: list[Update], left: range, right: range, extended: int) -> np.ndarray:
        for update in updates:
            self._update(V, update)
        A, B = _columns(V, left), _columns(V, right)
        if not extended or V.dtype != self._wide:
            return np.ascontiguousarray(A.conj().T @ (B.astype(self._wide) if extended else B))
        products = self._routines.product(_real_limbs(A), _real_limbs(B))
        if V.dtype.kind != "c":
            return products[:, :, None]
        add = self._routines.scalars.add
        real, imaginary = add(products[::2, ::2], products[1::2, 1::2]), add(products[::2, 1::2], -products[1::2, ::2])
        return np.stack([real, imaginary], axis=2)

    def combine(self, V: np.ndarray, target: range, source: range, C: np.ndarray) -> None:
        _columns(V, target)[...] = _columns(V, source) @ C
