"""The default: BCGSI+P-1S that checks every block, moves to u² when one needs it, and repeats one that fails.

All tests read the result of a reduction, which has the same bits on every rank, so all ranks decide alike.
"""

import math

import numpy as np

from bgs_mpi.kernels import Matrix, squared_norms, squared_size
from bgs_mpi.methods.method import Method, Settings
from bgs_mpi.methods.sketching import sketch
from bgs_mpi.panel import Panel
from bgs_mpi.stats import Recovery

# A last pass multiplies the errors of Q by the block's distance from orthonormal, so that must stay well below 1.
CLOSE = 0.25
# With κ = ‖DT⁻¹‖, for column norms D and Cholesky factor T, a pass leaves about eps·κ² in u and eps²·κ² in u².
# Below this eps·κ², the first is CLOSE and the second is lost in the rounding of Q.
WELL_CONDITIONED = 0.02
# A first block has no Q to inherit errors from, so one pass in u finishes it if κ² is below the ratio of these.
ONE_PASS = (0.45, 2.8)
# From this width on, a further pass in u takes less time than one in u².
WIDE = 16
MOST_PASSES = 50


class Auto(Method):
    """p + 1 reductions and one for each recovery; loses u whatever the matrix."""

    reveals_doubt = True

    def __init__(self, V: Panel, settings: Settings) -> None:
        super().__init__(V, settings)
        self._replacements = 0

    def push(self, X: range) -> None:
        V = self.V
        if X and self.settings.sketch and (gram := self._normalize_by_sketch(X)) is not None:
            self._first_pass(X, gram)
            return
        for _ in range(MOST_PASSES):
            U, s = self.pending, len(self.pending)
            extended = s > 0 and self.doubtful and not (self.settings.lone_block and s >= WIDE)
            M = V.inner(range(X.stop), range(X.start - s, X.stop), extended=s if extended else 0)  # [Q U X]ᴴ[U X]
            if not U:
                self._first_pass(X, M)
                return
            if self._finish_in_extended(U, X, M) if extended else self._finish(U, X, M):
                return
            self._repair(U, V.extended.rounded(M[: U.stop, :s]) if extended else M[: U.stop, :s], last=not X)
            if not self.pending:
                return
            X = X or range(V.width, V.width)
        raise V.breakdown(self.pending, f"it was not orthogonal after {MOST_PASSES} passes")

    def _finish(self, U: range, X: range, M: np.ndarray) -> bool:
        """Finish U and start on X, if a last pass in u will do: U must be nearly orthonormal, and orthogonal to Q."""
        V, Q, s = self.V, range(U.start), len(U)
        if not V.working.squared_distance(M[: U.stop, :s]) <= CLOSE**2:
            return False
        # As a rule, U's second pass and X's first are one factorization and one update.
        F = V.working.pythagorean(M, U.start)
        if F is not None and (not X or self._is_well_conditioned(F[:, s:])):
            V.update(range(U.start, X.stop), Q, F)
            self.pending, self.doubtful = X, False
        else:
            F = V.pythagorean(M[: U.stop], U)
            V.update(U, Q, F[:, :s])
            self._first_pass(X, np.concatenate([F[:, s:], M[U.stop :, s:]]))
        return True

    def _finish_in_extended(self, U: range, X: range, M: Matrix) -> bool:
        """The same in u², where U may be ill-conditioned, but W = QᴴU must be small."""
        V, s, rounded = self.V, len(U), self.V.extended.rounded
        F = V.extended.pythagorean(M[: U.stop, :], U.start)
        if F is None:
            return False
        W_and_R = rounded(F[:, :s])
        W, inverse = W_and_R[: U.start], V.working.inverse(W_and_R[U.start :])
        # WR⁻¹ carries the errors of Q into the block. The product QW is only in u, so cancellation must not help.
        leak = max(squared_size(W @ inverse), squared_size(np.sqrt(squared_norms(W))[:, None] * inverse))
        if not (leak <= CLOSE**2 and self._is_well_conditioned(W_and_R)):
            return False
        V.update(U, range(U.start), F[:, :s], V.extended)
        self._first_pass(X, np.concatenate([rounded(F[:, s:]), rounded(M[U.stop :, s:])]))
        return True

    def _first_pass(self, X: range, M: np.ndarray) -> None:
        self.pending, self.doubtful = X, False
        if not X:
            return
        self._normalize(X, M)
        if X.start == 0 and not self.doubtful and self._needs_one_pass(M):
            self.pending = range(X.stop, X.stop)

    def _needs_one_pass(self, gram: np.ndarray) -> bool:
        """Whether the eigenvalues of a Gram matrix, scaled to a unit diagonal, lie within ONE_PASS."""
        diagonal, (least, most) = np.diag(gram.diagonal()), ONE_PASS
        return all(
            self.V.working.pythagorean(A, 0) is not None for A in (gram - least * diagonal, most * diagonal - gram)
        )

    def _normalize_by_sketch(self, X: range) -> np.ndarray | None:
        """Do the first passes on a sketch, and apply them to X at once. Returns the new XᴴX, or None if X stays."""
        V, S = self.V, sketch(self.V, X)
        trial = Auto(S, Settings(self.intra))
        trial.push(S.admit(len(X)))
        if not trial.pending:
            return None
        if trial.doubtful:
            trial._repair_by_another_pass(X, S.inner(X, X))
        gram = V.try_to_normalize(X, S.R)
        if gram is None:
            V.comm.stats.recoveries.append(Recovery(0, "a sketch of the block missed some of its directions"))
        return gram

    def _normalize(self, U: range, M: np.ndarray) -> None:
        """U ← (U − QW)T⁻¹, from M = [W; Ω]. Any T keeps X = VR, so a Cholesky factor that is in doubt is shifted."""
        V, k, s = self.V, U.start, len(U)
        F = V.working.pythagorean(M, k)
        self.doubtful = F is None or not self._is_well_conditioned(F)
        if self.doubtful:
            squares = M[k:].diagonal().real
            diagonal = np.eye(k + s, s, -k, dtype=M.dtype) * np.where(squares > 0, squares, 1)
            F, shift = None, (8 + 2 * math.sqrt(s)) * V.eps
            while F is None and shift < 1e3:
                F, shift = V.working.pythagorean(M + shift * diagonal, k), 8 * shift
            if F is None:
                raise V.breakdown(U, "it is not finite")
        V.update(U, range(k), F)

    def _is_well_conditioned(self, F: np.ndarray) -> bool:
        return self.V.eps * self.V.working.squared_condition(F) < WELL_CONDITIONED

    def _repair(self, U: range, M: np.ndarray, last: bool) -> None:
        """Improve a block that failed its test, for another pass."""
        V, block = self.V, self.V.block_of(U)
        spent = self._spent_columns(U, np.sqrt(M[U.start :].diagonal().real))
        if not spent.any():
            self._repair_by_another_pass(U, M)
            return
        if self.settings.drop and last:
            reason = "dependent columns were dropped"
            V.recombine(U, U, np.eye(len(U), dtype=V.dtype)[:, ~spent], V.rows_of_R(U)[~spent])
            self.pending = range(U.start, V.width)
        else:
            reason = "dependent columns were given new directions"
            self._replace(U, spent)
        if self.pending:
            V.comm.stats.recoveries.append(Recovery(block, reason))

    def _repair_by_another_pass(self, U: range, M: np.ndarray) -> None:
        reason = "the block was too ill-conditioned, or too close to the earlier ones, to be finished"
        self.V.comm.stats.recoveries.append(Recovery(self.V.block_of(U), reason))
        self._normalize(U, M)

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
