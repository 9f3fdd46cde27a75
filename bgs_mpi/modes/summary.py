"""What is remembered of a stream of snapshots X: a few directions, and a bound on everything else.

    X = 2**exponent · (Q C Zᴴ + D + E)

Q is tall and orthonormal, C is small, and Z has orthonormal columns and is never formed. E is what was skipped: parts
of new snapshots too small to be given a direction. D is what was dropped: trailing singular triplets of C. The rows
of D are orthogonal to those of Zᴴ, and the rows of E are not. So for the projection P on the first k axes of QC,

    ‖X − PX‖ ≤ √(σ²ₖ₊₁ + σ²ₖ₊₂ + … + ‖D‖²) + ‖E‖ + rounding.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.errors import BreakdownError
from bgs_mpi.kernels import polished
from bgs_mpi.methods import Auto
from bgs_mpi.methods.intra import householder
from bgs_mpi.methods.method import Settings
from bgs_mpi.modes import spectrum
from bgs_mpi.panel import Panel, scaling

# Snapshots taken in at once. With fewer, the passes over Q wait for memory.
BATCH = 32
# ‖E‖, and as a rule ‖D‖, stay below this share of the error allowed, so that nearly all of it is left for the result.
SHARE = 0.01
# Noise above that share would fill Q. So Q is also cut to twice the modes now needed and this many more, as long as
# the error stays below this share of what is allowed.
SPARE_MODES, MOST_SHARE = 64, 0.97
# In units of eps·‖X‖: what rounding leaves of snapshots in the span of Q, and what it adds when C or Q is transformed.
NOISE, WEAR = 4, 2


@dataclass
class Ledger:
    """The small state, under its names in a checkpoint. Norms are Frobenius norms, in units of 2**exponent."""

    C: np.ndarray
    weighted_sum: np.ndarray
    """The coordinates of Xw, from which the signs come."""
    snapshots: int = 0
    exponent: int = 0
    norm: float = 0.0
    skipped: float = 0.0
    dropped: float = 0.0
    worn: float = 0.0
    settled: int = 0
    """The columns that Q had after it was last cut."""

    def rescale(self, exponent: int) -> None:
        shift, self.exponent = self.exponent - exponent, exponent
        scaling.scale(self.C, shift)
        scaling.scale(self.weighted_sum, shift)
        sizes = [self.norm, self.skipped, self.dropped, self.worn]
        self.norm, self.skipped, self.dropped, self.worn = np.ldexp(sizes, shift).tolist()


class Axes(NamedTuple):
    """The principal axes of QC are Q·rotation."""

    rotation: np.ndarray
    s: np.ndarray
    weighted_sum: np.ndarray
    errors: np.ndarray
    """The bound on the relative error with the first k of them, for k from 0 to len(s)."""


class Summary:
    """Methods are collective unless they say otherwise. After an error, it stands for the same snapshots as before."""

    def __init__(self, V: Panel, rtol: float, modes: int | None) -> None:
        """V is empty. Not collective."""
        self.V, self.rtol, self.modes = V, rtol, modes
        wide = np.result_type(V.dtype, np.float64)
        self.ledger = Ledger(np.zeros((0, 0), wide), np.zeros(0, wide))
        self._room = V.capacity
        V.reserve(V.capacity, BATCH)

    def start_with_Q(self) -> range:
        """Leave just Q in the panel, as its own coordinates. Not collective."""
        self.V.truncate(0, 0)
        return self.V.admit(len(self.ledger.C))

    def make_room(self, columns: int) -> None:
        """For that many besides Q."""
        Q = self.start_with_Q()
        if len(Q) + columns > self._room:
            room = max(len(Q) + columns, 2 * self._room)
            with Agreement(self.V.comm) as agreement:
                self.V.reserve(room - len(Q), BATCH)
            agreement.reach()
            self._room = room

    def absorb(self, block: np.ndarray) -> None:
        """Take in up to BATCH finite snapshots. Two synchronizations, if they hold nothing new."""
        ledger, V, width = self.ledger, self.V, block.shape[1]
        self._tidy()
        self.make_room(width)
        V.kernels.take(V.vacant(width), block)
        if ledger.exponent:
            scaling.scale(V.vacant(width), -ledger.exponent)
        Q, X = range(V.width), V.admit(width)
        if Q:
            V.update(X, Q, V.inner(Q, X))
        gram = spectrum.in_double(V.inner(X, X))
        inside = np.linalg.norm(spectrum.in_double(V.R[: Q.stop, X.start :]))
        norm = math.hypot(ledger.norm, inside, math.sqrt(abs(gram.trace())))

        Z, skipped = self._new_directions(gram, self._unspent(ledger.skipped, norm))
        if Z.shape[1] < width:
            V.recombine(X, X, Z, Z.conj().T)
        if Z.size:
            method = Auto(V, Settings(householder, drop=True))
            method.push(X[: Z.shape[1]])
            method.flush()
            V.finish()

        coordinates = spectrum.in_double(V.R[:, X.start :])
        added = len(coordinates) - len(Q)
        ledger.C = np.concatenate([np.pad(ledger.C, ((0, added), (0, 0))), coordinates], axis=1)
        weights = spectrum.sign_weights(ledger.snapshots, width)
        ledger.weighted_sum = np.pad(ledger.weighted_sum, (0, added)) + coordinates @ weights
        ledger.snapshots += width
        ledger.norm, ledger.skipped = norm, math.hypot(ledger.skipped, skipped)

    def _unspent(self, spent: float, norm: float) -> float:
        """The norm of what may still be added to D or to E."""
        budget = max(SHARE * self.rtol, NOISE * self.V.eps) * norm
        return math.sqrt(max(budget**2 - spent**2, 0))

    def _new_directions(self, gram: np.ndarray, allowed: float) -> tuple[np.ndarray, float]:
        """For Y of this Gram matrix, few orthonormal columns Z with ‖Y − YZZᴴ‖ ≤ allowed, and a bound on that norm."""
        lengths = np.sqrt(np.abs(gram.diagonal()))
        if (size := float(np.linalg.norm(lengths))) <= allowed:
            return gram[:, :0], size
        Z = scipy.linalg.eigh(gram, check_finite=False)[1]
        # A Gram matrix hides what is small beside its columns, and more so with an ill-conditioned inner product.
        doubt = self.V.eps ** (2 / 3) * (lengths @ np.abs(Z)) ** 2
        sizes = np.sqrt(np.abs(np.einsum("ij,ij->j", Z.conj(), gram @ Z)) + doubt)
        order = np.argsort(-sizes)
        rest = spectrum.tails(sizes[order])
        count = spectrum.fewest_modes(rest, allowed)
        return polished(Z[:, order[:count]]), float(rest[count])

    def _tidy(self) -> None:
        """Cut Q or narrow C, so rarely that it costs a small part of taking the snapshots in."""
        ledger = self.ledger
        rows, columns = ledger.C.shape
        overdue = columns > 5 * rows + 4 * BATCH
        if rows > ledger.settled + (0 if overdue else max(BATCH, ledger.settled // 4)):
            self._cut()
        elif overdue:
            ledger.C = scipy.linalg.qr(ledger.C.T, mode="r", check_finite=False)[0][:rows].T
        else:
            return
        ledger.worn = math.hypot(ledger.worn, WEAR * self.V.eps * ledger.norm)

    def _cut(self) -> None:
        """Turn Q to its leading principal axes."""
        ledger, axes = self.ledger, self.axes()
        rest = spectrum.tails(axes.s)
        enough = max(2 * self.needed(axes) + SPARE_MODES, self.needed(axes, MOST_SHARE))
        kept = spectrum.fewest_modes(rest, self._unspent(ledger.dropped, ledger.norm), enough)
        self.V.combination(axes.rotation[:, :kept], self.V.columns(range(kept)))
        ledger.C, ledger.weighted_sum = np.diag(axes.s[:kept]).astype(ledger.C.dtype), axes.weighted_sum[:kept]
        ledger.dropped, ledger.settled = math.hypot(ledger.dropped, rest[kept]), kept

    def axes(self) -> Axes:
        """One synchronization, on Q's Gram matrix: the axes do not inherit what earlier rotations have worn off."""
        ledger, V, Q = self.ledger, self.V, self.start_with_Q()
        if not Q:
            return Axes(ledger.C[:, :0], np.zeros(0), ledger.weighted_sum, np.array([float(ledger.norm > 0)]))
        gram = spectrum.in_double(V.inner(Q, Q))
        loss = float(np.abs(scipy.linalg.eigvalsh(gram - np.eye(len(Q)), check_finite=False)).max())
        if not loss < 0.5:
            raise BreakdownError("the modes are no longer orthonormal: the inner product must not change between calls")
        T = scipy.linalg.cholesky(gram, check_finite=False)
        H, s, _ = spectrum.small_svd(T @ ledger.C)
        H = polished(H)
        weighted_sum = T @ ledger.weighted_sum
        H *= spectrum.phases(H, weighted_sum)
        bounds = np.hypot(spectrum.tails(s), ledger.dropped) + ledger.skipped + ledger.worn
        errors = np.minimum(bounds / ledger.norm + 2 * NOISE * self.V.eps + loss, 1)
        return Axes(scipy.linalg.solve_triangular(T, H, check_finite=False), s, H.conj().T @ weighted_sum, errors)

    def needed(self, axes: Axes, share: float = 1.0) -> int:
        """How many axes meet this share of rtol, or else stand clear of rounding. Not collective."""
        allowed, least = share * self.rtol, axes.errors[-1]
        if least > allowed:
            allowed = least + NOISE * self.V.eps
        return spectrum.fewest_modes(axes.errors, allowed, self.modes)
