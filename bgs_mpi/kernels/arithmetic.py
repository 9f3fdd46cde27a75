"""The small matrices that all ranks hold, in the working precision u or in u²."""

import math
from typing import Any, Protocol

import numpy as np
from scipy.linalg import get_lapack_funcs

Matrix = Any
"""An ndarray; in double-double, with two more axes. Methods only slice it, and hand it back to its Arithmetic."""


class Arithmetic(Protocol):
    extended: bool
    """Whether the precision is u²."""
    adder: int | None
    """The address of the C function that sums the local products, if MPI_SUM will not do."""

    doubles: int
    """How many of them an entry of a product takes in a message."""

    def matrix(self, message: np.ndarray, rows: int, columns: int) -> Matrix:
        """The product at the start of a message, in the message's own memory."""

    def rounded(self, A: Matrix) -> np.ndarray:
        """A in the working precision."""

    def pythagorean(self, M: Matrix, k: int, memory: np.ndarray | None = None) -> Matrix | None:
        """From [[W, Z], [Ω, Y]], where W has k rows and Ω is square, make [[W, Z], [R, P]].

        R is upper triangular with RᴴR = Ω − WᴴW, and P = R⁻ᴴ(Y − WᴴZ). With k = 0 and no Y, this is a Cholesky
        factorization. The result is None if Ω − WᴴW is not positive definite in this precision.
        It may lie in `memory`, which must be as large as M.
        """

    def less_identity(self, A: Matrix) -> np.ndarray:
        """A − I for a square A, rounded to doubles."""

    def solve(self, R: Matrix, P: Matrix) -> Matrix:
        """R⁻¹P for an upper triangular R."""


def smallest_pivot(dtype: np.dtype) -> float:
    """Below this, the squares that a Cholesky pivot came from lost digits to underflow."""
    info = np.finfo(dtype)
    return math.sqrt(float(info.tiny) / float(info.eps))


def squared_norms(A: np.ndarray) -> np.ndarray:
    """Of the columns."""
    return (A.conj() * A).real.sum(axis=0)


def squared_size(A: np.ndarray) -> float:
    """In the Frobenius norm."""
    return float(np.vdot(A, A).real)


def polished(H: np.ndarray) -> np.ndarray:
    """A Newton step towards orthonormal columns. The loss of a chain of reflections would otherwise add to Q's."""
    return H - H @ (H.conj().T @ H - np.eye(H.shape[1], dtype=H.dtype)) / 2


class Hardware:
    """Arithmetic in a type that LAPACK has: every working precision, and u² for the single ones."""

    adder: int | None = None

    def __init__(self, dtype: np.dtype, working: np.dtype) -> None:
        self.dtype, self.working = dtype, working
        self.extended = dtype != working
        self._potrf, self._trtrs, self._trtri = get_lapack_funcs(("potrf", "trtrs", "trtri"), dtype=dtype)
        self._smallest_pivot = smallest_pivot(working)
        self.eps = float(np.finfo(dtype).eps)
        self.doubles = 2 if dtype.kind == "c" else 1

    def matrix(self, message: np.ndarray, rows: int, columns: int) -> np.ndarray:
        return np.ndarray((rows, columns), np.result_type(self.dtype, np.float64), message).astype(self.dtype)

    def rounded(self, A: np.ndarray) -> np.ndarray:
        return A.astype(self.working) if self.extended else A

    def pythagorean(self, M: np.ndarray, k: int, memory: np.ndarray | None = None) -> np.ndarray | None:
        s, F = len(M) - k, M.copy()
        if k:
            F[k:] -= M[:k, :s].conj().T @ M[:k]
        R, info = self._potrf(F[k:, :s])
        pivots = R.diagonal().real.tolist()
        if info or not math.isfinite(sum(pivots)) or min(pivots) <= self._smallest_pivot:
            return None
        F[k:, :s] = R
        if F.shape[1] > s:
            F[k:, s:] = self._trtrs(R, F[k:, s:], trans=2)[0]
        return F

    def less_identity(self, A: np.ndarray) -> np.ndarray:
        return A - np.eye(len(A))

    def solve(self, R: np.ndarray, P: np.ndarray) -> np.ndarray:
        return self._trtrs(R, P)[0]

    def inverse(self, R: np.ndarray) -> np.ndarray:
        """R⁻¹ for a triangular R with no zero on its diagonal. For estimates only."""
        return self._trtri(R)[0]

    def squared_condition(self, F: np.ndarray) -> float:
        """‖DT⁻¹‖² in the Frobenius norm, where T is the triangle at the bottom of F and D holds F's column norms."""
        return squared_size(np.sqrt(squared_norms(F))[:, None] * self.inverse(F[-F.shape[1] :]))

    def squared_distance(self, M: np.ndarray) -> float:
        """‖M − [0; I]‖² in the Frobenius norm."""
        rows, s = M.shape
        return squared_size(M) - 2 * float(M.trace(s - rows).real) + s

    def sound_factor(
        self, M: np.ndarray, k: int, s: int, most_distance: float, most_condition: float, memory: np.ndarray
    ) -> np.ndarray | None:
        """pythagorean(M, k) for a square [[Ω, Y], [Yᴴ, G]], where Ω has s columns, or None unless two tests pass.

        They bound the squared_distance of [W; Ω], and the squared_condition of the result's further columns.
        """
        F = self.pythagorean(M, k, memory) if self.squared_distance(M[: k + s, :s]) <= most_distance else None
        return F if F is not None and (F.shape[1] == s or self.squared_condition(F[:, s:]) < most_condition) else None

    def has_spectrum_within(self, gram: np.ndarray, least: float, most: float) -> bool:
        """Whether the eigenvalues of a Gram matrix, scaled to a unit diagonal, lie between these."""
        diagonal = np.diag(gram.diagonal())
        return all(self.pythagorean(A, 0) is not None for A in (gram - least * diagonal, most * diagonal - gram))

    def least_novelty(self, R: np.ndarray) -> float:
        """For the last columns of a triangular factor: the least share of a column's norm that is on the diagonal."""
        shares = np.abs(R.diagonal(R.shape[1] - len(R))) / np.sqrt(squared_norms(R))
        return float(np.nan_to_num(shares).min(initial=1))
