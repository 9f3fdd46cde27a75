"""Small matrices in double-double, as arrays indexed [i, j, part, limb]. A real entry has one part."""

from typing import Protocol

import numpy as np

from bgs_mpi.kernels.arithmetic import smallest_pivot

DOUBLE = np.dtype(np.float64)


def with_zero_low_parts(values: np.ndarray) -> np.ndarray:
    return np.stack([values, np.zeros_like(values)], axis=-1)


class Routines(Protocol):
    """A backend's operations on such arrays. Each overwrites its first argument, which is contiguous."""

    adder: int

    def pythagorean(self, M: np.ndarray, k: int, smallest_pivot: float) -> bool: ...

    def solve(self, P: np.ndarray, R: np.ndarray) -> None: ...


class DoubleDoubleArithmetic:
    """u² for float64 and complex128."""

    extended = True

    def __init__(self, dtype: np.dtype, routines: Routines) -> None:
        self._dtype, self._routines = dtype, routines
        self._parts = 2 if dtype.kind == "c" else 1
        self._smallest_pivot = smallest_pivot(dtype)
        self.adder: int | None = routines.adder
        self.doubles = 2 * self._parts

    def matrix(self, message: np.ndarray, rows: int, columns: int) -> np.ndarray:
        return np.ndarray((rows, columns, self._parts, 2), DOUBLE, message)

    def rounded(self, A: np.ndarray) -> np.ndarray:
        return A[:, :, :, 0].copy().view(self._dtype)[:, :, 0]

    def less_identity(self, A: np.ndarray) -> np.ndarray:
        return (self.rounded(A) - np.eye(len(A))) + self.rounded(A[:, :, :, 1:])

    def pythagorean(self, M: np.ndarray, k: int, memory: np.ndarray | None = None) -> np.ndarray | None:
        F = np.ndarray(M.shape, DOUBLE, memory)
        F[...] = M
        return F if self._routines.pythagorean(F, k, self._smallest_pivot) else None

    def solve(self, R: np.ndarray, P: np.ndarray) -> np.ndarray:
        result = P.copy()
        self._routines.solve(result, R)
        return result
