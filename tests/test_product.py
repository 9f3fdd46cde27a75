"""Orthogonality in the inner product xᴴBy, judged by NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from checks import DTYPES, G, conditioned, limit, mine, same_error, whole
from test_auto import HARD

import bgs_mpi as bgs
from bgs_mpi.methods import METHODS

pytestmark = pytest.mark.mpi


def tridiagonal(m, off, middle):
    return sp.csr_array(sp.diags([off, middle, np.conj(off)], [-1, 0, 1], shape=(m, m)))


def mass(m):
    return tridiagonal(m, 1 / (6 * m), 4 / (6 * m))


def forms(B, comm):
    rows = mine(B, comm)
    return {
        "sparse": rows,
        "dense": rows.toarray(),
        "Operator": bgs.Operator(rows),
        "function": lambda X: rows @ whole(X, comm),
    }


def assert_factors_in(B, X, Q, R, comm):
    """The loss is within 1e-14 + uc, and each column's residual is small in the norm of B."""
    Q, eps = whole(Q, comm).astype(np.result_type(R, float)), np.finfo(R.dtype).eps
    c = np.linalg.norm(abs(Q).T @ (abs(B) @ abs(Q)), 2)
    assert np.linalg.norm(Q.conj().T @ (B @ Q) - np.eye(Q.shape[1]), 2) <= limit(R.dtype) + eps / 2 * c
    sizes = np.abs(X).max(axis=0) + ~X.any(axis=0)
    X, E = X / sizes, X / sizes - Q @ (R / sizes)
    errors, norms = (np.sqrt(abs(np.sum(A.conj() * (B @ A), axis=0))) for A in (E, X))
    assert (errors <= limit(R.dtype) * c**0.5 * norms).all()
    assert not np.tril(R, -1).any()


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_form_and_type(comm, dtype):
    B, X = mass(80), G(80, 37, dtype=dtype)
    expected = np.linalg.cholesky(X.conj().T @ (B @ X)).conj().T
    for product in forms(B, comm).values():
        for block_size in (None, 17):
            Q, R = bgs.qr(mine(X, comm), block_size, product=product)
            assert Q.dtype == dtype
            assert_factors_in(B, X, Q, R, comm)
            np.testing.assert_allclose(R, expected, atol=limit(dtype))
        assert bgs.loss_of_orthogonality(Q, product=product) <= limit(dtype)
        assert bgs.loss_of_orthogonality(2 * Q, product=product) == pytest.approx(3, rel=1e-5)


def test_a_complex_product_makes_real_columns_complex(comm):
    B, X = tridiagonal(30, 1j, 3), G(30, 5)
    assert_factors_in(B, X, *bgs.qr(mine(X, comm), 2, product=mine(B, comm)), comm)
    assert "complex" in same_error(comm, bgs.InputError, lambda: bgs.Basis(len(mine(X, comm)), product=mine(B, comm)))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_a_product_or_says_why_not(comm, method):
    B, X = mass(50), G(50, 8)
    options = {"method": method, "product": mine(B, comm)}
    if method == "bcgsi+ls-mp":
        assert "u²" in same_error(comm, bgs.InputError, lambda: bgs.qr(mine(X, comm), 3, **options))
        return
    assert_factors_in(B, X, *bgs.qr(mine(X, comm), 3, **options), comm)
    basis = bgs.Basis(len(mine(X, comm)), **options)
    for block in np.hsplit(mine(X, comm), [2, 4, 7]):
        basis.push(block)
    basis.flush()
    assert_factors_in(B, X, basis.Q, basis.R, comm)
    assert "Euclidean" in same_error(
        comm, bgs.InputError, lambda: bgs.qr(mine(X, comm), intra="householder", **options)
    )


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("name", HARD)
def test_hard_matrices(comm, name):
    X = HARD[name]()
    weights = np.random.default_rng(0).permutation(np.logspace(0, -12, len(X)))
    for B, block_size in ((mass(len(X)), None), (tridiagonal(len(X), -1e3, 2e3), 17), (sp.diags(weights), 4)):
        product = mine(weights if block_size == 4 else B, comm)
        assert_factors_in(B, X, *bgs.qr(mine(X, comm), block_size, product=product), comm)


def test_only_new_blocks_meet_the_product_and_synchronizations_stay(comm):
    X, weights, widths = mine(conditioned(90, 24, 1e5), comm), mine(np.linspace(1, 2, 90), comm), []

    def function(block):
        widths.append(block.shape[1])
        return weights[:, None] * block

    for product in (weights, bgs.Operator(mine(mass(90), comm)), function):
        assert bgs.qr(X, 4, product=product).stats.syncs == 6 + 2
    assert widths == [4, *[8] * 5, 4]


def test_ghost_rows_weigh_nothing(comm):
    X = G(20, 3) @ G(3, 6)
    ghosted, weights = np.r_[X, X[:9]], np.r_[np.ones(20), np.zeros(9)]
    result = bgs.qr(mine(ghosted, comm), 2, product=mine(weights, comm))
    assert result.dependent == [3, 4, 5]
    assert_factors_in(sp.diags(weights), ghosted, *result, comm)
    few = mine(1.0 * (np.arange(20) < 4), comm)
    basis = bgs.Basis(len(few), dependent="drop", product=few)
    basis.append(mine(G(20, 7), comm))
    assert basis.dependent == [4, 5, 6]
    assert "directions" in same_error(comm, bgs.BreakdownError, lambda: bgs.qr(mine(G(20, 7), comm), product=few))


@pytest.mark.parametrize(
    ("B", "words"),
    [
        (-mass(12), "indefinite"),
        (tridiagonal(12, 1, 1.5), "indefinite"),
        (sp.csr_array(sp.diags(np.r_[np.ones(11), -1e-12])), "indefinite"),
        (sp.csr_array(mass(12) + 1e-3 * sp.eye(12, k=1)), "not Hermitian"),
    ],
)
@pytest.mark.parametrize("block_size", [None, 1, 5])
def test_a_product_that_is_none_is_refused(comm, B, words, block_size):
    for product in forms(B, comm).values():
        assert words in same_error(
            comm, bgs.InputError, lambda p=product: bgs.qr(mine(G(12, 12), comm), block_size, product=p)
        )


def test_a_slight_asymmetry_of_a_matrix_shows_at_once(comm):
    rows = mine(sp.csr_array(mass(12) + 1e-10 * sp.eye(12, k=5)), comm)
    assert "not Hermitian" in same_error(comm, bgs.InputError, lambda: bgs.Basis(rows.shape[0], product=rows))


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ([1, -1, 1], "negative"),
        ([1, 1j, 1], "Hermitian"),
        ([1, np.nan, 1], "finite"),
        ([1, 1], "2 weights"),
        (3, "2-D"),
    ],
)
def test_bad_weights_on_one_rank(comm, bad, words):
    message = same_error(comm, bgs.InputError, lambda: bgs.qr(G(3, 2), product=np.ones(3) if comm.rank else bad))
    assert words in message
    assert "rank 0" in message


def test_a_function_that_fails_on_one_rank_leaves_the_basis_usable(comm):
    X, calls = G(20, 6), iter(range(99))
    basis = bgs.Basis(len(mine(X, comm)), product=lambda block: {}[0] if next(calls) == 1 and not comm.rank else block)
    basis.push(mine(X, comm)[:, :3])
    assert "KeyError" in same_error(comm, bgs.Error, lambda: basis.push(mine(X, comm)[:, 3:]))
    basis.append(mine(X, comm)[:, 3:])
    assert_factors_in(sp.eye(20), X, basis.Q, basis.R, comm)


@pytest.mark.parametrize("form", [None, "Operator", "function"])
def test_coefficients_and_bad_blocks_on_one_rank(comm, form):
    B, X, Y = mass(40) if form else sp.eye(40), G(40, 9), G(40, 3, 1)
    basis = bgs.Basis(len(mine(X, comm)), product=form and forms(B, comm)[form])
    spoilers = [lambda block: block * np.nan, lambda block: None, lambda block: block[:, :2]][: 2 + (comm.size > 1)]
    for block in np.hsplit(mine(X, comm), 3):
        for call in (basis.push, basis.coefficients):
            for spoil in spoilers:
                same_error(comm, bgs.InputError, lambda: call(block if comm.rank else spoil(block)))  # noqa: B023
        Q, R, expected = basis.Q.copy(), basis.R, whole(basis.Q, comm).T @ (B @ Y)
        np.testing.assert_allclose(basis.coefficients(mine(Y[:, 0], comm)), expected[:, 0], atol=1e-14)
        basis.coefficients(mine(Y, comm))
        syncs = basis.stats.syncs
        np.testing.assert_allclose(basis.coefficients(mine(Y, comm)), expected, atol=1e-14)
        assert basis.stats.syncs == syncs + 1
        np.testing.assert_array_equal(basis.Q, Q)
        np.testing.assert_array_equal(basis.R, R)
        basis.push(block)
    basis.flush()
    assert_factors_in(B, X, basis.Q, basis.R, comm)
