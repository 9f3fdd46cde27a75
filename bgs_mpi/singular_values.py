"""The SVD of a whole matrix: X = QR, R = H diag(s) Vh, and U = QH."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement, ScalingNeeded, allocate_together
from bgs_mpi.calls.prologue import public_call
from bgs_mpi.kernels import kernels_for, polished
from bgs_mpi.methods.whole import combine_lone_block, orthogonalize, reserve, weigh_by_probing
from bgs_mpi.modes import spectrum, weightless
from bgs_mpi.modes.semidefinite import put_longest_first
from bgs_mpi.operators import InnerProduct, inner_product, promoting
from bgs_mpi.panel import Panel, panel_for, place_for, scaling
from bgs_mpi.panel.weighted import NearlyNull
from bgs_mpi.stats import Stats

SMALL_ORDER = 512


@dataclass(frozen=True, eq=False)
class SVDResult:
    """X ≈ U diag(s) Vh. Unpacks as `U, s, Vh = result`."""

    U: np.ndarray | None
    """This rank's rows of the modes, in Fortran order. None with compute_u=False."""
    s: np.ndarray
    """Their singular values, largest first."""
    Vh: np.ndarray | None
    """The right singular vectors, as conjugated rows. From POD, None unless it has compute_vh=True."""
    error: float
    """‖X − UUᴴBX‖ / ‖X‖, in the Frobenius norm of the inner product B. From POD, an upper bound on it."""
    stats: Stats

    def __iter__(self) -> Iterator[Any]:
        return iter((self.U, self.s, self.Vh))


def svd(
    X: ArrayLike,
    *,
    modes: int | None = None,
    rtol: float = 0.0,
    product: Any = None,
    compute_u: bool = True,
    overwrite: bool = False,
    comm: Any = None,
) -> SVDResult:
    """The singular value decomposition of a matrix whose rows are spread over the ranks. Collective.

    Singular values are right to about 1e-15 of the largest, and modes are orthonormal however small their values.
    Their signs do not depend on how the rows are split or ordered.

    Parameters
    ----------
    X : array_like
        This rank's rows. If there are more columns than rows in all, every rank holds a copy of the whole matrix.
    modes : int, optional
        Return at most this many.
    rtol : float
        Return the fewest modes whose `error` is at most this. With 0, all of them.
    product : optional
        B in the inner product xᴴBy, in which the modes are orthonormal. As for `qr`.
    compute_u : bool
        False leaves U out, and saves a pass over the matrix.
    overwrite : bool
        Work in X, which saves a copy if it is in Fortran order.
    comm : mpi4py communicator, optional
        COMM_WORLD by default.

    Returns
    -------
    SVDResult
        With `U`, `s`, `Vh`, `error` and `stats`. It unpacks as the first three.

    Raises
    ------
    InputError
        If an argument is unusable on any rank, or ranks disagree on one.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> X = bgs.gallery.geometric(1000, 13, kappa=1e12)
    >>> U, s, Vh = bgs.svd(X, rtol=2e-4)
    >>> len(s)
    4
    """
    return promoting(lambda B: _svd(X, modes, rtol, B, compute_u, overwrite, comm), product)


def _svd(
    X: ArrayLike, modes: int | None, rtol: float, product: Any, compute_u: bool, overwrite: bool, comm: Any
) -> SVDResult:
    with public_call("svd", comm) as agreement:
        with agreement:
            rtol, modes = spectrum.checked_limits(rtol, modes)
            X = arguments.as_matrix(X, "X")
            dtype, n = arguments.working_dtype(X.dtype, "X"), X.shape[1]
            B = inner_product(product, len(X), agreement)
            dtype = B.promoted(dtype) if B else dtype
            agreement.rows = len(X)
            agreement.facts |= {
                "the number of columns": n,
                "dtype": dtype.type.__name__,
                "modes": modes,
                "rtol": rtol,
                "compute_u": bool(compute_u),
                "overwrite": bool(overwrite),
            }
            kernels = kernels_for("native", dtype)
            V = place_for(X, dtype, overwrite)
            original = None if V is X else X
            panel = panel_for(V, agreement.comm, kernels, B)
            # Whether X is wide is not known yet, and if it is, R may be far too large to hold.
            if n <= max(len(X), SMALL_ORDER):
                reserve(panel, n, n)
            largest = kernels.take(V, X)
            sizes = panel.weighed(V, largest)
            arguments.require_finite(sizes, "X")
            agreement.votes = scaling.votes(sizes)
            weightless_rows = _weightless_rows(V, B, compute_u)
        agreement.reach()
        agreement.comm.stats.backend, m = kernels.name, agreement.rows
        if B:
            B.connect(agreement.comm, dtype)
        if B and B.exchanges:
            sizes = weigh_by_probing(B, panel, V, largest, agreement, "X")
            with agreement:
                weightless_rows = _weightless_rows(V, B, compute_u)
            agreement.ride()

        R, exponent = _factor_wide(panel, n, m, B) if m < n else _factor(panel, sizes, agreement, original)
        H, s, Vh = spectrum.small_svd(R)
        tails = spectrum.tails(s)
        norm = float(tails[0]) or 1.0
        if panel.cancels and panel.width:
            panel.gram(range(panel.width))
        rounding = panel.rounding_errors(R, H) + panel.lost
        errors = np.minimum((tails + rounding) / norm, 1)
        count = spectrum.fewest_modes(errors if errors.min() <= rtol else tails / norm, rtol or -1, modes)
        phases = spectrum.phases(H[:, :count], R @ spectrum.sign_weights(0, n))
        values = spectrum.restored_values(s[:count], exponent, dtype)
        Vh = Vh[:count] * phases.conj()[:, None]
        U = None
        if compute_u:
            # A view of V would keep all its memory alive.
            U = V[:, :count] if overwrite or 2 * count > n else allocate_together(len(V), count, dtype, agreement.comm)
            combine_lone_block(panel, polished(H[:, :count]) * phases, U)
            if B and B.weights and len(weightless_rows):
                slack = (weightless.ROUNDING * panel.eps * norm + rounding[0]) / math.sqrt(B.totals.typical_weight)
                weightless.follow(U, B.weights.weightless, [weightless_rows], Vh.conj().T, s[:count], exponent, slack)
    return SVDResult(U, values, Vh.astype(dtype), float(errors[count]), agreement.comm.stats)


def _weightless_rows(X: np.ndarray, B: InnerProduct | None, wanted: bool) -> np.ndarray:
    """A copy of those that are known."""
    return X[B.weights.weightless] if wanted and B and B.weights else X[:0]


def _factor(
    V: Panel, sizes: np.ndarray, agreement: Agreement, original: np.ndarray | None = None
) -> tuple[np.ndarray, int]:
    """Make Q of the panel's vacant columns X. Returns R and the exponent for which X = 2**exponent · QR."""
    n, V.watches, V.may_lose = len(sizes), True, True
    try:
        orthogonalize(V, sizes, agreement, max(n, 1), original=original, may_shrink=True)
        return _in_common_units(V.R, agreement.exponents)
    except NearlyNull:
        V.watches = False
    if original is not None:
        V.truncate(0, 0)
        V.kernels.take(V.vacant(n), original)
        scaling.scale(V.vacant(n), -agreement.exponents)
        V.admit(n)
    K, exponent = _in_common_units(V.R, agreement.exponents)
    V.lost = float(V.rounding_errors(K, K[:, :0])[0]) if original is None else 0.0
    Z = put_longest_first(V, K)
    agreement.needs_scaling = False
    orthogonalize(V, sizes, agreement, n, may_shrink=True)
    return spectrum.in_double(V.R) @ Z.conj().T, exponent


def _in_common_units(R: np.ndarray, exponents: np.ndarray) -> tuple[np.ndarray, int]:
    """In units of the longest column, nothing overflows, and only what is negligible underflows."""
    exponents = np.broadcast_to(exponents, R.shape[1:])
    exponent = int(max(exponents[R.any(axis=0)], default=0))
    return scaling.scale(spectrum.in_double(R), exponents - exponent), exponent


def _factor_wide(V: Panel, n: int, m: int, B: InnerProduct | None) -> tuple[np.ndarray, int]:
    """The same with more columns than rows. Every rank finds X = LZᴴ for itself, and then the square L is factored."""
    comm, X = V.comm, V.vacant(n)
    with suppress(ScalingNeeded):
        comm.settle()
    first = comm.starts(len(X)).item(comm.rank)
    whole = allocate_together(n, m, np.result_type(X, np.float64), comm).T
    if m == 0:
        return whole, 0
    whole[...] = 0
    own, left_out = whole[first : first + len(X)], B.weights.weightless if B and B.weights else np.arange(0)
    own[...] = X
    own[left_out] = 0
    parts = comm.sum(whole).view(np.float64)
    exponent = math.frexp(max(parts.max(), -parts.min()))[1]
    with Agreement(comm) as agreement:
        scaling.scale(whole, -exponent)
        Z, T = scipy.linalg.qr(whole.T, mode="economic", overwrite_a=True, check_finite=False)
        L = T.T[first : first + len(X)]
        L[left_out] = scaling.scale(spectrum.in_double(X[left_out]), -exponent) @ Z.conj()
        L = L.astype(X.dtype)
        sizes = V.weighed(X[:, :m], V.kernels.take(X[:, :m], L))
        agreement.rows, agreement.votes = len(X), scaling.votes(sizes)
    agreement.reach()
    R, further = _factor(V, sizes, agreement, L)
    return R @ Z.T, exponent + further
