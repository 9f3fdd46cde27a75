"""The block Arnoldi process, with one product or several for each synchronization."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs

from bgs_mpi.kernels.krylov import krylov_routines
from bgs_mpi.krylov.newton import NewtonBasis
from bgs_mpi.methods.method import TESTED, State
from bgs_mpi.methods.stream import Stream
from bgs_mpi.operators import Faults, LinearMap
from bgs_mpi.panel import NOTHING

# One pass leaves a block of this condition close enough to orthonormal to go on from.
WORST_BLOCK = 3e6


class Step(NamedTuple):
    """The vectors K that a step began with and made. Its directions are the first of them, and A K[:, :n] = K B."""

    directions: range
    """Its n columns of Z and H."""
    vectors: range
    """The columns of R that hold the coordinates of K."""
    B: np.ndarray | None
    """The bands of B, from NewtonBasis. None if the products are plain."""
    exponents: np.ndarray | None
    """The powers of two that the stream took out of the products."""


class Arnoldi:
    """A basis V of a block Krylov space, with search directions VZ for which

        A V Z = V H.

    This holds after every call, an interrupted one too. V is the stream's panel, whose last block, the `frontier`,
    A has not met yet. Z is upper triangular, and H block upper Hessenberg. Z is not quite the identity, since A is
    applied to a block before its second pass, and not at all so in a long step, where it holds a Newton basis.

    The panel follows each direction and product through all later updates, so Z and H are read off its R. Only the
    last step's columns can still change. All methods that take an operator or start the process are collective.
    """

    def __init__(self, stream: Stream, faults: Faults, capacity: int, widest: int) -> None:
        """Allocates for `capacity` columns of V, in blocks of at most `widest`."""
        self.stream, self.V, self._faults = stream, stream.V, faults
        self._routines, self._parts = krylov_routines(), 2 if self.V.dtype.kind == "c" else 1
        self.frontier = NOTHING
        self.dimensions = [0]
        """The number of directions after 0, 1, ... iterations."""
        self.unread = 0
        """The first column of Z and H that has changed since the caller last set this."""
        self._last: Step | None = None
        self.capacity = capacity
        self.Z, self.H = (np.zeros((capacity, capacity), self.V.dtype, order="F") for _ in "ZH")
        self._probes = np.zeros((capacity, 2), self.V.dtype, order="F")
        self._widest = widest
        self.V.reserve(capacity, widest, tracked=2 * capacity)

    def grow(self, capacity: int) -> None:
        """Make room for this many columns of V. Not collective."""
        self.V.reserve(capacity - self.V.width, self._widest, tracked=2 * (capacity - self.V.width))
        more = capacity - self.capacity
        self.Z, self.H = np.pad(self.Z, (0, more)), np.pad(self.H, (0, more))
        self._probes, self.capacity = np.pad(self._probes, ((0, more), (0, 0))), capacity

    @property
    def lags(self) -> bool:
        """Whether the frontier is far from orthonormal, so that the last step's columns of H mean little as yet."""
        method = self.stream.method
        return method.state is State.PROJECTED and bool(method.pending)

    def clear(self, width: int) -> np.ndarray:
        """Forget everything, and return the place for a starting block."""
        self.stream.rewind(0, 0)
        self.frontier, self.dimensions, self.unread, self._last = NOTHING, [0], 0, None
        return self.V.vacant(width)

    def start(self, block: np.ndarray, tol: float | np.ndarray | None = None) -> None:
        """Begin with the block from clear(), whose columns have norm 1. They are the first columns of R.

        A column with no more than `tol` outside the span of those before it gets no directions of its own. Without
        a tolerance, a single column is taken as it is, which saves a synchronization.
        """
        if tol is None and self.stream.method.state is not State.PROJECTED:
            self.frontier = self.V.admit(1)
        else:
            self.stream.restart(block, self._faults.agreement())
            self.frontier = self._independent_part(0, 0.0 if tol is None else tol)

    def expand(self, A: LinearMap, tol: float) -> None:
        """One iteration: X = A·frontier, and the new frontier is X made orthogonal to V.

        A product with no more than the share `tol` outside V has nothing new, and leaves the frontier.
        """
        V, frontier, done = self.V, self.frontier, self.dimensions[-1]
        X, start = V.vacant(len(frontier)), V.width
        A.apply(V.columns(frontier), X)
        vectors, exponents = self._orthogonalize(X)
        self.frontier = self._independent_part(start, tol)
        self._probes[done, 0] = 1
        self._record(Step(range(done, done + len(frontier)), vectors, None, exponents))
        self.dimensions.append(done + len(frontier))

    def expand_by(self, A: LinearMap, newton: NewtonBasis, s: int, limit: float) -> int:
        """Up to s iterations from a frontier of one column k₀, on k₁ … k_s. Returns how many were kept.

        The step is cut before the first vector that would take κ(Z) above `limit`.
        """
        V, done = self.V, self.dimensions[-1]
        self.finish_if_lagging()
        K, start = V.vacant(s), V.width
        B = newton.generate(A, V.columns(self.frontier), K)
        vectors, exponents = self._orthogonalize(K)
        if self.lags:
            self.stream.flush()
        kept = self._routines.sound_vectors(self._probes, V.R, start, vectors[1:], limit, WORST_BLOCK, self._parts)
        if kept < s:
            self.stream.rewind(start + kept, vectors[kept] + (kept > 0))
        self.frontier = range(V.width - 1, V.width)
        self._record(Step(range(done, done + kept), vectors[: kept + 1], B, exponents))
        self.dimensions += range(done + 1, done + kept + 1)
        return kept

    def finish(self) -> None:
        """Give the frontier its last pass."""
        self.stream.flush()
        self._record(None)

    def finish_if_lagging(self) -> None:
        if self.lags:
            self.finish()

    def recover(self) -> None:
        """After a BreakdownError: forget the last step if the stream had to discard its block, and end here."""
        self.frontier = NOTHING
        if self._last is not None and self._last.vectors.stop > self.V.tracked:
            while self.dimensions[-1] > self._last.directions.start:
                self.dimensions.pop()
            self._last = None
        self._record(None)

    def hessenberg(self) -> np.ndarray:
        """H Z⁻¹, for which A V[:, :k] = V H Z⁻¹."""
        k = self.dimensions[-1]
        H = self.H[: self.V.width, :k]
        return get_blas_funcs("trsm", dtype=H.dtype)(1.0, self.Z[:k, :k], H, side=1) if k else H.copy()

    def _orthogonalize(self, X: np.ndarray) -> tuple[range, np.ndarray | None]:
        """Push the frontier's products. Returns the columns of R that follow it and them, and their exponents."""
        V, frontier, lagged = self.V, self.frontier, self.lags
        followed = V.track(frontier)
        exponents = self.stream.push(X, self._faults.agreement(), "the product with the operator")
        if lagged:
            # The product was with U = QR, so X ← XR⁻¹. Without this the blocks' condition numbers would compound.
            T = V.R[frontier.start : frontier.stop, followed.start : followed.stop]
            V.update(self.stream.method.pending, NOTHING, T)
        return range(followed.start, V.tracked), exponents

    def _independent_part(self, start: int, tol: float | np.ndarray) -> range:
        """Make the last block fit for A to be applied to, and return what is left of it."""
        stream = self.stream
        if stream.method.state in TESTED and not stream.is_surely_independent(tol):
            # Finishing later would magnify the rounding errors of the next product by the block's condition number.
            stream.flush()
        if not stream.method.pending:
            stream.drop_dependent(start, tol)
        return range(start, self.V.width)

    def _record(self, step: Step | None) -> None:
        """Read the last step again, now that its block is finished, and then the new one."""
        R = self.V.R
        for each in (self._last, step):
            if each is not None:
                self._routines.read_step(
                    self.Z, self.H, each.directions, R, each.vectors, each.B, each.exponents, self._parts
                )
                if each.directions.start < self.unread:
                    self.unread = each.directions.start
        self._last = step
