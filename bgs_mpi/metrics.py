"""How good a factorization is. All norms are spectral norms, and all three functions are collective."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh, svdvals

from bgs_mpi import arguments, scaling
from bgs_mpi.agreement import Agreement
from bgs_mpi.calls import library_call
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.factorize import qr
from bgs_mpi.kernels import kernels_for
from bgs_mpi.panel import Panel, allocate

CHUNK_ENTRIES = 2**18


def _hermitian_norm(A: np.ndarray) -> float:
    if not np.isfinite(A).all():
        return math.inf
    return float(np.abs(eigvalsh(A)).max()) if A.size else 0.0


def loss_of_orthogonality(Q: ArrayLike, comm: Any = None) -> float:
    """‖I − QᴴQ‖₂, formed in u² so that it measures Q and not its own rounding."""
    communicator = Communicator(comm)
    with library_call(communicator):
        with Agreement(communicator) as agreement:
            Q = arguments.as_matrix(Q, "Q", vector_is_column=True)
            dtype, n = arguments.working_dtype(Q.dtype, "Q"), Q.shape[1]
            agreement.facts = {"the number of columns": n, "dtype": dtype.name}
            kernels = kernels_for("native", dtype)
            V = Q if Q.dtype == dtype and Q.flags.f_contiguous and Q.flags.aligned else allocate(*Q.shape, dtype)
            arguments.require_finite(kernels.take(V, Q), "Q")
        agreement.reach()
        if n == 0:
            return 0.0
        gram = Panel(V, communicator, kernels).inner(range(n), range(n), extended=n)
        return _hermitian_norm(kernels.extended.less_identity(gram))


def relative_residual(X: ArrayLike, Q: ArrayLike, R: ArrayLike, comm: Any = None) -> float:
    """‖X − QR‖₂ / ‖X‖₂, in double precision. It is 0 if both X and QR are zero."""
    communicator = Communicator(comm)
    with library_call(communicator):
        with Agreement(communicator) as agreement:
            X, Q, R = (arguments.as_matrix(A, name) for A, name in ((X, "X"), (Q, "Q"), (R, "R")))
            if len(X) != len(Q) or R.shape != (Q.shape[1], X.shape[1]):
                raise InputError(f"X {X.shape} cannot be the product of Q {Q.shape} and R {R.shape}")
            dtype, n = np.result_type(X, Q, R, np.float64), X.shape[1]
            agreement.facts = {"the shape of R": R.shape, "dtype": dtype.name}
            step = CHUNK_ENTRIES // max(n, 1) + 1
            chunks = [slice(start, start + step) for start in range(0, len(X), step)]
            largest = max((_largest(X[rows], "X") for rows in chunks), default=0.0)
            for rows in chunks:
                _largest(Q[rows], "Q")
            largest = max(largest, _largest(R, "R"))
        agreement.reach()
        exponent = math.frexp(communicator.max(np.array([largest]))[0])[1]
        R = scaling.scale(R.astype(dtype), -exponent)
        grams = np.zeros((2, n, n), dtype)
        for rows in chunks:
            part = scaling.scale(X[rows].astype(dtype), -exponent)
            grams[0] += part.conj().T @ part
            part -= Q[rows] @ R
            grams[1] += part.conj().T @ part
        size, error = map(_hermitian_norm, communicator.sum(grams))
        return math.sqrt(error / size) if size else math.inf if error else 0.0


def _largest(A: np.ndarray, name: str) -> float:
    sizes = np.abs(A).max(axis=0, initial=0).astype(np.float64)
    arguments.require_finite(sizes, name)
    return float(sizes.max(initial=0))


def condition_number(X: ArrayLike, comm: Any = None) -> float:
    """κ₂(X), from the R of a QR factorization. Beyond 1/u it shows only that X is numerically singular."""
    R = qr(X, mode="r", comm=comm).R
    singular_values = svdvals(R.astype(np.result_type(R, np.float64))).tolist() if R.size else [1.0]
    return singular_values[0] / singular_values[-1] if singular_values[-1] else math.inf
