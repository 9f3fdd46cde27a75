"""How good a factorization is. All norms are spectral norms, and all three functions are collective."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh, svdvals

from bgs_mpi.calls import arguments
from bgs_mpi.calls.prologue import public_call
from bgs_mpi.calls.rounding import checksum
from bgs_mpi.errors import InputError
from bgs_mpi.factorize import qr
from bgs_mpi.kernels import kernels_for
from bgs_mpi.methods.whole import readable, weigh_by_probing
from bgs_mpi.operators import inner_product, promoting
from bgs_mpi.panel import panel_for, scaling

CHUNK_ENTRIES = 2**18


def _hermitian_norm(A: np.ndarray) -> float:
    if not np.isfinite(A).all():
        return math.inf
    return float(np.abs(eigvalsh(A)).max()) if A.size else 0.0


def loss_of_orthogonality(Q: ArrayLike, comm: Any = None, *, product: Any = None) -> float:
    """‖I − QᴴQ‖₂, formed in u² so that it measures Q and not its own rounding. Collective.

    Parameters
    ----------
    Q : array_like
        This rank's rows of a matrix or a vector.
    comm : mpi4py.MPI.Intracomm, optional
        COMM_WORLD by default.
    product : optional
        B, as for `qr`. The result is then ‖I − QᴴBQ‖₂, formed in double precision.

    Returns
    -------
    float
        The same on every rank.

    Raises
    ------
    InputError
        On every rank, if Q is not finite, or if ranks disagree on its columns or its type.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> Q, R = bgs.qr(bgs.gallery.geometric(200, 8, 1e12))
    >>> bgs.loss_of_orthogonality(Q) < 1e-15
    True
    """
    return promoting(lambda B: _loss_of_orthogonality(Q, comm, B), product)


def _loss_of_orthogonality(Q: ArrayLike, comm: Any, product: Any) -> float:
    with public_call("loss_of_orthogonality", comm) as agreement:
        with agreement:
            Q = arguments.as_matrix(Q, "Q", vector_is_column=True)
            given, n = arguments.working_dtype(Q.dtype, "Q"), Q.shape[1]
            agreement.facts |= {"the number of columns": n, "dtype": given.type.__name__}
            B = inner_product(product, len(Q), agreement)
            dtype = B.promoted(np.result_type(given, np.float64)) if B else given
            kernels = kernels_for("native", dtype)
            V, largest = readable(Q, dtype)
            panel = panel_for(V, agreement.comm, kernels, B)
            arguments.require_finite(panel.weighed(V, largest), "Q")
            panel.reserve(n, n)
        agreement.reach()
        if n == 0:
            return 0.0
        if B is None:
            return _hermitian_norm(kernels.extended.less_identity(panel.inner(range(n), range(n), extended=n)))
        B.connect(agreement.comm, dtype, given)
        if B.exchanges:
            weigh_by_probing(B, panel, V, largest, agreement, "Q")
            agreement.votes = scaling.ORDINARY
            agreement.ride()
        return _hermitian_norm(kernels.working.less_identity(panel.gram(range(n))))


def relative_residual(X: ArrayLike, Q: ArrayLike, R: ArrayLike, comm: Any = None) -> float:
    """‖X − QR‖₂ / ‖X‖₂, in double precision. Collective.

    Parameters
    ----------
    X, Q : array_like
        This rank's rows.
    R : array_like
        The whole matrix, with the same entries on every rank. It need not be square or triangular.
    comm : mpi4py.MPI.Intracomm, optional
        COMM_WORLD by default.

    Returns
    -------
    float
        The same on every rank. It is 0 if both X and QR are zero.

    Raises
    ------
    InputError
        On every rank, if the shapes do not fit, an entry is not finite, or R differs between ranks.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> X = bgs.gallery.geometric(200, 8, 1e12)
    >>> bgs.relative_residual(X, *bgs.qr(X)) < 1e-15
    True
    """
    with public_call("relative_residual", comm) as agreement:
        communicator = agreement.comm
        with agreement:
            x, q, r = arguments.as_matrix(X, "X"), arguments.as_matrix(Q, "Q"), arguments.as_matrix(R, "R")
            if len(x) != len(q) or r.shape != (q.shape[1], x.shape[1]):
                raise InputError(f"X {x.shape} cannot be the product of Q {q.shape} and R {r.shape}")
            dtype = np.result_type(x, q, r, np.float64)
            # With an R of its own, each rank could have a small residual although the whole has a large one.
            agreement.facts |= {
                "the shape of R": r.shape,
                "dtype": dtype.type.__name__,
                "the entries of R": checksum(r.astype(dtype)),
            }
            communicator.headroom = dtype.itemsize * (4 * min(x.size + q.size, CHUNK_ENTRIES) + 8 * max(r.shape) ** 2)
            _largest(q, "Q")
            largest = np.array([_largest(x, "X"), _largest(r, "R")])
        agreement.reach()
        size_of_x, size_of_r = communicator.max(largest).tolist()
        exponent = math.frexp(size_of_x or size_of_r)[1]
        r = scaling.scale(r.astype(dtype), -exponent)
        grams = np.zeros((2, x.shape[1], x.shape[1]), dtype)
        for rows in _chunks(x):
            part = scaling.scale(x[rows].astype(dtype), -exponent)
            grams[0] += part.conj().T @ part
            part -= q[rows] @ r
            grams[1] += part.conj().T @ part
        size, error = map(_hermitian_norm, communicator.sum(grams))
        return math.sqrt(error / size) if size else math.inf if error else 0.0


def _chunks(A: np.ndarray) -> list[slice]:
    """Runs of rows, so that no temporary is as large as A."""
    step = CHUNK_ENTRIES // max(A.shape[1], 1) + 1
    return [slice(start, start + step) for start in range(0, len(A), step)]


def _largest(A: np.ndarray, name: str) -> float:
    sizes = np.zeros(A.shape[1])
    for rows in _chunks(A):
        sizes = np.maximum(sizes, np.abs(A[rows]).max(axis=0))
    arguments.require_finite(sizes, name)
    return float(sizes.max(initial=0))


def condition_number(X: ArrayLike, comm: Any = None) -> float:
    """κ₂(X), from the R of a QR factorization. Collective.

    Parameters
    ----------
    X : array_like
        This rank's rows of a matrix with at least as many rows in all as columns.
    comm : mpi4py.MPI.Intracomm, optional
        COMM_WORLD by default.

    Returns
    -------
    float
        The same on every rank. Beyond 1/u it shows only that X is numerically singular, and may be infinite.

    Raises
    ------
    InputError
        On every rank, for the input that qr refuses.

    Examples
    --------
    >>> import bgs_mpi as bgs
    >>> round(bgs.condition_number(bgs.gallery.geometric(200, 8, 1e6)))
    1000000
    """
    R = qr(X, mode="r", comm=comm).R
    singular_values = svdvals(R.astype(np.result_type(R, np.float64))).tolist() if R.size else [1.0]
    return singular_values[0] / singular_values[-1] if singular_values[-1] else math.inf
