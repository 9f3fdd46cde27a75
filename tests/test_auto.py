"""The default method is right on every finite matrix, and tells the truth about its rank."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from checks import DTYPES, G, assert_factors, conditioned, mine, same_error, whole
from hypothesis import given, settings
from hypothesis import strategies as st

import bgs_mpi as bgs
from bgs_mpi.methods import METHODS

pytestmark = pytest.mark.mpi


def kahan(n, angle=1.2):
    return np.sin(angle) ** np.arange(n)[:, None] * (np.eye(n) - np.cos(angle) * np.triu(np.ones((n, n)), 1))


def laeuchli(n, eta):
    return np.r_[np.ones((1, n)), eta * np.eye(n), np.zeros((9, n))]


HARD = {
    "rotated laeuchli": lambda: laeuchli(60, 1e-13) @ np.linalg.qr(G(60, 60))[0],
    "laeuchli beyond underflow": lambda: laeuchli(20, 1e-170),
    "hilbert": lambda: scipy.linalg.hilbert(200)[:, :40],
    "square hilbert": lambda: scipy.linalg.hilbert(64),
    "vandermonde": lambda: np.vander(np.linspace(0, 1, 40), 16),
    "long vandermonde": lambda: np.vander(np.linspace(-3, 3, 300), 60, increasing=True),
    "kahan": lambda: kahan(120),
    "rotated kahan": lambda: np.linalg.qr(G(150, 120))[0] @ kahan(120),
    "transposed kahan": lambda: kahan(120).T,
    "geometric 1e16": lambda: conditioned(300, 50, 1e16),
    "geometric 1e20": lambda: conditioned(300, 50, 1e20),
    "square": lambda: G(90, 90),
    "square, singular": lambda: G(70, 20) @ G(20, 70),
    "ones": lambda: np.ones((50, 50)),
    "shift": lambda: np.eye(30, k=1),
    "graded rows": lambda: G(60, 40) * np.logspace(0, -300, 60)[:, None],
    "graded columns": lambda: G(60, 40) * np.logspace(-300, 300, 40),
    "scattered scales": lambda: G(60, 40) * 10.0 ** np.random.default_rng(0).integers(-300, 300, (60, 40)),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_matrices(comm, name):
    X = HARD[name]()
    for block_size in (None, 1, 4, 17):
        assert_factors(X, *bgs.qr(mine(X, comm), block_size), comm)


def test_exact_zeros_that_keep_the_condition_number_beyond_any_double(comm):
    X = 1e-8 * np.eye(60) + np.eye(60, k=1)
    result, basis = bgs.qr(mine(X, comm)), bgs.Basis(len(mine(X, comm)))
    basis.append(mine(X, comm))
    for outcome in (result, basis):
        assert_factors(X, outcome.Q, outcome.R, comm)
        assert outcome.stats.syncs <= 12


def structured(kind, n, digits, seed, dtype):
    """Each has a condition number of 10 ** (digits * n) or so, which no rounding softens."""
    i, j = np.indices((n, n))
    A, small = G(n, n, seed, dtype), np.finfo(dtype).dtype.type(10.0**-digits)
    if kind == "graded":
        return np.triu(A) * np.maximum(small ** (i + n - j), np.finfo(dtype).tiny ** 0.9).astype(dtype)
    pattern = {"triangular": j > i, "banded": (j > i) & (j <= i + 1 + seed % 3), "lower": j < i}[kind]
    return (A if seed % 2 else np.ones_like(A)) * pattern + small * np.eye(n, dtype=dtype)


@pytest.mark.ranks(1, 3)
@settings(max_examples=100)
@given(
    st.sampled_from(["triangular", "banded", "lower", "graded"]),
    st.sampled_from(DTYPES),
    st.integers(2, 70),
    st.sampled_from([1, 3, 8, 14, 30]),
    st.integers(0, 99),
    st.none() | st.integers(1, 40),
)
def test_triangular_banded_and_graded_matrices(comm, kind, dtype, n, digits, seed, block_size):
    X = np.tile(np.pad(structured(kind, n, digits, seed, dtype), ((0, seed % 5), (0, 0))), (1 + seed % 7 // 5, 1))
    assert_factors(X, *bgs.qr(mine(X, comm), block_size), comm)


@pytest.mark.ranks(1)
@pytest.mark.parametrize("block_size", [None, 600])
def test_errors_do_not_grow_with_the_columns(comm, block_size):
    X = G(1200, 1) @ G(1, 600) + 1e-10 * G(1200, 600)
    result = bgs.qr(X, block_size)
    assert_factors(X, *result, comm)
    assert result.block_size == (block_size or 32)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("kappa", [1e2, 1e8, 1e11, 1e14])
@pytest.mark.parametrize("block_size", [1, 5, 32, 96])
def test_at_most_two_synchronizations_per_block(comm, kappa, block_size):
    narrow = np.hstack([conditioned(400, block_size, kappa / 10, seed) for seed in range(96 // block_size)])
    rotated = laeuchli(96, 10 / kappa) @ np.linalg.qr(G(96, 96))[0]
    for X in (conditioned(96, 96, kappa), 1e250 * conditioned(400, 96, kappa), narrow, rotated):
        result = bgs.qr(mine(X, comm), block_size)
        assert_factors(X, *result, comm)
        assert result.stats.syncs <= 2 * -(-X.shape[1] // block_size) + 6


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("kappa", "syncs"), [(1, 3), (1e2, 3), (1e12, 4), (1e20, None)])
def test_a_very_tall_matrix_is_sketched(comm, dtype, kappa, syncs):
    X = conditioned(4099 * comm.size, 64, kappa, dtype=dtype)
    result = bgs.qr(np.asfortranarray(mine(X, comm, (5000, 0, 300))), overwrite=True)
    assert_factors(X, *result, comm)
    if syncs and kappa * np.finfo(dtype).eps < 1:
        assert result.stats.syncs == syncs


@pytest.mark.parametrize("scale", [0, 1e-40])
def test_sketching_keeps_zero_and_tiny_columns_apart(comm, scale):
    X = conditioned(4099 * comm.size, 64, 100)
    X[:, 9], X[:, 30] = 0, X[:, 2]
    X[[0, 512], 9] = scale
    result = bgs.qr(mine(X, comm))
    assert_factors(X, *result, comm)
    assert result.dependent == ([30] if scale else [9, 30])


@pytest.mark.parametrize(("overwrite", "dtype"), [(False, float), (True, float), (True, complex)])
def test_a_sketch_that_misses_directions_is_undone(comm, overwrite, dtype):
    """Heavy rows, late in the last rank's share, that the sketch adds into the same rows of its own."""
    X = 1e-9 * G(9000 * comm.size, 64, dtype=dtype)
    X[-8:], X[-520:-512] = G(8, 64), G(8, 64, 1)
    result = bgs.qr(np.asfortranarray(mine(X, comm)), overwrite=overwrite)
    assert any("sketch" in reason for _, reason in result.stats.recoveries)
    assert_factors(X, *result, comm)
    assert result.stats.syncs <= 8


def test_u_squared_is_used_only_when_a_block_needs_it(comm):
    easy, hard = (bgs.qr(mine(conditioned(200, 8, kappa), comm), 4, check=False).stats for kappa in (1e4, 1e13))
    assert easy.syncs == hard.syncs == 3
    assert hard.bytes > easy.bytes


def test_recoveries_name_the_block(comm):
    X = G(50, 9)
    X[:, 7] = 0
    result = bgs.qr(mine(X, comm), 3)
    assert {block for block, _ in result.stats.recoveries} == {2}
    assert any("dependent" in reason for _, reason in result.stats.recoveries)
    assert result.stats.syncs == 5 + len(result.stats.recoveries)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("name", "rank"), [("illc1033.mtx.gz", 320), ("well1850.mtx.gz", 712), ("ash219.mtx", 85), ("Ragusa16.mtx", 18)]
)
def test_public_matrices(comm, data, name, rank):
    X = scipy.io.mmread(data / name).toarray()
    for block_size in (None, 8):
        result = bgs.qr(mine(X, comm), block_size)
        assert_factors(X, *result, comm)
        assert result.rank == rank


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("block_size", [None, 1, 2])
@pytest.mark.parametrize(
    ("X", "dependent"),
    [
        (G(20, 3) @ G(3, 4), [3]),
        (np.ones((8, 3)), [1, 2]),
        (np.zeros((6, 2)), [0, 1]),
        (np.c_[np.zeros(4), np.ones(4)], [0]),
        # The direction that replaces the zero column leaves no room for the last, which is independent all the same.
        (np.array([[0.0, 1, 0], [0, 1, 1], [0, 0, 1]]), [0]),
        (np.c_[1e-200 * G(9, 2), 1e200 * G(9, 1, 5), 1e100 * G(9, 2).sum(axis=1)], [3]),
    ],
)
def test_dependent_columns(comm, X, dependent, block_size, order):
    local = np.array(mine(X, comm), order=order)
    result = bgs.qr(local, block_size)
    assert_factors(X, *result, comm)
    assert (result.dependent, result.rank) == (dependent, X.shape[1] - len(dependent))
    np.testing.assert_array_equal(local, mine(X, comm))


def test_the_caller_sets_the_tolerance(comm):
    X = G(30, 3)
    X[:, 2] = 1e50 * (X[:, 0] + 1e-6 * X[:, 2])
    assert bgs.qr(mine(X, comm), tol=1e-7).rank == 3
    result = bgs.qr(mine(X, comm), tol=1e-5)
    assert result.dependent == [2]
    assert_factors(X, *result, comm)


@pytest.mark.parametrize("method", METHODS)
def test_conjugates(comm, method):
    for block_size in (1, 2):
        R = bgs.qr(mine(np.array([[1, 1j], [1j, 0], [0, 1]]), comm), block_size, method=method).R
        np.testing.assert_allclose(R, [[2**0.5, 1j / 2**0.5], [0, 1.5**0.5]], atol=1e-15)


@pytest.mark.parametrize("c", [1e-300, 1e-170, 1e170, 1e300])
@pytest.mark.parametrize(("method", "check"), [("auto", False), *((name, True) for name in METHODS)])
def test_scale(comm, c, method, check):
    Q, R = bgs.qr(mine(c * np.array([[3.0], [4.0]]), comm), method=method, check=check)
    np.testing.assert_allclose(R, [[5 * c]], rtol=1e-15)
    np.testing.assert_allclose(whole(Q, comm), [[0.6], [0.8]], rtol=1e-15)


def test_a_norm_that_overflows_is_refused(comm):
    assert "too large" in same_error(comm, bgs.InputError, lambda: bgs.qr(mine(np.full((9, 1), 1e308), comm)))


@settings(max_examples=150)
@given(st.data())
def test_any_shape_split_type_scale_and_rank(comm, choices):
    draw = choices.draw
    dtype, seed = draw(st.sampled_from(DTYPES)), draw(st.integers(0, 999))
    n = draw(st.integers(1, 24))
    m, rng = n + draw(st.sampled_from([0, 1, 7, 300])), np.random.default_rng(seed)
    # Columns that are exactly zero or copies of earlier ones, among well-conditioned others.
    X = conditioned(m, n, 10, seed, dtype)
    dependent = np.flatnonzero(rng.random(n) < draw(st.sampled_from([0, 0.3, 0.9]))).tolist()
    for j in dependent:
        X[:, j] = X[:, rng.integers(j)] if j and rng.random() < 0.7 else 0
    reach = draw(st.sampled_from([0, 10, np.finfo(dtype).maxexp * 3 // 4]))
    X = (X * 2.0 ** rng.integers(-reach, reach + 1, n)).astype(dtype)
    counts = np.diff(np.sort(np.r_[0, rng.integers(0, m + 1, 3)]))
    result = bgs.qr(mine(X, comm, counts), draw(st.none() | st.integers(1, n)), check=draw(st.booleans()))
    assert_factors(X, *result, comm)
    assert result.dependent == dependent


@pytest.mark.ranks(1, 3)
@settings(max_examples=100)
@given(st.sampled_from(DTYPES), st.integers(2, 40), st.integers(0, 30), st.integers(0, 24), st.integers(1, 40))
def test_any_condition_number(comm, dtype, n, extra_rows, digits, block_size):
    X = conditioned(n + extra_rows, n, 10.0**digits, dtype=dtype)
    assert_factors(X, *bgs.qr(mine(X, comm), block_size), comm)
