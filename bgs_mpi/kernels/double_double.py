"""Small matrices in double-double. A complex one is held as a real one, a + ib as the block [[a, b], [−b, a]]."""

from typing import Protocol

import numpy as np

from bgs_mpi.kernels.arithmetic import Arithmetic, Hardware, smallest_pivot


def embed(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """The real matrix that acts as a complex one does. Its transpose stands for the adjoint."""
    rows, columns, *limbs = real.shape
    blocks = np.empty((2 * rows, 2 * columns, *limbs))
    blocks[0::2, 0::2] = blocks[1::2, 1::2] = real
    blocks[0::2, 1::2] = imaginary
    blocks[1::2, 0::2] = -imaginary
    return blocks


def as_real(A: np.ndarray) -> np.ndarray:
    """A in real doubles, embedded if it is complex."""
    return embed(A.real, A.imag) if A.dtype.kind == "c" else A.astype(np.float64, copy=False)


def with_zero_low_parts(values: np.ndarray) -> np.ndarray:
    return np.stack([values, np.zeros_like(values)], axis=-1)


class DoubleDouble:
    """limbs[i, j] is (hi, lo). `parts` is 2 if the matrix stands for a complex one."""

    __slots__ = ("limbs", "parts")

    def __init__(self, limbs: np.ndarray, parts: int) -> None:
        self.limbs, self.parts = limbs, parts

    def __getitem__(self, index: tuple[slice, slice]) -> "DoubleDouble":
        if self.parts == 1:
            return DoubleDouble(self.limbs[index], 1)
        doubled = tuple(slice(side.start and 2 * side.start, side.stop and 2 * side.stop) for side in index)
        return DoubleDouble(self.limbs[doubled], 2)


class Routines(Protocol):
    """A backend's operations on real limbs. Each overwrites its first argument, which is contiguous."""

    adder: int

    def downdate(self, A: np.ndarray, W: np.ndarray, Z: np.ndarray) -> None: ...

    def pythagorean(self, M: np.ndarray, k: int, smallest_pivot: float) -> bool: ...

    def solve(self, P: np.ndarray, R: np.ndarray) -> None: ...


class DoubleDoubleArithmetic:
    """u² for float64 and complex128."""

    extended = True

    def __init__(self, dtype: np.dtype, routines: Routines) -> None:
        self._routines = routines
        self._parts = 2 if dtype.kind == "c" else 1
        self._smallest_pivot = smallest_pivot(dtype)
        self.adder: int | None = routines.adder

    def matrix(self, values: np.ndarray) -> DoubleDouble:
        limbs = values[:, :, 0] if self._parts == 1 else embed(values[:, :, 0], values[:, :, 1])
        return DoubleDouble(limbs, self._parts)

    def widened(self, A: np.ndarray) -> DoubleDouble:
        return DoubleDouble(with_zero_low_parts(as_real(A)), self._parts)

    def rounded(self, A: DoubleDouble) -> np.ndarray:
        return A.limbs[:, :, 0].copy() if self._parts == 1 else A.limbs[0::2, :, 0].copy().view(np.complex128)

    def downdate(self, A: DoubleDouble, W: DoubleDouble, Z: DoubleDouble) -> DoubleDouble:
        result = A.limbs.copy()
        self._routines.downdate(result, W.limbs, Z.limbs)
        return DoubleDouble(result, self._parts)

    def less_identity(self, A: DoubleDouble) -> np.ndarray:
        difference = (A.limbs[:, :, 0] - np.eye(len(A.limbs))) + A.limbs[:, :, 1]
        return self.rounded(DoubleDouble(difference[:, :, None], self._parts))

    def pythagorean(self, M: DoubleDouble, k: int) -> DoubleDouble | None:
        F = M.limbs.copy()
        if not self._routines.pythagorean(F, self._parts * k, self._smallest_pivot):
            return None
        if self._parts == 2:
            # Rounding leaves the two rows of each block slightly apart, and the diagonal slightly complex.
            F[np.arange(2 * k, len(F), 2), np.arange(1, len(F) - 2 * k, 2)] = 0
            F = embed(F[0::2, 0::2], F[0::2, 1::2])
        return DoubleDouble(F, self._parts)

    def solve(self, R: DoubleDouble, P: DoubleDouble) -> DoubleDouble:
        result = P.limbs.copy()
        self._routines.solve(result, R.limbs)
        return DoubleDouble(result, self._parts)


def extended_arithmetic(dtype: np.dtype, routines: Routines) -> Arithmetic:
    """u² for a working type: float64 for the single precisions, and double-double for the others."""
    wider = np.result_type(dtype, np.float64)
    return DoubleDoubleArithmetic(dtype, routines) if wider == dtype else Hardware(wider, dtype)
