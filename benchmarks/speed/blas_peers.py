"""The usual algorithms written directly on SciPy's BLAS and LAPACK. Each works in place and returns its syncs."""

import numpy as np
from mpi4py import MPI
from scipy.linalg import blas, lapack

from speed.race import COMM


def _summed(A: np.ndarray) -> np.ndarray:
    COMM.Allreduce(MPI.IN_PLACE, A.T)
    return A


def _cholqr(X: np.ndarray, invert: bool, shift: float = 0.0) -> np.ndarray:
    """`invert` multiplies by R⁻¹, which OpenBLAS does faster than it solves, at some cost to the residual."""
    # For a narrow block, OpenBLAS's GEMM beats its SYRK despite twice the work.
    G = _summed(blas.dsyrk(1.0, X, trans=1) if X.shape[1] > 16 else blas.dgemm(1.0, X, X, trans_a=1))
    R, info = lapack.dpotrf(G + shift * np.trace(G) * np.eye(len(G)))
    if info:
        raise ArithmeticError("Cholesky broke down")
    if invert:
        blas.dtrmm(1.0, lapack.dtrtri(R)[0], X, side=1, overwrite_b=True)
    else:
        blas.dtrsm(1.0, R, X, side=1, overwrite_b=True)
    return R


def bcgsi_plus(X: np.ndarray, s: int) -> int:
    """With Cholesky QR inside the blocks, the fastest choice."""
    R, syncs = np.zeros((X.shape[1],) * 2), 0
    for k in range(0, X.shape[1], s):
        Q, block = X[:, :k], X[:, k : k + s]
        T = np.eye(block.shape[1])
        for _ in range(2):
            if k:
                S = _summed(blas.dgemm(1.0, Q, block, trans_a=1))
                blas.dgemm(-1.0, Q, S, 1.0, block, overwrite_c=True)
                R[:k, k : k + s] += S @ T
            T = _cholqr(block, invert=True) @ T
            syncs += 2 if k else 1
        R[k : k + s, k : k + s] = T
    return syncs


def cholqr2(X: np.ndarray, invert: bool) -> int:
    first = _cholqr(X, invert)
    blas.dtrmm(1.0, _cholqr(X, invert), first)
    return 2


def shifted_cholqr3(X: np.ndarray) -> int:
    # The published shift, 11mnu‖X‖², is a worst case that leaves κ = 1e12 out of reach at these sizes.
    _cholqr(X, invert=False, shift=11 * X.shape[1] * np.finfo(float).eps)
    return 1 + cholqr2(X, invert=False)


def tsqr(X: np.ndarray, spare: np.ndarray) -> int:
    """LAPACK's recursive, blocked QR, which beats DGEQRF on tall matrices, with Q formed in one application."""
    n = X.shape[1]
    reflectors, T, _ = lapack.dgeqrt(min(n, 32), X, overwrite_a=True)
    triangles = np.empty((COMM.size, n, n))
    COMM.Allgather(np.ascontiguousarray(np.triu(reflectors[:n])), triangles)
    spare[:n], spare[n:] = np.linalg.qr(triangles.reshape(-1, n))[0][COMM.rank * n :][:n], 0
    X[...] = lapack.dgemqrt(reflectors, T, spare, overwrite_c=True)[0]
    return 1
