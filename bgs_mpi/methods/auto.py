"""The default: BCGSI+P-1S that checks every block, moves to u² when one needs it, and repeats one that fails.

All tests read the result of a reduction, which has the same bits on every rank, so all ranks decide alike.
"""

import math

import numpy as np

from bgs_mpi.kernels import Matrix
from bgs_mpi.methods.method import Method, Settings, pythagorean_gram
from bgs_mpi.panel import Panel, squared_norms
from bgs_mpi.stats import Recovery

# A last pass multiplies the errors of Q by the block's distance from orthonormal, so that must stay well below 1.
CLOSE = 0.25
# With κ = ‖DT⁻¹‖, for column norms D and Cholesky factor T, a pass leaves about eps·κ² in u and eps²·κ² in u².
# Below this eps·κ², the first is CLOSE and the second is lost in the rounding of Q.
WELL_CONDITIONED = 0.02
# From this width on, a further pass in u takes less time than one in u².
WIDE = 16
MOST_PASSES = 50


def _squared_size(A: np.ndarray) -> float:
    return float(np.vdot(A, A).real)


class Auto(Method):
    """p + 1 reductions and one for each recovery; loses u whatever the matrix."""

    reveals_doubt = True

    def __init__(self, V: Panel, settings: Settings) -> None:
        super().__init__(V, settings)
        self._replacements = 0

    def push(self, X: range) -> None:
        V = self.V
        for _ in range(MOST_PASSES):
            U = self.pending
            extended = bool(U) and self.doubtful and not (self.settings.lone_block and len(U) >= WIDE)
            precision = V.extended if extended else V.working
            M = V.inner(range(X.stop), range(X.start - len(U), X.stop), extended=len(U) if extended else 0)
            if not U:
                self._first_pass(X, M[: X.start], M[X.start :])
                return
            gram = pythagorean_gram(M, U, precision)
            R = self._factor_extended(U, M, gram) if extended else self._factor(U, M, gram)
            if R is not None:
                self._first_pass(X, self.second_pass(U, M, R, precision), precision.rounded(M[U.stop :, len(U) :]))
                return
            self._repair(U, precision.rounded(M[: U.stop, : len(U)]), precision.rounded(gram), last=not X)
            if not X:
                X = range(self.pending.stop, self.pending.stop)
                if not self.pending:
                    return
        raise V.breakdown(self.pending, f"it was not orthogonal after {MOST_PASSES} passes")

    def _first_pass(self, X: range, S: np.ndarray, G: np.ndarray) -> None:
        self.pending, self.doubtful = X, False
        if not X:
            return
        squares = G.diagonal().real
        self._normalize(X, S, self.V.working.downdate(G, S, S), squares)
        if X.start == 0 and not self.doubtful:
            norms = np.sqrt(squares)
            if _squared_size(G / norms / norms[:, None]) - len(X) <= CLOSE**2:
                self.pending = range(X.stop, X.stop)

    def _normalize(self, U: range, W: np.ndarray, gram: np.ndarray, squares: np.ndarray) -> None:
        """U ← (U − QW)T⁻¹, with TᴴT = gram if that can be trusted. Any T keeps X = VR, so a shift is harmless."""
        V = self.V
        T = V.working.cholesky(gram)
        self.doubtful = T is None or not self._is_well_conditioned(V.working.inverse(T), squares)
        if self.doubtful:
            T, shift = None, (8 + 2 * math.sqrt(len(U))) * V.eps
            while T is None and shift < 1e3:
                T = V.working.cholesky(gram + np.diag(shift * np.where(squares > 0, squares, 1)))
                shift *= 8
            if T is None:
                raise V.breakdown(U, "it is not finite")
        V.update(U, range(U.start), W, T)

    def _is_well_conditioned(self, inverse: np.ndarray, squares: np.ndarray) -> bool:
        return self.V.eps * _squared_size(inverse * np.sqrt(squares)[:, None]) < WELL_CONDITIONED

    def _factor(self, U: range, M: np.ndarray, gram: np.ndarray) -> np.ndarray | None:
        """The Cholesky factor, if a last pass in u will do: U must be nearly orthonormal, and orthogonal to Q."""
        W_and_Omega = M[: U.stop, : len(U)]
        squared_distance = _squared_size(W_and_Omega) - 2 * W_and_Omega.trace(-U.start).real + len(U)
        return self.V.working.cholesky(gram) if squared_distance <= CLOSE**2 else None

    def _factor_extended(self, U: range, M: Matrix, gram: Matrix) -> Matrix | None:
        """The Cholesky factor, if a last pass in u² will do: U may be ill-conditioned, but W must be small."""
        V = self.V
        R = V.extended.cholesky(gram)
        if R is None:
            return None
        W_and_Omega = V.extended.rounded(M[: U.stop, : len(U)])
        W, squares = W_and_Omega[: U.start], W_and_Omega.diagonal(-U.start).real
        inverse = V.working.inverse(V.extended.rounded(R))
        # WR⁻¹ carries the errors of Q into the block. The product QW is only in u, so cancellation must not help.
        leak = max(_squared_size(W @ inverse), _squared_size(inverse * np.sqrt(squared_norms(W))[:, None]))
        return R if leak <= CLOSE**2 and self._is_well_conditioned(inverse, squares) else None

    def _repair(self, U: range, W_and_Omega: np.ndarray, gram: np.ndarray, last: bool) -> None:
        """Improve a block that failed its test, for another pass."""
        V = self.V
        block, squares = V.block_of(U), W_and_Omega.diagonal(-U.start).real
        spent = self._spent_columns(U, np.sqrt(squares))
        if not spent.any():
            reason = "the block was too ill-conditioned, or too close to the earlier ones, to be finished"
            self._normalize(U, W_and_Omega[: U.start], gram, squares)
        elif self.settings.drop and last:
            reason = "dependent columns were dropped"
            V.recombine(U, U, np.eye(len(U), dtype=V.dtype)[:, ~spent], V.rows_of_R(U)[~spent])
            self.pending = range(U.start, V.width)
        else:
            reason = "dependent columns were given new directions"
            self._replace(U, spent)
        if self.pending:
            V.comm.stats.recoveries.append(Recovery(block, reason))

    def _spent_columns(self, U: range, norms: np.ndarray) -> np.ndarray:
        """Which columns of U have collapsed, and now add less than a rounding error to every column of X."""
        V = self.V
        sizes_of_X = np.sqrt(squared_norms(V.R[:, V.origin(U) :]))
        negligible = norms[:, None] * np.abs(V.rows_of_R(U)) <= V.eps / 8 * sizes_of_X
        return (norms < 0.1) & negligible.all(axis=1)

    def _replace(self, U: range, spent: np.ndarray) -> None:
        V = self.V
        self._replacements += 1
        random = np.random.default_rng([0x6267, V.comm.rank, self._replacements])
        block = V.columns(U)
        for j in np.flatnonzero(spent):
            block[:, j] = random.standard_normal(len(block))
        V.rows_of_R(U)[spent] = 0
        self.doubtful = True
