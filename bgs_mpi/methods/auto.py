"""The default: BCGSI+P-1S that tests every block, moves to u² when one needs it, and repeats one that fails.

Each reduction gives M for the pending block U and the new block X. All tests read M, which has the same bits on every
rank, so all ranks decide alike.

    X, in its first pass             what happens                                         it is then
    -------------------------------  ---------------------------------------------------  -----------------
    first, and nearly orthogonal     X ← XT⁻¹                                             finished
    well-conditioned                 X ← (X − QW)T⁻¹                                      pending, SOUND
    otherwise                        the same, with a shift in the Cholesky factor T      pending, DOUBTFUL

    U, in the next reduction         what happens                                         it is then
    -------------------------------  ---------------------------------------------------  -----------------
    nearly orthonormal, in u         U ← (U − QW)T⁻¹, together with X's first pass        finished
    DOUBTFUL, but fit for u²         the same in u²                                       finished
    with columns that are spent      they get random directions, or are dropped           a recovery
    still unfit after several        a rounding error's worth of noise, and a first pass  a recovery
    otherwise                        a first pass again                                   a recovery

After a recovery, the reduction is repeated.
"""

import math

import numpy as np

from bgs_mpi.calls.prologue import plain_numpy
from bgs_mpi.kernels import Matrix, squared_norms, squared_size
from bgs_mpi.kernels.arithmetic import smallest_pivot
from bgs_mpi.methods import sketching
from bgs_mpi.methods.method import DOUBTFUL, SOUND, Method, Settings
from bgs_mpi.panel import Panel, through

# A last pass multiplies the errors of Q by the block's distance from orthonormal, so that must stay well below 1.
CLOSE_SQUARED = 0.25**2
# With κ = ‖DT⁻¹‖, for column norms D and Cholesky factor T, a pass leaves about eps·κ² in u and eps²·κ² in u².
# Below this eps·κ², the first is that close and the second is lost in the rounding of Q.
WELL_CONDITIONED = 0.02
# A first block has no Q to inherit errors from, so one pass in u finishes it if κ² is below the ratio of these.
ONE_PASS = (0.45, 2.8)
# From this width on, a further pass in u takes less time than one in u².
WIDE = 16
WIDEST_LONE_BLOCK, BLOCK_OF_A_WIDE_MATRIX = 256, 32
# A shift starts at a few rounding errors of the diagonal, and grows by this factor.
SHIFT_GROWTH = 8
# A column that was meant to have norm 1 has collapsed below this. It is spent if its share in X is below this, in eps.
COLLAPSED, NEGLIGIBLE = 0.1, 1 / 8
# A pass takes some seven digits out of κ, and rounding keeps κ near 1/u: unless exact zeros keep rounding away.
PASSES_BEFORE_NOISE = 3
MOST_PASSES = 50
# Noise is drawn for this many rows at a time, so that a recovery needs no tall temporary.
NOISE_ROWS = 2**14


def fastest_block_size(n: int) -> int:
    """One block has the fewest sums, and may be sketched. But its small matrices take n³ flops, on every rank."""
    return max(n, 1) if n <= WIDEST_LONE_BLOCK else BLOCK_OF_A_WIDE_MATRIX


class Auto(Method):
    """p + 1 reductions and one for each recovery; loses u whatever the matrix."""

    state = SOUND
    guards_numpy = True

    def __init__(self, V: Panel, settings: Settings) -> None:
        super().__init__(V, settings)
        self._most_condition = WELL_CONDITIONED / V.eps
        self._draws = 0
        self._just_replaced = False

    def push(self, X: range) -> None:
        """As a rule, U's last pass and X's first are one factorization and one update."""
        V, M, s = self.V, None, len(self.pending)
        if self.state is SOUND and X.start:
            k = X.start - s
            Q, UX, QUX = range(k), range(k, X.stop), range(X.stop)
            M = V.inner(QUX, UX)
            F = V.working.sound_factor(M, k, s, CLOSE_SQUARED, self._most_condition, V.factor_memory)
            if F is not None:
                V.update(UX, Q, F)
                self.pending = X
                return
        self._push_with_care(X, M)

    def _push_with_care(self, X: range, first_M: np.ndarray | None) -> None:
        V = self.V
        if X and self.settings.sketch and self._start_from_sketch(X):
            return
        for passes in range(1, MOST_PASSES + 1):
            Q, U = self.before(X)
            extended = len(U) if self.state is DOUBTFUL and self._prefers_extended(U) else 0
            M = first_M if passes == 1 and first_M is not None else V.inner(through(Q, X), through(U, X), extended)
            if not U:
                self._first_pass(X, M)
                return
            if self._finish_in_extended(Q, U, X, M) if extended else self._finish(Q, U, X, M):
                return
            W_and_omega = M[: U.stop, : len(U)]
            self._recover(U, V.extended.rounded(W_and_omega) if extended else W_and_omega, passes, last=not X)
            if not self.pending:
                return
            X = X or range(V.width, V.width)
        raise V.breakdown(self.pending, f"it was not orthogonal after {MOST_PASSES} passes")

    def _prefers_extended(self, U: range) -> bool:
        return self.V.euclidean and not (self.settings.lone_block and len(U) >= WIDE)

    def _is_well_conditioned(self, F: np.ndarray) -> bool:
        return self.V.working.squared_condition(F) < self._most_condition

    # The last pass

    def _finish(self, Q: range, U: range, X: range, M: np.ndarray) -> bool:
        """Finish U and start on X, if a last pass in u will do: U must be nearly orthonormal, and orthogonal to Q."""
        V, s = self.V, len(U)
        if not V.working.squared_distance(M[: U.stop, :s]) <= CLOSE_SQUARED:
            return False
        F = V.pythagorean(M[: U.stop], U)
        V.update(U, Q, F[:, :s])
        self._first_pass(X, np.concatenate([F[:, s:], M[U.stop :, s:]]))
        return True

    @plain_numpy()
    def _finish_in_extended(self, Q: range, U: range, X: range, M: Matrix) -> bool:
        """The same in u², where U may be ill-conditioned, but W must be small."""
        V, s, rounded = self.V, len(U), self.V.extended.rounded
        F = V.try_pythagorean(M[: U.stop], len(Q), V.extended)
        if F is None:
            return False
        W_and_T = rounded(F[:, :s])
        W, inverse = W_and_T[: U.start], V.working.inverse(W_and_T[U.start :])
        # WT⁻¹ carries the errors of Q into the block. The product QW is only in u, so cancellation must not help.
        leak = max(squared_size(W @ inverse), squared_size(np.sqrt(squared_norms(W))[:, None] * inverse))
        if not (leak <= CLOSE_SQUARED and self._is_well_conditioned(W_and_T)):
            return False
        V.update(U, Q, F[:, :s], V.extended)
        self._first_pass(X, np.concatenate([rounded(F[:, s:]), rounded(M[U.stop :, s:])]))
        return True

    # The first pass

    def _first_pass(self, X: range, M: np.ndarray) -> None:
        self.pending, self.state = X, SOUND
        if not X:
            return
        self._normalize(X, M)
        if X.start == 0 and self.state is SOUND and self.V.working.has_spectrum_within(M, *ONE_PASS):
            self.pending = range(X.stop, X.stop)

    def _normalize(self, U: range, M: np.ndarray) -> None:
        """U ← (U − QW)T⁻¹, from M = [W; Ω]. Any T keeps X = VR, so a Cholesky factor that is in doubt is shifted."""
        F = self.V.try_pythagorean(M, U.start)
        self.state = SOUND if F is not None and self._is_well_conditioned(F) else DOUBTFUL
        self.V.update(U, range(U.start), F if self.state is SOUND else self._shifted_factor(U, M))

    @plain_numpy()
    def _shifted_factor(self, U: range, M: np.ndarray) -> np.ndarray:
        V, k, s = self.V, U.start, len(U)
        squares, shift = M[k:].diagonal().real, (8 + 2 * math.sqrt(s)) * V.eps
        # A square that has lost digits to underflow counts as larger. The pass then brings its column into range.
        least = 4 * smallest_pivot(V.dtype) ** 2 / shift
        diagonal = np.eye(k + s, s, -k, dtype=M.dtype) * np.where(squares > 0, np.maximum(squares, least), 1)
        while (F := V.try_pythagorean(M + shift * diagonal, k)) is None:
            shift *= SHIFT_GROWTH
            if shift > V.largest_shift:
                raise V.beyond_shifts(U)
        return F

    @plain_numpy()
    def _start_from_sketch(self, X: range) -> bool:
        """Do the first passes on a sketch, and apply them to X at once. Returns False if X stays as it was."""
        V, S = self.V, sketching.sketch(self.V, X)
        trial = Auto(S, Settings(self.intra))
        trial.push(S.admit(len(X)))
        if not trial.pending:
            return False
        if trial.state is DOUBTFUL:
            trial._pass_again(X, S.inner(X, X))
        gram = sketching.try_to_normalize(V, X, S.R, self.settings.original)
        if gram is None:
            V.comm.record_recovery(0, "a sketch of the block missed some of its directions")
            return False
        self._first_pass(X, gram)
        return True

    # Recoveries

    @plain_numpy()
    def _recover(self, U: range, M: np.ndarray, passes: int, last: bool) -> None:
        """Improve a block that failed its test, from M = [W; Ω]."""
        V, block = self.V, self.V.block_of(U)
        norms = np.sqrt(M[U.start :].diagonal().real)
        # A new direction has no share in X, and may be short, so at first it would look spent itself.
        spent = self._spent_columns(U, norms) & (passes == 1 or not self._just_replaced)
        self._just_replaced = False
        if not spent.any():
            if passes % PASSES_BEFORE_NOISE == 0:
                self._add_noise(U, V.eps / 2 * norms)
            self._pass_again(U, M)
            return
        V.discard(U, spent)
        if self.settings.drop and last:
            V.recombine(U, U, np.eye(len(U), dtype=V.dtype)[:, ~spent], V.rows_of_R(U)[~spent])
            self.pending = range(U.start, V.width)
            if self.pending:
                V.comm.record_recovery(block, "dependent columns were dropped")
        else:
            V.columns(U)[:, spent] = V.rows_of_R(U)[spent] = 0
            self._add_noise(U, spent)
            self.state, self._just_replaced = DOUBTFUL, True
            V.comm.record_recovery(block, "dependent columns were given new directions")

    def _pass_again(self, U: range, M: np.ndarray) -> None:
        reason = "the block was too ill-conditioned, or too close to the earlier ones, to be finished"
        self.V.comm.record_recovery(self.V.block_of(U), reason)
        self._normalize(U, M)

    def _spent_columns(self, U: range, norms: np.ndarray) -> np.ndarray:
        """Which columns of U have collapsed, and now add less than a rounding error to every column of X."""
        V = self.V
        sizes_of_X, rows = np.sqrt(squared_norms(V.R[:, V.origin(U) :])), np.abs(V.rows_of_R(U))
        return (norms < COLLAPSED) & (norms[:, None] * rows <= NEGLIGIBLE * V.eps * sizes_of_X).all(axis=1)

    def _add_noise(self, U: range, norms: np.ndarray) -> None:
        """Add to each column a seeded random vector, of about that norm."""
        scales = self.V.noise_scales()
        self._draws += 1
        # A basis that was loaded counts its draws afresh, yet must not meet the same vectors again.
        random, block = np.random.default_rng([0x6267, self.V.comm.rank, self._draws, U.start]), self.V.columns(U)
        for j in np.flatnonzero(norms):
            for start in range(0, len(block), NOISE_ROWS):
                part = block[start : start + NOISE_ROWS, j]
                noise = norms[j] / math.sqrt(len(block) * self.V.comm.size) * random.standard_normal(len(part))
                part += noise if scales is None else noise * scales[start : start + NOISE_ROWS]
