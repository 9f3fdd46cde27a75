"""QR factorization of a whole matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.prologue import public_call
from bgs_mpi.kernels import BACKENDS, kernels_for
from bgs_mpi.methods import checked_names
from bgs_mpi.methods.auto import fastest_block_size
from bgs_mpi.methods.intra import INTRA
from bgs_mpi.methods.whole import Progress, orthogonalize, reserve, weigh_by_probing
from bgs_mpi.operators import inner_product, promoting
from bgs_mpi.panel import panel_for, place_for, scaling
from bgs_mpi.panel.dependence import Span
from bgs_mpi.panel.pivoting import pivoted
from bgs_mpi.stats import Stats

NAMED_METHOD_BLOCK_SIZE = 16


@dataclass(frozen=True, eq=False)
class QRResult:
    """X = QR. Unpacks as `Q, R = result`."""

    Q: np.ndarray | None
    """This rank's rows, in Fortran order. None for mode="r"."""
    R: np.ndarray
    """Upper triangular, with a real, non-negative diagonal. The same on all ranks, to the bit."""
    rank: int
    dependent: list[int]
    """The columns of X that lie in the span of those before them, to within tol. With pivoting, the last."""
    method: str
    block_size: int
    stats: Stats
    permutation: np.ndarray | None = None
    """With pivoting, X[:, permutation] = QR. Otherwise None."""

    def __iter__(self) -> Iterator[Any]:
        return iter((self.Q, self.R))


def qr(
    X: ArrayLike,
    block_size: int | None = None,
    *,
    method: str = "auto",
    intra: str | None = None,
    mode: str = "reduced",
    comm: Any = None,
    overwrite: bool = False,
    check: bool = True,
    backend: str | None = None,
    tol: float | None = None,
    product: Any = None,
    pivoting: bool = False,
) -> QRResult:
    """Factor a tall matrix, of which X is this rank's rows, as QR. Collective.

    Parameters
    ----------
    X : array_like
        In any memory order, with at least as many rows in all as columns.
    block_size : int, optional
        Columns per block. By default `auto` chooses what is fastest, and named methods take 16.
    method, intra : str
        The scheme between blocks, and within a block for the named methods that have one. `intra` is "householder"
        by default, and "shifted-cholqr3" with a product.
    mode : {"reduced", "r"}
        "r" returns only R.
    comm : mpi4py communicator, optional
        COMM_WORLD by default.
    overwrite : bool
        Let Q take the place of X, which saves a copy if X is in Fortran order.
    check : bool
        Spend one synchronization on agreeing that the input is sound. Without it, that is the caller's promise.
    backend : {"native", "numpy", "qd"}, optional
    tol : float, optional
        A column is dependent if at most this share of its norm lies outside the span of the independent columns
        before it. By default 1e-13, or 2e-5 in single precision. It affects only `rank` and `dependent`.
    product : optional
        B in the inner product xᴴBy, so that QᴴBQ = I: this rank's weights, its rows of a sparse or dense matrix, an
        Operator, or a function of local blocks.
    pivoting : bool
        Reorder the columns so that R reveals the rank, which then counts the singular values above tol·σ₁.

    Returns
    -------
    QRResult
        It unpacks as `Q, R`.

    Raises
    ------
    InputError
        On every rank, if an argument is unusable on one, or if ranks disagree.
    BreakdownError
        On every rank, if a named method cannot go on.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> Q, R = bgs.qr(bgs.gallery.geometric(1000, 8, 1e12))
    >>> bgs.loss_of_orthogonality(Q) < 1e-15
    True
    """
    call = partial(
        factorize,
        X,
        block_size,
        method=method,
        intra=intra,
        mode=mode,
        comm=comm,
        overwrite=overwrite,
        check=check,
        backend=backend,
        tol=tol,
        pivoting=pivoting,
    )
    return call() if product is None else promoting(lambda B: call(product=B), product)


def factorize(
    X: ArrayLike,
    block_size: int | None = None,
    *,
    method: str = "auto",
    intra: str | None = None,
    mode: str = "reduced",
    comm: Any = None,
    overwrite: bool = False,
    check: bool = True,
    backend: str | None = None,
    tol: float | None = None,
    product: Any = None,
    pivoting: bool = False,
    progress: Progress | None = None,
) -> QRResult:
    """qr, which also reports the columns done and their total to `progress`."""
    with public_call("qr", comm) as agreement:
        checking = True
        with agreement:
            checking = bool(check)
            method, intra_name = checked_names(method, intra, weighted=product is not None)
            mode = arguments.choice(mode, "mode", ("reduced", "r"))
            backend_name = arguments.choice("native" if backend is None else backend, "backend", BACKENDS)
            X = arguments.as_matrix(X, "X")
            dtype, n = arguments.working_dtype(X.dtype, "X"), X.shape[1]
            B = inner_product(product, len(X), agreement)
            dtype = B.promoted(dtype) if B else dtype
            tolerance = arguments.rank_tolerance(tol, dtype)
            if block_size is None:
                block_size = fastest_block_size(n) if method == "auto" else NAMED_METHOD_BLOCK_SIZE
            s = min(arguments.count(block_size, "block_size", 1), max(n, 1))
            agreement.rows, agreement.least_rows = len(X), n
            agreement.facts |= {
                "the number of columns": n,
                "dtype": dtype.type.__name__,
                "method": method,
                "intra": intra_name,
                "block_size": s,
                "mode": mode,
                "pivoting": bool(pivoting),
                "backend": backend_name,
                "tol": tolerance,
            }
            kernels = kernels_for(backend_name, dtype)
            V = place_for(X, dtype, overwrite)
            original = None if V is X else X
            panel = panel_for(V, agreement.comm, kernels, B)
            reserve(panel, n, s)
            largest = kernels.take(V, X)
            sizes = panel.weighed(V, largest)
            agreement.votes = scaling.votes(sizes)
            if checking:
                arguments.require_finite(sizes, "X")

        if checking:
            agreement.reach()
        else:
            agreement.skip()
        rides = not checking and method == "auto"
        if B:
            B.connect(agreement.comm, dtype)
            # A function is spared the probes where they would be a large share of its work.
            spared = B.is_function and s < n and checking and not agreement.needs_scaling
            if B.exchanges and not spared:
                sizes, rides = weigh_by_probing(B, panel, V, largest, agreement, "X"), True
        if rides:
            with agreement:
                arguments.require_finite(sizes, "X")
            agreement.ride()

        agreement.comm.stats.backend = kernels.name
        exponents = orthogonalize(
            panel, sizes, agreement, s, method, INTRA[intra_name], progress=progress, original=original
        )
        R, permutation = scaling.restored(panel.R, exponents), None
        if pivoting:
            H, T, permutation, rank = pivoted(R, tolerance)
            R, dependent = T.astype(dtype), sorted(permutation[rank:].tolist())
            if mode == "reduced":
                panel.combination(H, V)
        else:
            plain = panel.working.least_novelty(panel.R) > tolerance
            dependent = [] if plain else Span.empty(dtype).extended(panel.R, tolerance)[1]
            if mode == "reduced":
                panel.finish()
    Q = V if mode == "reduced" else None
    return QRResult(Q, R, n - len(dependent), dependent, method, s, agreement.comm.stats, permutation)
