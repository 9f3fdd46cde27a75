"""Snapshots and inner products for the tests of svd, POD and checkpoints, and NumPy's judgement of modes."""

import numpy as np
import scipy.sparse
from checks import limit, loss, mine, whole

import bgs_mpi as bgs


def mass(m, dtype=np.float64):
    """Of linear elements on a graded mesh. A complex one is that, turned by phases."""
    h = np.geomspace(1, 1e-3, m + 1)
    beside = h[1:-1] / 6 * (np.exp(1j * np.arange(m - 1)) if np.dtype(dtype).kind == "c" else 1)
    return scipy.sparse.diags([beside.conj(), (h[:-1] + h[1:]) / 3, beside], [-1, 0, 1], format="csr").astype(dtype)


def root(B):
    """The dense F with FᴴF = B, so that ‖x‖ in B is ‖Fx‖."""
    return np.linalg.cholesky(B.toarray().astype(np.result_type(B.dtype, np.float64))).conj().T


def projection_error(X, U):
    return np.linalg.norm(X - U @ (U.conj().T @ X)) / np.linalg.norm(X)


def best_errors(X):
    """The least relative error with 0, 1, 2 ... modes."""
    squares = np.linalg.svd(X, compute_uv=False) ** 2
    return np.sqrt(np.cumsum(squares[::-1])[::-1] / squares.sum())


def pulses(m, n, width=0.08):
    return np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) / width) ** 2))


def decaying_waves(m, n):
    k, x, t = np.arange(1, 100), np.linspace(0, 1, m), np.linspace(0, 1, n)
    return (np.exp(1j * np.pi * np.outer(x, k)) / k**3 @ np.exp(np.outer(1j * k**2 - 6 * k, t))).imag


def streamed(X, comm, width=50, counts=None, **options):
    local = mine(X, comm, counts)
    pod = bgs.POD(len(local), dtype=X.dtype, **options)
    for start in range(0, X.shape[1], width):
        pod.add(local[:, start] if width == 1 else local[:, start : start + width])
    return pod


def assert_near_optimal(X, result, rtol, comm, F=None):
    """What POD promises of the whole stream X, in the inner product FᴴF."""
    U = whole(result.U, comm)
    assert len(set(comm.allgather((result.s.tobytes(), result.error)))) == 1
    if comm.rank == 0:
        bound = limit(U.dtype)
        X, U = (X, U) if F is None else (F @ X, F @ U)
        assert projection_error(X, U) <= result.error <= rtol
        assert U.shape[1] <= 1.1 * np.count_nonzero(best_errors(X) > rtol) + 2
        assert loss(U) <= bound
