"""The block Arnoldi process, with one product or several for each synchronization."""

import numpy as np

from bgs_mpi.kernels.krylov import krylov_routines
from bgs_mpi.krylov.newton import NewtonBasis
from bgs_mpi.methods.intra import householder
from bgs_mpi.methods.method import TESTED, Settings, State
from bgs_mpi.methods.stream import Stream
from bgs_mpi.operators import Faults, LinearMap
from bgs_mpi.panel import NOTHING

# One pass leaves a block of this condition close enough to orthonormal to go on from.
WORST_BLOCK = 3e6
SETTINGS = Settings(householder, drop=True)
PRODUCT = "the product with the operator"
SOUND = State.SOUND  # looking a member up takes as long as a call


# A step began with some vectors and made more. With K for all of them, its n directions are K[:, :n], and
# A K[:, :n] = K B. It is kept as its n columns of Z and H; the columns of R that follow K; the bands of B, or None
# if the products are plain; and the powers of two that the stream took out of the products, or None.
Step = tuple[range, range, np.ndarray | None, np.ndarray | None]
NO_STEP: Step = (NOTHING, NOTHING, None, None)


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
        """The first column of Z and H that may have changed since the caller last set this."""
        self.lags = False
        """Whether the frontier is not even normalized, so that the last step's columns of H mean little as yet."""
        self._last, self._probed = NO_STEP, 0
        self.capacity, self._widest = capacity, widest
        self.Z = np.empty((capacity, capacity), self.V.dtype, order="F")
        self.H = np.empty((capacity, capacity), self.V.dtype, order="F")
        self._probes = np.empty((capacity, 2), self.V.dtype, order="F")
        self.V.reserve(capacity, widest, tracked=2 * capacity)

    def grow(self, capacity: int) -> None:
        """Make room for this many columns of V."""
        self.V.reserve(capacity - self.V.width, self._widest, tracked=2 * (capacity - self.V.width))
        more = capacity - self.capacity
        self.Z, self.H = np.pad(self.Z, (0, more)), np.pad(self.H, (0, more))
        self._probes, self.capacity = np.pad(self._probes, ((0, more), (0, 0))), capacity

    def clear(self, width: int) -> np.ndarray:
        """Forget everything, and return the place for a starting block."""
        if self.V.tracked:
            self.stream.rewind(0, 0)
        self.frontier, self.dimensions, self.unread, self.lags = NOTHING, [0], 0, False
        self._last, self._probed = NO_STEP, 0
        return self.V.vacant(width)

    def start(self, block: np.ndarray, tol: float | np.ndarray | None = None) -> None:
        """Begin with the block from clear(), whose columns have norm 1. They are the first columns of R.

        A column with no more than `tol` outside the span of those before it gets no directions of its own. Without
        a tolerance, a single column is taken as it is, which saves a synchronization.
        """
        stream = self.stream
        if tol is None and stream.method.state is not State.PROJECTED:
            self.frontier = self.V.admit(1)
            return
        stream.restart(block, self._faults.agreement())
        tol = 0.0 if tol is None else tol
        if stream.method.state in TESTED and not stream.is_surely_independent(tol):
            stream.flush()
        self._settle(0, tol)

    def expand(self, A: LinearMap, tol: float) -> None:
        """One iteration: X = A·frontier, and the new frontier is X made orthogonal to V.

        A product with no more than the share `tol` outside V has nothing new, and leaves the frontier. The first
        pass of a SOUND block has shown that more than 1e-7 is, so `tol` must be below that.
        """
        V, frontier, method, done = self.V, self.frontier, self.stream.method, self.dimensions[-1]
        width = len(frontier)
        X = V.vacant(width)
        A.apply(V.columns(frontier), X)
        followed = V.track(frontier)
        exponents = self.stream.push(X, self._faults.agreement(), PRODUCT)
        if method.state is SOUND and method.pending:
            self.frontier = method.pending
        else:
            if self.lags:
                # The product was with U = QT, so X ← XT⁻¹. Otherwise the blocks' condition numbers would compound.
                V.update(method.pending, NOTHING, V.R[frontier.start : frontier.stop, followed.start : followed.stop])
            elif method.state is State.DOUBTFUL:
                # Finishing later would magnify the rounding errors of the next product by the block's condition.
                self.stream.flush()
            self._settle(frontier.stop, tol)
        self._record((range(done, done + width), range(followed.start, V.tracked), None, exponents))
        self.dimensions.append(done + width)

    def expand_by(self, A: LinearMap, newton: NewtonBasis, s: int, limit: float) -> int:
        """Up to s iterations from a frontier of one column k₀, on k₁ … k_s. Returns how many were kept.

        The step is cut before the first vector that would take κ(Z) above `limit`. That takes no synchronization,
        since the first pass has left the leading columns of even a doubtful block nearly orthonormal.
        """
        V, done, start = self.V, self.dimensions[-1], self.frontier.stop
        if self.lags:
            self.finish()
        K = V.vacant(s)
        B = newton.generate(A, V.columns(self.frontier), K)
        first = V.track(self.frontier).start
        exponents = self.stream.push(K, self._faults.agreement(), PRODUCT)
        if self.stream.method.state is State.PROJECTED:
            self.stream.flush()
        plain, is_doubtful = range(self._probed, start), self.stream.method.state is State.DOUBTFUL
        kept = self._routines.sound_vectors(
            self._probes, plain, V.R, first + 1, limit, WORST_BLOCK, is_doubtful, self._parts
        )
        if kept < s:
            self.stream.rewind(start + kept, first + 1 + kept if kept else first)
        self.frontier, self._probed = range(V.width - 1, V.width), V.width - 1
        self._record((range(done, done + kept), range(first, first + 1 + kept), B, exponents))
        self.dimensions += range(done + 1, done + kept + 1)
        return kept

    def finish(self) -> None:
        """Give the frontier its last pass."""
        self.stream.flush()
        self.lags = False
        self._record(NO_STEP)

    def recover(self) -> None:
        """After a BreakdownError: forget the last step if the stream had to discard its block, and end here."""
        directions, vectors = self._last[:2]
        if directions and vectors.stop > self.V.tracked:
            self.dimensions = [dimension for dimension in self.dimensions if dimension <= directions.start]
            self._last = NO_STEP
        self.frontier, self.lags = NOTHING, False
        self._record(NO_STEP)

    def combine(self, Y: np.ndarray, out: np.ndarray) -> None:
        """out = V Z Y, for the first directions."""
        C = np.empty((min(len(Y), self.V.width), Y.shape[1]), Y.dtype)
        self._routines.combine_directions(C, self.Z, Y, self._parts)
        self.V.combination(C, out)

    def hessenberg(self) -> np.ndarray:
        """H Z⁻¹, for which A V[:, :k] = V H Z⁻¹."""
        k = self.dimensions[-1]
        quotient = np.empty((self.V.width, k), self.V.dtype, order="F")
        self._routines.divide_by_triangle(quotient, self.H, self.Z, self._parts)
        return quotient

    def _settle(self, start: int, tol: float | np.ndarray) -> None:
        """The frontier is the block from this column on, less what is known to be dependent in it."""
        method = self.stream.method
        if not method.pending:
            self.stream.drop_dependent(start, tol)
        self.frontier = range(start, self.V.width)
        self.lags = method.state is State.PROJECTED and bool(method.pending)

    def _record(self, step: Step) -> None:
        """Read the last step off R again, now that its block is finished, and then the new one."""
        last, self._last = self._last, step
        self._routines.read_steps(self.Z, self.H, self.V.R, self._parts, *last, *step)
        if last is not NO_STEP and last[0].start < self.unread:
            self.unread = last[0].start
