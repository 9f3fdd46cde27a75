"""The small matrices that all ranks hold, in the working precision u or in u²."""

import math
from typing import Any, Protocol

import numpy as np
from scipy.linalg import get_lapack_funcs

Matrix = Any
"""An ndarray or a DoubleDouble. Methods only slice it and hand it to the Arithmetic that it came from."""


class Arithmetic(Protocol):
    extended: bool
    """Whether the precision is u²."""
    adder: int | None
    """The address of the C function that sums the local products, if MPI_SUM will not do."""

    def matrix(self, values: np.ndarray) -> Matrix:
        """A product from Kernels.sweep, as a matrix."""

    def widened(self, A: np.ndarray) -> Matrix:
        """A working-precision matrix in this precision."""

    def rounded(self, A: Matrix) -> np.ndarray:
        """A in the working precision."""

    def downdate(self, A: Matrix, W: Matrix, Z: Matrix) -> Matrix:
        """A − WᴴZ."""

    def less_identity(self, A: Matrix) -> np.ndarray:
        """A − I for a square A, rounded to doubles."""

    def cholesky(self, A: Matrix) -> Matrix | None:
        """The upper triangular R with RᴴR = A, or None if A is not positive definite in this precision."""

    def solve_adjoint(self, R: Matrix, P: Matrix) -> Matrix:
        """R⁻ᴴP for an upper triangular R."""

    def solve(self, R: Matrix, P: Matrix) -> Matrix:
        """R⁻¹P for an upper triangular R."""


def smallest_pivot(dtype: np.dtype) -> float:
    """Below this, the squares that a Cholesky pivot came from lost digits to underflow."""
    info = np.finfo(dtype)
    return math.sqrt(float(info.tiny) / float(info.eps))


class Hardware:
    """Arithmetic in a type that LAPACK has: every working precision, and u² for the single ones."""

    adder: int | None = None

    def __init__(self, dtype: np.dtype, working: np.dtype) -> None:
        self.dtype, self.working = dtype, working
        self.extended = dtype != working
        self._potrf, self._trtrs, self._trtri = get_lapack_funcs(("potrf", "trtrs", "trtri"), dtype=dtype)
        self._smallest_pivot = smallest_pivot(working)

    def matrix(self, values: np.ndarray) -> np.ndarray:
        return values

    def widened(self, A: np.ndarray) -> np.ndarray:
        return A.astype(self.dtype, copy=False)

    def rounded(self, A: np.ndarray) -> np.ndarray:
        return A.astype(self.working) if self.extended else A

    def downdate(self, A: np.ndarray, W: np.ndarray, Z: np.ndarray) -> np.ndarray:
        return A - W.conj().T @ Z

    def less_identity(self, A: np.ndarray) -> np.ndarray:
        return A - np.eye(len(A))

    def cholesky(self, A: np.ndarray) -> np.ndarray | None:
        R, info = self._potrf(A)
        pivots = R.diagonal().real.tolist()
        return R if info == 0 and math.isfinite(sum(pivots)) and min(pivots) > self._smallest_pivot else None

    def solve_adjoint(self, R: np.ndarray, P: np.ndarray) -> np.ndarray:
        return self._trtrs(R, P, trans=2)[0]

    def solve(self, R: np.ndarray, P: np.ndarray) -> np.ndarray:
        return self._trtrs(R, P)[0]

    def inverse(self, R: np.ndarray) -> np.ndarray:
        """R⁻¹ for a triangular R with no zero on its diagonal. For estimates only."""
        return self._trtri(R)[0]
