import gc

import numpy as np
import pytest
import scipy.sparse as sp
from checks import DTYPES, G, mine, same_error, whole
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator, halo
from bgs_mpi.kernels.sparse import SplitRows
from bgs_mpi.operators import Faults, Given, Preconditioned, connect

pytestmark = pytest.mark.mpi


def grid(n):
    line = sp.diags([-1.3, 2, -0.7], [-1, 0, 1], (n, n))
    return sp.csr_array(sp.kronsum(line, line))


def scattered(n, dtype=float):
    return sp.csr_array(G(n, n, dtype=dtype) * (G(n, n, 1) > 1) + 9 * np.eye(n))


def connected(value, rows, comm):
    counted = Communicator(comm)
    return connect([Given(value, "A", rows)], Faults(counted))[0], counted.stats


def product(operator, X):
    out = np.empty(X.shape, X.dtype, order="F")
    operator.apply(np.asfortranarray(X), out)
    return out


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.bsr_array, lambda A: A.toarray()])
@pytest.mark.parametrize("dtype", DTYPES)
def test_products_on_an_uneven_split(comm, form, dtype):
    matrix, counts = scattered(45, dtype), [30, 0, 1, 14]
    rows = form(mine(matrix, comm, counts))
    A = bgs.Operator(rows, comm)
    (rows.data if sp.issparse(rows) else rows)[...] = 0
    assert A.shape == rows.shape
    for X in (G(45, 1)[:, 0], G(45, 3, dtype=complex), G(45, 6, dtype=np.float32)[:, ::3], G(45, 0), np.arange(45)):
        Y, expected = A @ mine(X, comm, counts), matrix.astype(np.result_type(dtype, float)) @ X
        assert Y.dtype == expected.dtype
        np.testing.assert_allclose(whole(Y, comm), expected, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("form", [sp.csr_array, lambda A: A.toarray()])
def test_blocks_in_single_precision(comm, form, dtype):
    X = G(36, 2, dtype=dtype)
    A, _ = connected(bgs.Operator(form(mine(grid(6), comm))), len(mine(X, comm)), comm)
    np.testing.assert_allclose(product(A, mine(X, comm)), mine(grid(6) @ X, comm), rtol=2e-7)


@pytest.mark.parametrize(("dtype", "shift"), [(float, 1.5), (complex, 1.5 - 2j)])
@pytest.mark.parametrize("form", [sp.csr_array, lambda A: A.toarray()])
def test_shifted_products(comm, form, dtype, shift):
    x, previous = (mine(G(36, 1, seed, dtype), comm) for seed in (0, 1))
    A, M = (connected(bgs.Operator(form(mine(B, comm))), len(x), comm)[0] for B in (grid(6), scattered(36)))
    out = np.empty_like(x)
    between = np.empty_like(x)
    for operator, matrix in ((A, grid(6)), (Preconditioned(A, M, between), grid(6) @ scattered(36))):
        expected = mine(matrix @ G(36, 1, 0, dtype), comm) - shift * x
        operator.apply_shifted(x, out, shift, 0.3, previous, -7.0)
        np.testing.assert_allclose(out, 0.3 * (expected + 7 * previous), atol=1e-13)
        operator.apply_shifted(x, out, shift, 1.0, None, 5.0)
        np.testing.assert_allclose(out, expected, atol=1e-13)


def test_a_product_fetches_only_what_it_needs_from_neighbours(comm):
    matrix, X = grid(12).tocoo(), G(144, 2)
    corner_zeros = (np.r_[matrix.data, 0, 0], (np.r_[matrix.row, 0, 143], np.r_[matrix.col, 143, 0]))
    A, stats = connected(bgs.Operator(mine(sp.csr_array(corner_zeros), comm)), 144 // comm.size, comm)
    np.testing.assert_allclose(product(A, mine(X, comm)), mine(matrix @ X, comm), atol=1e-14)
    neighbours = [rank for rank in (comm.rank - 1, comm.rank + 1) if 0 <= rank < comm.size]
    for parts in (A.halo.sources, A.halo.targets):
        assert {rank: part.stop - part.start for rank, part in parts.items()} == dict.fromkeys(neighbours, 12)
    assert (stats.syncs, stats.exchanges) == (0, comm.size > 1)


def test_gmres_takes_operators_and_plans_nothing(comm):
    rows, b = mine(grid(9), comm), mine(G(81, 1), comm)
    M = mine(sp.eye(81, format="csr") / 4, comm)
    plain, planned = bgs.gmres(rows, b, M=M), bgs.gmres(bgs.Operator(rows), b, M=bgs.Operator(M))
    assert planned.converged
    np.testing.assert_array_equal(planned.x, plain.x)
    assert planned.stats.syncs <= plain.stats.syncs - 2
    assert (planned.stats.exchanges > planned.iterations) == (comm.size > 1)


def test_requests_of_dropped_operators_and_shapes_are_freed(comm):
    if comm.size == 1:
        pytest.skip("one rank sends no messages")
    rows = mine(grid(4), comm)
    A = bgs.Operator(rows)
    A @ np.ones(A.shape[0])
    (requests,) = A._map.halo.exchange(1, np.dtype(float)).start.args
    assert all(requests)
    del A
    gc.collect()
    A = bgs.Operator(rows)
    A @ np.ones(A.shape[0])
    assert not any(requests)
    before = len(halo._requests()._by_owner)
    for width in range(2, 20):
        A @ np.ones((A.shape[0], width))
    assert len(halo._requests()._by_owner) < before + halo.KEPT_SHAPES


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (np.errstate(invalid="ignore")(lambda rows: rows * np.inf), "not finite"),
        (lambda rows: np.full(rows.shape, np.nan), "not finite"),
        (lambda rows: rows[1:], "square"),
        (lambda rows: sp.csr_array((rows.data, rows.indices + 99, rows.indptr), rows.shape), "indices"),
        (lambda rows: sp.csc_array(([1.0], [10**9], [0] + [1] * 16), rows.shape), "indices"),
        (aslinearoperator, "sparse or dense"),
        (lambda rows: None, "None"),
    ],
)
def test_bad_rows_on_one_rank(comm, bad, words):
    rows = mine(grid(4), comm)
    assert words in same_error(comm, bgs.InputError, lambda: bgs.Operator(bad(rows) if comm.rank == 0 else rows))


def test_no_memory_for_the_plan_on_one_rank(comm, monkeypatch):
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(SplitRows, "_plan", lambda *_: np.empty(2**60, np.uint8))
    message = same_error(comm, bgs.InputError, lambda: bgs.Operator(mine(grid(4), comm)))
    assert "out of memory" in message
    assert f"rank {comm.size - 1}" in message


def test_bad_vectors_on_one_rank(comm):
    A = bgs.Operator(mine(grid(4), comm))
    x = np.ones(A.shape[0])
    disagreements = [(np.c_[x, x], "columns"), (1j * x, "type")] if comm.size > 1 else []
    for bad, words in [(x[1:], "rows"), (x * np.nan, "not finite"), ("x", "dtype"), *disagreements]:
        assert words in same_error(comm, bgs.InputError, lambda bad=bad: A @ (bad if comm.rank == 0 else x))
    np.testing.assert_allclose(A @ x, mine(grid(4) @ np.ones(16), comm), atol=1e-15)


def test_an_operator_keeps_to_its_ranks_and_its_split(comm):
    rows, b = mine(grid(4), comm), mine(np.ones(16), comm)
    twin, backwards = comm.Dup(), comm.Split(0, -comm.rank)
    A, other = bgs.Operator(rows, twin), bgs.Operator(rows, twin)
    assert bgs.gmres(A, b, comm=comm).converged
    assert "shape" in same_error(comm, bgs.InputError, lambda: bgs.gmres(A, np.ones(17)))
    if comm.size > 1:
        assert "another communicator" in same_error(comm, bgs.InputError, lambda: bgs.gmres(A, b, comm=backwards))
        assert "disagree" in same_error(comm, bgs.InputError, lambda: bgs.gmres(other if comm.rank else A, b))
    twin.Free()
    backwards.Free()
    assert "freed" in same_error(comm, bgs.InputError, lambda: bgs.gmres(A, b))
    assert "freed" in same_error(comm, bgs.InputError, lambda: A @ b)


def test_linear_operators_that_know_few_kinds_of_vector(comm):
    block, B = sp.csc_array(scattered(20)), G(20, 2, comm.rank, complex)
    single, double = splu(block.astype(np.float32)), splu(block)
    diagonal = np.arange(1.0, 21)
    only_1d = LinearOperator((20, 20), lambda x: diagonal * x, dtype=float)
    for A, M, b in (
        (aslinearoperator(block), LinearOperator((20, 20), single.solve, dtype=np.float32), B.real),
        (aslinearoperator(block), LinearOperator((20, 20), double.solve, dtype=float), B),
        (aslinearoperator(block.astype(np.float32)), None, B.real),
        (only_1d, None, B.real),
        (2 * only_1d, None, B),
    ):
        result = bgs.gmres(A, b, M=M, rtol=1e-11)
        assert result.converged
        np.testing.assert_allclose(np.column_stack([A @ x for x in result.x.T]), b, atol=1e-9)
