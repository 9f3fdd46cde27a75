"""Arnoldi's process: the decomposition, judged by NumPy, and its synchronizations."""

import numpy as np
import pytest
import scipy.sparse as sp
from checks import G, loss, mine, same_error, whole

import bgs_mpi as bgs
from bgs_mpi.methods import METHODS

pytestmark = pytest.mark.mpi


def decompose(comm, A, start, steps, bound=1e-14, **options):
    result = bgs.arnoldi(mine(sp.csr_array(A), comm), mine(start, comm), steps, **options)
    V, H = whole(result.V, comm), result.H
    assert len(set(comm.allgather(H.tobytes()))) == 1
    assert H.shape[0] == V.shape[1]
    assert loss(V) <= bound
    size = np.abs(A).max() or 1
    assert np.linalg.norm((A @ V[:, : H.shape[1]] - V @ H) / size) <= bound * np.linalg.norm(A / size, 2)
    return V, H, result.stats


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("width", [1, 3])
def test_the_decomposition_at_one_synchronization_a_step(comm, width, dtype):
    start = G(120, width)
    V, H, stats = decompose(comm, G(120, 120, dtype=dtype), start, 20)
    assert H.shape == (21 * width, 20 * width)
    assert not np.tril(H, -width - 1).any()
    np.testing.assert_allclose(V[:, :width] @ (V[:, :width].conj().T @ start), start, atol=1e-13)
    assert stats.syncs <= 20 + 8


@pytest.mark.parametrize("width", [1, 2])
def test_an_invariant_space_ends_the_process(comm, width):
    eigenvalues = np.array([1.0, 2, 4, 8])
    _, H, stats = decompose(
        comm, np.diag(np.repeat(eigenvalues, 10)), np.kron(np.ones((4, 1)), np.eye(10, width)), 10**9
    )
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(H).real), np.repeat(eigenvalues, width), rtol=1e-13)
    assert stats.syncs <= 4 + 10


@pytest.mark.parametrize(
    ("A", "start", "shape"),
    [
        (G(9, 9), G(9, 2), (9, 9)),
        (np.zeros((6, 6)), np.ones(6), (1, 1)),
        (np.eye(6, k=-1), np.eye(6)[0], (6, 6)),
        (G(30, 30), np.zeros(30), (0, 0)),
        (G(30, 30), np.zeros((30, 0)), (0, 0)),
        (G(30, 30), G(30, 1) * [0, 1e-250, -3e250], (13, 12)),
        (1e200 * G(30, 30), G(30, 1), (13, 12)),
        (1e-200 * G(30, 30), G(30, 2), (26, 24)),
        (np.diag(np.logspace(0, -30, 30)), G(30, 1), (13, 12)),
        (np.eye(30) + 1e-9 * G(30, 30), G(30, 2), (26, 24)),
    ],
)
def test_degenerate_and_extreme_spaces(comm, A, start, shape):
    assert decompose(comm, A, start, 12)[1].shape == shape


@pytest.mark.parametrize("method", METHODS)
def test_every_method(comm, method):
    assert decompose(comm, G(60, 60), G(60, 2), 6, 1e-12, method=method)[1].shape == (14, 12)


def test_a_function_that_turns_out_complex(comm):
    diagonal = mine(np.exp(1j * np.arange(5)), comm)[:, None]
    _, H = bgs.arnoldi(lambda X: diagonal * X, np.ones(len(diagonal)), 5)
    np.testing.assert_allclose(np.sort(np.angle(np.linalg.eigvals(H)) + 0.1) % (2 * np.pi), [4.1, 0.1, 1.1, 2.1, 3.1])


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"steps": -1}, "steps"),
        ({"start": [np.nan, 1]}, "start is not finite"),
        ({"method": "gs"}, "bmgs"),
        ({"A": lambda X: X * np.inf}, "A is not finite"),
    ],
)
def test_bad_input_on_one_rank(comm, option, words):
    options = {"A": lambda X: X, "start": np.ones(2), "steps": 2, **(option if comm.rank == 0 else {})}
    assert words in same_error(comm, bgs.InputError, lambda: bgs.arnoldi(**options))
