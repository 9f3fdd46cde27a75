"""Splitting test matrices over ranks, and judging results with NumPy alone."""

import numpy as np
import pytest

import bgs_mpi as bgs
from bgs_mpi.kernels import qd_library

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
needs_qd = pytest.mark.skipif(qd_library() is None, reason="libqd is not installed")


def G(m, n, seed=0, dtype=np.float64):
    rng = np.random.default_rng([m, n, seed])
    X = rng.standard_normal((m, n))
    return (X + 1j * rng.standard_normal((m, n)) if np.dtype(dtype).kind == "c" else X).astype(dtype)


def conditioned(m, n, kappa, seed=0, dtype=np.float64):
    wide = np.result_type(dtype, np.float64)
    U, V = np.linalg.qr(G(m, n, seed, wide))[0], np.linalg.qr(G(n, n, seed + 1, wide))[0]
    return (U * np.logspace(0, -np.log10(kappa), n) @ V).astype(dtype)


def mine(X, comm, counts=None):
    """This rank's rows. Given counts are cut or merged to fit the number of ranks."""
    if counts is None:
        return X[bgs.local_rows(X.shape[0], comm)]
    cuts = [*np.cumsum([0, *counts, *[0] * comm.size])[: comm.size], X.shape[0]]
    return X[cuts[comm.rank] : cuts[comm.rank + 1]]


def whole(local, comm):
    return np.concatenate(comm.allgather(np.asarray(local)))


def limit(dtype):
    return 5e-6 if np.finfo(dtype).bits == 32 else 1e-14


def loss(Q):
    Q = Q.astype(np.result_type(Q, np.float64))
    return np.linalg.norm(Q.conj().T @ Q - np.eye(Q.shape[1]), 2) if Q.size else 0.0


def column_residual(X, Q, R):
    wide = np.result_type(Q, np.float64)
    sizes = np.abs(X.astype(wide)).max(axis=0, initial=0)
    sizes[sizes == 0] = 1
    X, R = X.astype(wide) / sizes, R.astype(wide) / sizes
    return (np.linalg.norm(X - Q.astype(wide) @ R, axis=0) / np.maximum(np.linalg.norm(X, axis=0), 1)).max(initial=0)


def assert_factors(X, Q_local, R, comm, bound=None):
    """X, which is whole, equals QR with an orthonormal Q and the same triangular R on every rank."""
    bound = bound or limit(R.dtype)
    assert len(set(comm.allgather(R.tobytes()))) == 1
    assert not np.tril(R, -1).any()
    assert (R.diagonal().real >= 0).all()
    assert not R.diagonal().imag.any()
    Q = whole(Q_local, comm)
    if comm.rank == 0:
        assert loss(Q) <= bound
        assert column_residual(X, Q, R) <= bound


def same_error(comm, kind, call):
    """The message of the error that call must raise, alike, on every rank."""
    with pytest.raises(kind) as caught:
        call()
    assert len(set(comm.allgather((type(caught.value), str(caught.value))))) == 1
    return str(caught.value)
