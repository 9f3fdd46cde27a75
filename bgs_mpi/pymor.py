"""pyMOR's `gram_schmidt` and `pod`, with its arguments and results.

The arrays must support `to_numpy`. Those of FEniCSx may be spread over ranks, and a call is then collective; any others
must be whole in this process. Importing this module also lets pyMOR's own `pod` take `method="bgs_mpi"`.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from pymor.algorithms.gram_schmidt import gram_schmidt as pymor_gram_schmidt
from pymor.algorithms.pod import pod as pymor_pod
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
    atol: float | None = None,
    rtol: float | None = None,
    offset: int = 0,
    reiterate: bool | None = None,
    reiteration_threshold: float | None = None,
    check: bool | None = None,
    check_tol: float | None = None,
    copy: bool = True,
) -> Any:
    """Orthonormalize a VectorArray, and remove its dependent vectors.

    Parameters
    ----------
    A, product, return_R, atol, rtol, offset, copy
        As in `pymor.algorithms.gram_schmidt.gram_schmidt`. None stands for the default that pyMOR has there.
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
        If A is not finite, has no `to_numpy` or is spread over unknown ranks, or if the product is not
        Hermitian and positive.
    pymor.core.exceptions.AccuracyError
        If the check fails.

    Examples
    --------
    >>> from pymor.vectorarrays.numpy import NumpyVectorSpace
    >>> from bgs_mpi.pymor import gram_schmidt
    >>> len(gram_schmidt(NumpyVectorSpace(5).ones(3)))
    1
    """
    X, B, comm = _as_arrays(A, product)
    atol, rtol, check, check_tol = _or_defaults(
        pymor_gram_schmidt, atol=atol, rtol=rtol, check=check, check_tol=check_tol
    )
    offset = min(arguments.count(offset, "offset", 0), len(A))
    taken = np.arange(len(A))
    while True:
        Q, coordinates, old = _factors(X if len(taken) == len(A) else X[:, taken], offset, B, rtol, comm)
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
    rtol: float | None = None,
    atol: float | None = None,
    l2_err: float | None = None,
    method: str | None = None,
    orth_tol: float | None = None,
    return_reduced_coefficients: bool = False,
) -> tuple[Any, ...]:
    """The proper orthogonal decomposition of a VectorArray. `rtol` may be as small as 1e-14.

    Parameters
    ----------
    A, product, modes, rtol, atol, l2_err, return_reduced_coefficients
        As in `pymor.algorithms.pod.pod`. So `rtol` bounds singular values, and not the error as in `bgs.svd`.
        None stands for the default that pyMOR has there.
    method, orth_tol
        Have no effect: the route is `bgs.svd`, whose modes are orthonormal.

    Returns
    -------
    The modes as a VectorArray, their singular values, and with `return_reduced_coefficients` the array Vh.

    Raises
    ------
    InputError
        If A is not finite, has no `to_numpy` or is spread over unknown ranks, or if the product is not
        Hermitian and positive.

    Examples
    --------
    >>> from pymor.vectorarrays.numpy import NumpyVectorSpace
    >>> from bgs_mpi.pymor import pod
    >>> pod(NumpyVectorSpace(3).ones(3))[1]
    array([3.])
    """
    return _svd(A, product, modes, rtol, atol, l2_err)[: 3 if return_reduced_coefficients else 2]


def _svd(
    A: VectorArray,
    product: Operator | None = None,
    modes: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    l2_err: float | None = None,
) -> tuple[VectorArray, np.ndarray, np.ndarray]:
    X, B, comm = _as_arrays(A, product)
    relative, absolute, most_error = _or_defaults(pymor_pod, rtol=rtol, atol=atol, l2_err=l2_err)
    U, s, Vh = result = svd(X, modes=modes, product=B, comm=comm)
    large = int(np.count_nonzero(s >= max(relative * s.max(initial=0), absolute)))
    count = spectrum.fewest_modes(spectrum.remainders(s, result.error), most_error, large)
    return A.space.from_numpy(U[:, :count], ensure_copy=count < len(s)), s[:count], Vh[:count]


SVD_VA_METHODS["bgs_mpi"] = _svd


def _or_defaults(function: Callable[..., Any], **given: Any) -> list[Any]:
    """pyMOR keeps a function's signature up to date with `set_defaults`."""
    parameters = inspect.signature(function).parameters
    return [parameters[name].default if value is None else value for name, value in given.items()]


def _as_arrays(A: VectorArray, product: Operator | None) -> tuple[np.ndarray, Any, Any]:
    """This rank's rows of the vectors, the product as bgs_mpi takes it, and the ranks that share the rows."""
    if not isinstance(A, VectorArray):
        raise InputError(f"A must be a pyMOR VectorArray, not {type(A).__name__}")
    if product is not None and not (isinstance(product, Operator) and product.source == product.range == A.space):
        raise InputError(f"product must be a pyMOR Operator on {A.space}, not {product!r}")
    try:
        X = A.to_numpy() if len(A) else A.space.zeros().to_numpy()[:, :0]
    except NotImplementedError:
        raise InputError(f"the vectors of {A.space} cannot be converted with to_numpy") from None
    comm = getattr(getattr(getattr(A.space, "V", None), "mesh", None), "comm", None)  # as FEniCSx has it
    if comm is None and len(X) != A.dim:
        raise InputError(
            f"to_numpy gives {len(X)} of the {A.dim} entries of a vector, and {type(A.space).__name__} does not say "
            "which ranks have the others: pass each rank's rows to bgs.svd or bgs.Basis"
        )
    comm = alone() if comm is None else comm
    X = X.astype(arguments.working_dtype(X.dtype, "A"), copy=False)
    if product is None or isinstance(product, IdentityOperator):
        return X, None, comm
    assembled = product.assemble()
    # A complex product makes the result complex, whatever A is.
    X = X.astype(np.result_type(X, assembled.apply(A.space.ones()).to_numpy()), copy=False)
    if isinstance(assembled, NumpyMatrixOperator):
        return X, assembled.matrix, comm
    return X, lambda block: assembled.apply(A.space.from_numpy(block, ensure_copy=True)).to_numpy(), comm


def _factors(X: np.ndarray, offset: int, B: Any, tol: Any, comm: Any) -> tuple[np.ndarray, np.ndarray, int]:
    """X = QR without dependent columns, and how many columns of Q belong to the first `offset` of X."""
    basis = Basis(len(X), capacity=X.shape[1], dtype=X.dtype, dependent="drop", tol=tol, product=B, comm=comm)
    if offset:
        basis.append(X[:, :offset])
    old = basis.Q.shape[1]
    if offset < X.shape[1]:
        basis.append(X[:, offset:])
    return basis.Q, basis.R, old
