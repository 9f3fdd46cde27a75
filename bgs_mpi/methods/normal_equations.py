"""The normal equations in u², for an A with at least as many rows as columns.

    G = Aᴴ[A B]  =  Rᴴ[R C]          R is A's triangular factor and C = QᴴB, although Q is never formed

    ‖b − Ax‖²  =  ‖Rx − c‖² + (‖b‖² − ‖c‖²)

Of BᴴB only the diagonal is formed, so time and memory grow in proportion to the right-hand sides.
"""

import math

import numpy as np

from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.comm import Communicator
from bgs_mpi.kernels import Matrix, NativeKernels, squared_norms
from bgs_mpi.methods.least_norm import Solution, least_norm_solution

# The normal equations err by about (uκ)², with scaled columns, and QR by at least uκ. Up to this eps·κ the former
# is far smaller, and the pivots are accurate enough to judge the rank by.
CONDITION_LIMIT = 1e-3
# So many right-hand sides, or a few times A's columns, share a pass over A. A tile of them still fits the cache.
SIDES_IN_A_PASS = 256
DOUBLE_EPS = 2.0**-52


class NormalEquations:
    """For A with n columns, and that many in [A B]. Its sums lie in the communicator's payload."""

    def __init__(self, n: int, columns: int, comm: Communicator, kernels: NativeKernels) -> None:
        self._n, self._comm, self._kernels = n, comm, kernels
        self._working, self._extended = kernels.working, kernels.extended
        products = n * columns * self._extended.doubles
        self._length = products + 2 * (columns - n)
        comm.reserve(self._length)
        comm.headroom += 2 * comm.payload.nbytes  # for the buffers that MPI takes for the sum
        message = comm.payload
        self._products = message[:products].reshape(n, columns, self._extended.doubles)
        self._squares_of_B = message[products : self._length].reshape(-1, 2)

    def form(self, V: np.ndarray, agreement: Agreement) -> None:
        """From the local rows V = [A B], in one synchronization. B is overwritten."""
        with agreement:
            self._squares_of_B[...] = self._kernels.squared_norms_extended(V[:, self._n :])
            if self._n:
                self._multiply(V, self._products)
        agreement.ride()
        self._comm.sum_payload(self._length, self._extended.adder)

    def _multiply(self, V: np.ndarray, products: np.ndarray) -> None:
        """A sweep needs its right-hand sides next to A, so later ones take the place of the first."""
        n, columns, doubles = products.shape
        store, step = self._kernels.store(), max(SIDES_IN_A_PASS, 4 * n)
        store.attach(V, np.zeros((0, 0), V.dtype))
        if columns <= n + step:
            store.sweep(range(n), range(columns), columns, products)
            return
        for start in range(n, columns, step):
            sides = min(step, columns - start)
            V[:, n : n + sides] = V[:, start : start + sides]
            part = np.empty((n, n + sides, doubles))
            store.sweep(range(n), range(n + sides), n + sides, part)
            products[:, :n], products[:, start : start + sides] = part[:, :n], part[:, n:]

    def solve(self, tol: float, exponents: np.ndarray) -> Solution:
        """Not collective. `exponents` were taken out of A's columns."""
        n, extended = self._n, self._extended
        G = self._as_matrix(self._products)
        if n == 0:
            return Solution(extended.rounded(G), 0, self._squares_of_B.sum(axis=1))
        F = extended.pythagorean(G, 0)
        if F is not None:
            # The condition number of the scaled columns also bounds how close each is to the span of the others.
            condition = math.sqrt(self._working.squared_condition(extended.rounded(F[:, :n])))
            if self._working.eps * condition < CONDITION_LIMIT and tol * condition < 1:
                return Solution(extended.rounded(extended.solve(F[:, :n], F[:, n:])), n, self._unexplained(F[:, n:]))
        self._comm.record_recovery(0, "A is too ill-conditioned for the normal equations without pivoting")
        return self._solve_by_pivoting(tol, exponents)

    def _as_matrix(self, products: np.ndarray) -> Matrix:
        return self._extended.matrix(products, *products.shape[:2])

    def solve_with(self, columns: np.ndarray, exponents: np.ndarray) -> Solution:
        """The same on all of these columns, however nearly dependent they are. The others get x = 0."""
        R, C, shift = self._shifted_factor()
        x = np.zeros((self._n, C.shape[1]), R.dtype)
        x[columns], _, misfit = least_norm_solution(
            R[:, columns], self._extended.rounded(C), 0, exponents[columns], self._comm
        )
        return Solution(x, len(columns), self._unexplained(C) + misfit - self._penalty(shift, x))

    def _solve_by_pivoting(self, tol: float, exponents: np.ndarray) -> Solution:
        R, C, shift = self._shifted_factor()
        # What the shift adds to a column's remainder is no sign of independence.
        tol = max(tol, 2 * math.sqrt(shift))
        x, rank, misfit = least_norm_solution(R, self._extended.rounded(C), tol, exponents, self._comm)
        return Solution(x, rank, self._unexplained(C) + misfit - self._penalty(shift, x))

    def _shifted_factor(self) -> tuple[np.ndarray, Matrix, float]:
        """With a shift δ of some u², R is the factor of [A; √δ D], where D holds the column norms. Returns R, C and δ.

        That is within a few rounding errors of [A; 0], column by column, which is all that Householder QR would give.
        """
        n, extended, diagonal = self._n, self._extended, np.arange(self._n)
        squares = self._products[diagonal, diagonal, 0]
        limb, eps = (0, DOUBLE_EPS) if extended.adder is None else (1, DOUBLE_EPS**2)
        shift, F = (1 + math.sqrt(n) / 4) * eps, None
        while F is None:
            shift, shifted = 8 * shift, self._products.copy()
            shifted[diagonal, diagonal, 0] += squares == 0
            shifted[diagonal, diagonal, limb] += shift * squares
            F = extended.pythagorean(self._as_matrix(shifted), 0)
        return extended.rounded(F[:, :n]) * (squares > 0), F[:, n:], shift

    def _penalty(self, shift: float, x: np.ndarray) -> np.ndarray:
        """What the shift adds to each squared residual."""
        return shift * squared_norms(np.sqrt(self._products[:, :, 0].diagonal())[:, None] * x)

    def _unexplained(self, C: Matrix) -> np.ndarray:
        """‖b‖² − ‖c‖² for each right-hand side. In u² the cancellation does no harm."""
        high, low = self._squares_of_B.T
        if C.ndim == 2:  # u² is float64
            return high - squared_norms(C) + low
        explained = self._kernels.squared_norms_extended(np.asfortranarray(self._extended.rounded(C)))
        cross = 2 * np.einsum("ijk,ijk->j", C[..., 0], C[..., 1])
        return (high - explained[:, 0]) + (low - explained[:, 1] - cross)
