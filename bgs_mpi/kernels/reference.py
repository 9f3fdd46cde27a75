"""The numpy and qd backends: the paper's literal arithmetic, with every marked line wholly in u²."""

import numpy as np
from scipy.linalg import solve_triangular

from bgs_mpi.kernels.arithmetic import Arithmetic, Hardware, Matrix
from bgs_mpi.kernels.double_double import DoubleDoubleArithmetic, with_zero_low_parts
from bgs_mpi.kernels.scalars import Scalars

# Copies of the panel that the entrywise steps of a product in double-double have alive.
TEMPORARIES = 16


def _embedded(A: np.ndarray) -> np.ndarray:
    """The real matrix, indexed [i, j, limb], that acts as A does: a + ib is [[a, b], [−b, a]]. Aᴴ is its transpose."""
    rows, columns, parts, _ = A.shape
    if parts == 1:
        return A[:, :, 0].copy()
    return np.stack([A, np.stack([-A[:, :, 1], A[:, :, 0]], axis=2)], axis=1).reshape(2 * rows, 2 * columns, 2)


def _extract(A: np.ndarray, embedded: np.ndarray) -> None:
    A[...] = embedded[:: A.shape[2]].reshape(A.shape)


class RealRoutines:
    """Operations on real matrices in double-double, indexed [i, j, limb], from entrywise ones."""

    def __init__(self, scalars: Scalars) -> None:
        self.scalars = scalars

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


class ReferenceRoutines:
    """The same for real and complex matrices."""

    def __init__(self, scalars: Scalars) -> None:
        self._real, self.adder = RealRoutines(scalars), scalars.adder

    def pythagorean(self, M: np.ndarray, k: int, smallest_pivot: float) -> bool:
        factored = self._real.pythagorean(result := _embedded(M), M.shape[2] * k, smallest_pivot)
        _extract(M, result)
        M[np.arange(k, len(M)), np.arange(len(M) - k), 1:] = 0  # rounding leaves the diagonal slightly complex
        return factored

    def solve(self, P: np.ndarray, R: np.ndarray) -> None:
        self._real.solve(result := _embedded(P), _embedded(R))
        _extract(P, result)


def _real_limbs(V: np.ndarray) -> np.ndarray:
    """Columns as double-doubles, with the real and imaginary part of each side by side."""
    return with_zero_low_parts(np.ascontiguousarray(V).view(np.float64))


class ReferenceKernels:
    def __init__(self, name: str, dtype: np.dtype, scalars: Scalars) -> None:
        self.name, self.routines = name, RealRoutines(scalars)
        self.wide = np.result_type(dtype, np.float64)
        self.working = Hardware(dtype, dtype)
        self.extended: Arithmetic = (
            DoubleDoubleArithmetic(dtype, ReferenceRoutines(scalars))
            if dtype == self.wide
            else Hardware(self.wide, dtype)
        )

    def take(self, V: np.ndarray, X: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
        V[...] = X
        return np.maximum(np.abs(V.real).max(axis=0, initial=0), np.abs(V.imag).max(axis=0, initial=0), out=sizes)

    def fold(self, folded: np.ndarray, V: np.ndarray, weights: np.ndarray) -> None:
        folded[...] = 0
        for start in range(0, len(V), len(folded)):
            layer = slice(start, start + len(folded))
            folded[: len(V) - start] += weights[layer, None] * V[layer]

    def store(self) -> "ReferenceStore":
        return ReferenceStore(self)


def _mirror(R: np.ndarray, target: range, against: range, F: np.ndarray, live: range) -> None:
    """Change these columns of R so that the update of V by F = [C; T] leaves VR as it was."""
    if live:
        rows, k = R[target.start : target.stop, live.start : live.stop], len(against)
        R[against.start : against.stop, live.start : live.stop] += F[:k] @ rows
        if len(F) > k:
            rows[...] = F[k:] @ rows


class ReferenceStore:
    def __init__(self, kernels: ReferenceKernels) -> None:
        self._kernels, self._routines = kernels, kernels.routines
        self._V = self._R = np.empty((0, 0))
        self._queue: list[tuple[range, range, Matrix]] = []

    def attach(self, V: np.ndarray, R: np.ndarray) -> None:
        self._V, self._R = V, R

    def reserve(self, columns: int, width: int) -> int:
        return TEMPORARIES * len(self._V) * columns * self._kernels.wide.itemsize

    def _columns(self, columns: range) -> np.ndarray:
        return self._V[:, columns.start : columns.stop]

    def load(self, X: np.ndarray, start: int, least: float, most: float) -> int:
        return 0

    def follow(self, row: int, count: int, column: int) -> int:
        square = self._R[row : row + count, column : column + count]
        fits = square.shape == (count, count)
        if fits:
            np.fill_diagonal(square, 1)
        return fits

    def queue(self, target: range, against: range, F: Matrix, extended: bool, first: int, last: int) -> None:
        rounded = self._kernels.extended.rounded(F) if F.dtype != self._V.dtype or F.ndim > 2 else F
        self._queue.append((target, against, (F if extended else rounded).copy()))
        _mirror(self._R, target, against, rounded, range(first, last))

    def finish(self) -> None:
        queue, self._queue = self._queue, []
        for columns, others, F in queue:
            target, against, C, T = self._columns(columns), self._columns(others), F[: len(others)], F[len(others) :]
            if F.ndim > 2:
                rest = _real_limbs(target)
                self._routines.downdate(rest, _real_limbs(against).swapaxes(0, 1), _embedded(C))
                self._routines.solve_transposed(rest.swapaxes(0, 1), _embedded(T))
                target[...] = rest[:, :, 0].copy().view(target.dtype)
            elif len(target):
                # In single precision, an extended F is in doubles, and carries the rest with it.
                rest = target - against @ C
                target[...] = solve_triangular(T, rest.T, trans="T", check_finite=False).T if len(T) else rest

    def sweep(self, left: range, right: range, extended: int, out: np.ndarray) -> None:
        self.finish()
        A, B = self._columns(left), self._columns(right)
        if not extended or A.dtype != self._kernels.wide:
            self.products_with(left, B.astype(self._kernels.wide) if extended else B, out)
            return
        products = self._routines.product(_real_limbs(A), _real_limbs(B))
        if A.dtype.kind == "c":
            add = self._routines.scalars.add
            real = add(products[::2, ::2], products[1::2, 1::2])
            products = np.stack([real, add(products[::2, 1::2], -products[1::2, ::2])], axis=2)
        out[: products.size] = products.ravel()

    def try_sweep(self, block: range, most_square: float, out: np.ndarray, refused: np.ndarray) -> None:
        before = self._columns(block).copy()
        self.sweep(block, block, 0, out)
        if not out.diagonal().real.max() <= most_square:
            self._columns(block)[...], refused[:] = before, True

    def products_with(self, left: range, W: np.ndarray, out: np.ndarray) -> None:
        self.finish()
        np.ndarray((len(left), W.shape[1]), self._kernels.wide, out)[...] = self._columns(left).conj().T @ W

    def combine(self, target: range | np.ndarray, source: range, C: np.ndarray) -> None:
        self.finish()
        (self._columns(target) if isinstance(target, range) else target)[...] = self._columns(source) @ C
