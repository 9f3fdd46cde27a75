"""What is remembered of a stream of snapshots X: a few directions, and a bound on everything else.

    X = 2**exponent · (Q C Zᴴ + D + E)

Q is tall and orthonormal, C is small, and Z has orthonormal columns and is formed only for Vh. E is what was skipped:
parts of new snapshots too small to be given a direction. D is what was dropped: trailing singular triplets of C. The
rows of D are orthogonal to those of Zᴴ, and the rows of E are not. So for the projection P on the first k axes of QC,

    ‖X − PX‖ ≤ √(σ²ₖ₊₁ + σ²ₖ₊₂ + … + ‖D‖²) + ‖E‖ + rounding.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.errors import BreakdownError, interrupted
from bgs_mpi.kernels import polished, squared_norms
from bgs_mpi.methods import Auto
from bgs_mpi.methods.intra import householder
from bgs_mpi.methods.method import Settings
from bgs_mpi.modes import spectrum, weightless
from bgs_mpi.modes.ledger import Ledger
from bgs_mpi.operators import InnerProduct
from bgs_mpi.panel import Panel, panel_for, scaling

# Snapshots taken in at once. With fewer, the passes over Q wait for memory.
BATCH = 32
# ‖E‖, and as a rule ‖D‖, stay below this share of the error allowed, so that nearly all of it is left for the result.
SHARE = 0.01
# Noise above that share would fill Q. So Q is also cut to twice the modes now needed and this many more, as long as
# the error stays below this share of what is allowed.
SPARE_MODES, MOST_SHARE = 64, 0.97
# In units of eps·‖X‖: what rounding leaves of snapshots in the span of Q, and what it adds when C or Q is transformed.
NOISE, WEAR = 4, 2
# Projecting snapshots may blow up their part in the null space of the product by this factor; see semidefinite.py.
MOST_GROWTH = 16


class Axes(NamedTuple):
    """QC = (Q·rotation) diag(s) Gᴴ."""

    rotation: np.ndarray
    s: np.ndarray
    G: np.ndarray
    weighted_sum: np.ndarray
    errors: np.ndarray
    """The bound on the relative error with the first k of them, for k from 0 to len(s)."""
    rounding: float
    """The norm of the errors from rounding the entries of Q, if the terms of the product cancel."""


class Summary:
    """Methods are collective unless they say otherwise. What they do between begin() and commit() is all or nothing."""

    ledger: Ledger
    committed: Ledger
    _unfinished: bool
    _overwritten: bool
    """Whether memory has changed that the committed ledger needs."""
    _backup: np.ndarray | None

    def __init__(self, V: Panel, B: InnerProduct | None, rtol: float, modes: int | None, keeps_Z: bool) -> None:
        """V is empty. Not collective."""
        self._B, self.rtol, self.modes = B, rtol, modes
        nothing = np.zeros((0, 0), np.result_type(V.dtype, np.float64))
        self._adopt(V)
        self.commit(Ledger(nothing, nothing.ravel(), room=V.capacity, factors=() if keeps_Z else None))

    def _adopt(self, V: Panel) -> None:
        V.reserve(V.capacity, BATCH)
        V.may_lose = True
        self.V = V

    # All or nothing. None of this is collective

    def begin(self) -> Ledger:
        """Go back to the last commit, if an error or an interrupt came after it."""
        if self._unfinished:
            memory = self.V.memory
            if self._overwritten:
                if self._backup is None:
                    raise interrupted("POD")
                memory[:, : self._backup.shape[1]] = self._backup
            self._adopt(panel_for(memory, self.V.comm, self.V.kernels, self._B))
            self.commit(self.committed)
        self._unfinished, self.V.cancels = True, False  # as on a rank that has just made a new panel
        return self.ledger

    def commit(self, ledger: Ledger) -> None:
        state = ledger, ledger, False, False, None  # set at once, in case of an interrupt
        self.committed, self.ledger, self._unfinished, self._overwritten, self._backup = state

    def overwrite(self, backed_up: bool) -> None:
        """What the last commit stands for is about to change in place. Without a backup, only a commit mends that."""
        if not backed_up:
            self._backup, self._overwritten = None, True
        elif not self._overwritten:
            with suppress(MemoryError):
                self._backup = self.V.columns(range(len(self.committed.C))).copy(order="F")
            self._overwritten = True

    # Taking snapshots in

    def start_with_Q(self) -> range:
        """Leave just Q in the panel, as its own coordinates. Not collective."""
        self.V.truncate(0, 0)
        return self.V.admit(len(self.ledger.C))

    def make_room(self, columns: int) -> None:
        """For that many besides Q."""
        Q = self.start_with_Q()
        if len(Q) + columns > self.ledger.room:
            room = max(len(Q) + columns, 2 * self.ledger.room)
            with Agreement(self.V.comm) as agreement:
                self.V.reserve(room - len(Q), BATCH)
            agreement.reach()
            self.ledger = self.ledger._replace(room=room)

    def absorb(self, block: np.ndarray) -> None:
        """Take in up to BATCH snapshots, after tidy() and make_room(). Two synchronizations if nothing is new."""
        V, (Q, X) = self.V, self._load(block)
        if Q:
            V.update(X, Q, V.inner(Q, X))
        gross = float(V.gross.sum())
        gram = spectrum.in_double(V.inner(X, X))
        inside = np.linalg.norm(spectrum.in_double(V.R[: Q.stop, X.start :]))
        norm = math.hypot(self.ledger.norm, inside, math.sqrt(abs(gram.trace())))
        gross = math.hypot(self.ledger.gross, math.sqrt(gross if Q else V.gross.sum()))
        if V.cancels and math.sqrt(V.gross.sum()) > MOST_GROWTH * gross:
            ledger = self._with_new_basis(block, norm, gross)
        else:
            ledger = self.ledger._replace(norm=norm, gross=gross)
            coordinates, skipped, lost = self._orthogonalize(X, gram, self._unspent(ledger.skipped, ledger))
            added = len(coordinates) - len(Q)
            ledger = ledger._replace(
                C=np.concatenate([np.pad(ledger.C, ((0, added), (0, 0))), coordinates], axis=1),
                weighted_sum=np.pad(ledger.weighted_sum, (0, added)),
                skipped=math.hypot(ledger.skipped, skipped),
                worn=math.hypot(ledger.worn, lost),
            )
        width, rows = block.shape[1], self._weightless_rows()
        weights = spectrum.sign_weights(ledger.snapshots, width)
        self.ledger = ledger._replace(
            weighted_sum=ledger.weighted_sum + ledger.C[:, -width:] @ weights,
            snapshots=ledger.snapshots + width,
            weightless=(*ledger.weightless, block[rows].astype(V.dtype, copy=False)) if len(rows) else (),
        )

    def _load(self, block: np.ndarray) -> tuple[range, range]:
        V, Q, width = self.V, self.start_with_Q(), block.shape[1]
        V.kernels.take(V.vacant(width), block)
        if self.ledger.exponent:
            scaling.scale(V.vacant(width), -self.ledger.exponent)
        return Q, V.admit(width)

    def _orthogonalize(self, Y: range, gram: np.ndarray, allowed: float) -> tuple[np.ndarray, float, float]:
        """Make directions of the last block. Returns its coordinates, what was skipped, and what rounding hid."""
        V, (Z, skipped) = self.V, self._new_directions(gram, allowed)
        V.lost = 0.0
        if Z.shape[1] < len(Y) or V.cancels:
            V.recombine(Y, Y, Z, Z.conj().T)
        if Z.size:
            method = Auto(V, Settings(householder, drop=True))
            method.push(Y[: Z.shape[1]])
            method.flush()
            V.finish()
        return spectrum.in_double(V.R[:, Y.start :]), skipped, V.lost

    def _with_new_basis(self, block: np.ndarray, norm: float, gross: float) -> Ledger:
        """Orthogonalize the scaled axes and the block as one, so that the longest combinations come first."""
        V = self.V
        self.overwrite(backed_up=True)
        self._cut()
        ledger, (Q, X) = self.ledger._replace(norm=norm, gross=gross), self._load(block)
        s = ledger.C.diagonal().real
        V.columns(Q)[...] *= s
        V.truncate(0, 0)
        Y = V.admit(X.stop)
        C, skipped, lost = self._orthogonalize(Y, spectrum.in_double(V.inner(Y, Y)), self._unspent(0, ledger) / 8)
        weighted_sum = C[:, : len(s)] @ (ledger.weighted_sum / np.where(s > 0, s, 1))
        return ledger._replace(
            C=C, weighted_sum=weighted_sum, skipped=ledger.skipped + skipped, worn=ledger.worn + lost
        )

    def _unspent(self, spent: float, ledger: Ledger) -> float:
        """The norm of what may still be added to D or to E."""
        budget = max(SHARE * self.rtol * ledger.norm, self.V.eps * max(NOISE * ledger.norm, ledger.gross))
        return math.sqrt(max(budget**2 - spent**2, 0))

    def _new_directions(self, gram: np.ndarray, allowed: float) -> tuple[np.ndarray, float]:
        """For Y of this Gram matrix, few orthonormal columns Z with ‖Y − YZZᴴ‖ ≤ allowed, and a bound on that norm."""
        V, lengths = self.V, np.sqrt(np.abs(gram.diagonal()))
        hidden = np.sqrt(V.resolution * V.gross) if V.cancels else np.zeros(len(gram))
        if (size := float(np.linalg.norm(lengths + hidden))) <= allowed:
            return gram[:, :0], size
        Z = scipy.linalg.eigh(gram, check_finite=False)[1]
        # A Gram matrix hides what is small beside its columns, and more so with an ill-conditioned inner product.
        doubt = ((V.eps ** (1 / 3) * lengths + hidden) @ np.abs(Z)) ** 2
        sizes = np.sqrt(np.abs(np.einsum("ij,ij->j", Z.conj(), gram @ Z)) + doubt)
        order = np.argsort(-sizes)
        rest = spectrum.tails(sizes[order])
        count = spectrum.fewest_modes(rest, allowed)
        return polished(Z[:, np.sort(order[:count])[::-1]]), float(rest[count])

    # Keeping it small

    def tidy(self) -> None:
        """Cut Q or narrow C, so rarely that it costs a small part of taking the snapshots in."""
        ledger = self.ledger
        rows, columns = ledger.C.shape
        overdue = columns > 5 * rows + 4 * BATCH
        # Halfway through an update a cut needs a copy of Q, so it waits a little for the next update.
        patience = 0 if self._is_as_committed() else 2 * BATCH
        if rows > ledger.settled + patience + (0 if overdue else max(BATCH, ledger.settled // 4)):
            self._cut()
        elif overdue:
            G, T = scipy.linalg.qr(ledger.C.conj().T, mode="economic", check_finite=False)
            self.ledger = ledger.narrowed(T.conj().T, G)._replace(worn=self._worn(0.0))

    def _is_as_committed(self) -> bool:
        return self.ledger is self.committed and not self._overwritten

    def _worn(self, rounding: float) -> float:
        return math.hypot(self.ledger.worn, WEAR * self.V.eps * self.ledger.norm, rounding)

    def _cut(self) -> None:
        """Turn Q to its leading principal axes."""
        ledger, axes = self.ledger, self.axes()
        rest = spectrum.tails(axes.s)
        enough = max(2 * self.needed(axes) + SPARE_MODES, self.needed(axes, MOST_SHARE))
        kept = spectrum.fewest_modes(rest, self._unspent(ledger.dropped, ledger), enough)
        turned = ledger.narrowed(np.diag(axes.s[:kept]).astype(ledger.C.dtype), axes.G[:, :kept])._replace(
            weighted_sum=axes.weighted_sum[:kept],
            dropped=math.hypot(ledger.dropped, rest[kept]),
            worn=self._worn(axes.rounding),
            settled=kept,
        )
        # Before anything new has come in, the turned basis can as well be the one to go back to, and that saves a copy.
        is_first = self._is_as_committed()
        self.overwrite(backed_up=not is_first)
        self.V.combination(axes.rotation[:, :kept], self.V.columns(range(kept)))
        self.ledger = turned
        if is_first:
            self.commit(turned)
            self.begin()

    # What it shows

    def axes(self) -> Axes:
        """One synchronization, on Q's Gram matrix: the axes do not inherit what earlier rotations have worn off."""
        ledger, V, Q = self.ledger, self.V, self.start_with_Q()
        if not Q:
            errors = np.array([float(ledger.norm > 0)])
            return Axes(ledger.C[:, :0], np.zeros(0), ledger.C.T, ledger.weighted_sum, errors, 0.0)
        gram = spectrum.in_double(V.gram(Q))
        excess = gram - np.eye(len(Q))
        loss = float(np.abs(scipy.linalg.eigvalsh(excess, check_finite=False)).max())
        if not loss < 0.5:
            raise BreakdownError("the modes are no longer orthonormal: the inner product must not change between calls")
        T = scipy.linalg.cholesky(gram, check_finite=False)
        H, s, Gh = spectrum.small_svd(T @ ledger.C)
        H = polished(H)
        weighted_sum = T @ ledger.weighted_sum
        phases = spectrum.phases(H, weighted_sum)
        H *= phases
        rounding = V.rounding_errors(ledger.C, H)
        bounds = np.hypot(spectrum.tails(s), ledger.dropped) + ledger.skipped + ledger.worn + rounding
        if V.cancels:  # the loss is then mostly that of directions in which the snapshots have next to no share
            bounds, loss = bounds + np.sqrt(np.cumsum(np.r_[0, squared_norms((H.conj().T @ excess @ ledger.C).T)])), 0.0
        errors = np.minimum(bounds / (ledger.norm or 1) + 2 * NOISE * V.eps + loss, 1)
        rotation = scipy.linalg.solve_triangular(T, H, check_finite=False)
        return Axes(rotation, s, Gh.conj().T * phases, H.conj().T @ weighted_sum, errors, float(rounding[0]))

    def needed(self, axes: Axes, share: float = 1.0) -> int:
        """How many axes meet this share of rtol, or else stand clear of rounding. Not collective."""
        ledger, errors, allowed = self.ledger, axes.errors, share * self.rtol
        if errors.min() <= allowed:
            return spectrum.fewest_modes(errors, allowed, self.modes)
        if self.V.cancels and ledger.norm:  # rounding is then bounded generously, and that is no reason to keep less
            errors = (np.hypot(spectrum.tails(axes.s), ledger.dropped) + ledger.skipped) / ledger.norm
        noise = self.V.eps * max(NOISE, ledger.gross / (ledger.norm or 1))
        return spectrum.fewest_modes(errors, max(allowed, errors[-1] + noise), self.modes)

    # Rows of weight zero

    def _weightless_rows(self) -> np.ndarray:
        return self._B.weights.weightless if self._B and self._B.weights else np.arange(0)

    def fill_weightless_rows(self, U: np.ndarray, G: np.ndarray, s: np.ndarray) -> None:
        """Of modes with these values, and the right vectors ZG. Not collective."""
        ledger = self.ledger
        if self._B and ledger.weightless:
            error = ledger.skipped + ledger.worn + weightless.ROUNDING * self.V.eps * max(ledger.norm, ledger.gross)
            slack = error / math.sqrt(self._B.totals.typical_weight)
            weightless.follow(U, self._weightless_rows(), ledger.weightless, G, s, ledger.exponent, slack)

    def Q_to_save(self) -> np.ndarray:
        """On its principal axes, Q itself can hold the rows of weight zero of XZ, so a checkpoint needs no more."""
        if self._B and self._B.totals.weightless_rows:
            self._cut()
            C = self.ledger.C
            self.fill_weightless_rows(self.V.columns(range(len(C))), np.eye(len(C), dtype=C.dtype), C.diagonal().real)
        return self.V.columns(self.start_with_Q())

    def resume(self, ledger: Ledger) -> None:
        """The saved Q is in the panel's first columns. Not collective."""
        if len(rows := self._weightless_rows()):
            XZ = scaling.scale(self.V.columns(range(len(ledger.C)))[rows] @ ledger.C, ledger.exponent)
            ledger = ledger._replace(weightless=(XZ,))
        # It stands for the earlier snapshots in the votes on scaling.
        self.commit(ledger._replace(largest=math.ldexp(0.5, ledger.exponent) if ledger.norm else 0.0))
