"""pyMOR's `gram_schmidt` and `pod`, with its arguments and results.

The arrays must be whole in this process and support `to_numpy`; nothing here is collective. Importing this module also
lets pyMOR's own `pod` take `method="bgs_mpi"`.
"""

from typing import Any

import numpy as np
from pymor.algorithms.svd_va import SVD_VA_METHODS
from pymor.core.exceptions import AccuracyError
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from bgs_mpi.basis import Basis
from bgs_mpi.calls import arguments
from bgs_mpi.comm.launch import alone
from bgs_mpi.errors import InputError
from bgs_mpi.modes import spectrum
from bgs_mpi.singular_values import svd

__all__ = ["gram_schmidt", "pod"]


def gram_schmidt(
    A: VectorArray,
    product: Operator | None = None,
    return_R: bool = False,
    atol: float = 1e-13,
    rtol: float = 1e-13,
    offset: int = 0,
    reiterate: bool = True,
    reiteration_threshold: float = 0.9,
    check: bool = True,
    check_tol: float = 1e-3,
    copy: bool = True,
) -> Any:
    """Orthonormalize a VectorArray, and remove its dependent vectors.

    Parameters
    ----------
    A, product, return_R, atol, rtol, offset, copy
        As in `pymor.algorithms.gram_schmidt.gram_schmidt`.
    check, check_tol
        Whether, and how closely, to check that the first `offset` vectors are orthonormal. The others always are.
    reiterate, reiteration_threshold
        Have no effect: as many passes are made as are needed.

    Returns
    -------
    VectorArray, and with `return_R` the array R for which A is `Q.lincomb(R)`.

    Raises
    ------
    InputError
        If A is not finite or has no `to_numpy`, or if the product is not Hermitian and positive.
    pymor.core.exceptions.AccuracyError
        If the check fails.

    Examples
    --------
    >>> from pymor.vectorarrays.numpy import NumpyVectorSpace
    >>> len(gram_schmidt(NumpyVectorSpace(5).ones(3)))
    1
    """
    X, B = _as_arrays(A, product)
    offset = min(arguments.count(offset, "offset", 0), len(A))
    taken = np.arange(len(A))
    while True:
        Q, coordinates, old = _factors(X if len(taken) == len(A) else X[:, taken], offset, B, rtol)
        # Their norms are only known now. They seldom matter, so they are not worth a product with B of their own.
        short = (np.hypot.reduce(np.abs(coordinates), initial=0) <= atol) & coordinates.any(axis=0) & (taken >= offset)
        if not short.any():
            break
        taken = taken[~short]
    first = coordinates[:old, :offset]
    if check and (error := np.abs(first.conj().T @ first - np.eye(offset)).max(initial=0)) >= check_tol:
        raise AccuracyError(f"the first {offset} vectors are not orthonormal (max err={error})")

    new = A.space.from_numpy(Q[:, old:].copy(order="F"))
    if copy:
        A = A[:offset].copy()
        A.append(new, remove_from_other=True)
    else:
        if offset + len(new) < len(A):
            del A[offset + len(new) :]
        A[offset:].scal(0)
        A[offset:].axpy(1, new)
    if not return_R:
        return A
    R = np.eye(len(A), X.shape[1], dtype=X.dtype)
    R[offset:] = 0
    R[offset:, taken] = coordinates[old:]
    if offset:  # those vectors stay as they were, rounding errors included
        R[:offset, taken[offset:]] = np.linalg.lstsq(first, coordinates[:old, offset:], rcond=None)[0]
    return A, R


def pod(
    A: VectorArray,
    product: Operator | None = None,
    modes: int | None = None,
    rtol: float = 1e-7,
    atol: float = 0.0,
    l2_err: float = 0.0,
    method: str = "bgs_mpi",
    orth_tol: float = 1e-10,
    return_reduced_coefficients: bool = False,
) -> tuple[Any, ...]:
    """The proper orthogonal decomposition of a VectorArray. `rtol` may be as small as 1e-14.

    Parameters
    ----------
    A, product, modes, rtol, atol, l2_err, return_reduced_coefficients
        As in `pymor.algorithms.pod.pod`. So `rtol` bounds singular values, and not the error as in `bgs.svd`.
    method, orth_tol
        Have no effect: the route is `bgs.svd`, whose modes are orthonormal.

    Returns
    -------
    The modes as a VectorArray, their singular values, and with `return_reduced_coefficients` the array Vh.

    Raises
    ------
    InputError
        If A is not finite or has no `to_numpy`, or if the product is not Hermitian and positive.

    Examples
    --------
    >>> from pymor.vectorarrays.numpy import NumpyVectorSpace
    >>> pod(NumpyVectorSpace(3).ones(3))[1]
    array([3.])
    """
    return _svd(A, product, modes, rtol, atol, l2_err)[: 3 if return_reduced_coefficients else 2]


def _svd(
    A: VectorArray,
    product: Operator | None = None,
    modes: int | None = None,
    rtol: float = 1e-7,
    atol: float = 0.0,
    l2_err: float = 0.0,
) -> tuple[VectorArray, np.ndarray, np.ndarray]:
    X, B = _as_arrays(A, product)
    U, s, Vh = result = svd(X, modes=modes, product=B, comm=alone())
    large = int(np.count_nonzero(s >= max(rtol * s.max(initial=0), atol)))
    count = spectrum.fewest_modes(spectrum.remainders(s, result.error), l2_err, large)
    return A.space.from_numpy(U[:, :count], ensure_copy=count < len(s)), s[:count], Vh[:count]


SVD_VA_METHODS["bgs_mpi"] = _svd


def _as_arrays(A: VectorArray, product: Operator | None) -> tuple[np.ndarray, Any]:
    """The vectors as columns, and the product as bgs_mpi takes it."""
    if not isinstance(A, VectorArray):
        raise InputError(f"A must be a pyMOR VectorArray, not {type(A).__name__}")
    if product is not None and not (isinstance(product, Operator) and product.source == product.range == A.space):
        raise InputError(f"product must be a pyMOR Operator on {A.space}, not {product!r}")
    try:
        X = A.to_numpy()
    except NotImplementedError:
        raise InputError(f"the vectors of {A.space} cannot be converted with to_numpy") from None
    X = X.astype(arguments.working_dtype(X.dtype, "A"), copy=False)
    if product is None or isinstance(product, IdentityOperator):
        return X, None
    assembled = product.assemble()
    # A complex product makes the result complex, whatever A is.
    X = X.astype(np.result_type(X, assembled.apply(A.space.ones()).to_numpy()), copy=False)
    if isinstance(assembled, NumpyMatrixOperator):
        return X, assembled.matrix
    return X, lambda block: assembled.apply(A.space.from_numpy(block, ensure_copy=True)).to_numpy()


def _factors(X: np.ndarray, offset: int, B: Any, tol: float) -> tuple[np.ndarray, np.ndarray, int]:
    """X = QR without dependent columns, and how many columns of Q belong to the first `offset` of X."""
    basis = Basis(len(X), capacity=X.shape[1], dtype=X.dtype, dependent="drop", tol=tol, product=B, comm=alone())
    if offset:
        basis.append(X[:, :offset])
    old = basis.Q.shape[1]
    if offset < X.shape[1]:
        basis.append(X[:, offset:])
    return basis.Q, basis.R, old
