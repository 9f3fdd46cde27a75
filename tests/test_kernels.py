"""The local kernels against exact rationals, QD and NumPy, on every instruction set that this machine runs."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from checks import DTYPES, G, conditioned, needs_qd
from hypothesis import given, settings
from hypothesis import strategies as st

from bgs_mpi.kernels import kernels_for
from bgs_mpi.kernels.double_double import with_zero_low_parts
from bgs_mpi.kernels.libraries import runnable_instruction_sets
from bgs_mpi.kernels.native import NativeKernels

U2 = 2.0**-106
NOTHING = range(0)
DOUBLE = np.dtype(np.float64)
exact = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])
each_isa = pytest.mark.parametrize("isa", runnable_instruction_sets())


@pytest.fixture(params=[*runnable_instruction_sets(), "numpy", pytest.param("qd", marks=needs_qd)])
def kernels(request):
    name = request.param
    return kernels_for(name, DOUBLE) if name in ("numpy", "qd") else NativeKernels(DOUBLE, name)


def retyped(kernels, dtype):
    return (
        NativeKernels(np.dtype(dtype), kernels.isa)
        if kernels.name == "native"
        else kernels_for(kernels.name, np.dtype(dtype))
    )


def value(limbs):
    return exact(limbs[:, :, 0, 0]) + exact(limbs[:, :, 0, 1])


def size(rationals):
    return np.abs(rationals).astype(float)


def cancelling(rows, columns):
    """Columns of wide range whose products are some 1e-16 of their terms."""
    X = G(rows, columns) * 2.0 ** np.random.default_rng(1).integers(-20, 20, (rows, 1))
    return np.asfortranarray((np.linalg.qr(X)[0] if rows >= columns else X) * np.logspace(-8, 8, columns))


def widened(precision, A):
    if hasattr(precision, "dtype"):
        return A.astype(precision.dtype)
    return with_zero_low_parts(np.stack([A.real, A.imag][: precision.doubles // 2], axis=-1))


def store_of(kernels, V, R=None):
    store = kernels.store()
    store.attach(V, np.zeros((0, 0), V.dtype) if R is None else R)
    return store


def sweep(kernels, V, updates, left=NOTHING, right=NOTHING, extended=0):
    store, message = store_of(kernels, V), np.empty(4 * len(left) * len(right))
    for update in updates:
        store.queue(*update, 0, 0)
    store.sweep(left, right, extended, message)
    return (kernels.extended if extended else kernels.working).matrix(message, len(left), len(right))


def gram(kernels, V):
    n = V.shape[1]
    return sweep(kernels, V, [], range(n), range(n), n)


@pytest.mark.parametrize("rows", [1, 7, 33, 257, 1031])
def test_extended_products_match_rationals(kernels, rows):
    V = cancelling(rows, 5)
    norms = np.linalg.norm(V, axis=0)
    error = size(value(gram(kernels, V)) - exact(V).T @ exact(V))
    assert (error <= 20 * U2 * np.outer(norms, norms)).all()


@needs_qd
@each_isa
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_extended_products_match_qd(isa, dtype):
    V = np.asfortranarray(np.linalg.qr(G(20011, 11, dtype=dtype))[0])
    ours, theirs = gram(NativeKernels(V.dtype, isa), V), gram(kernels_for("qd", V.dtype), V)
    assert np.abs((ours - theirs).sum(axis=-1)).max() <= 40 * U2


def test_error_free_transformations_survived_the_compiler(kernels):
    V = np.asfortranarray([[1 + 2.0**-30], [2.0**-50]])
    assert gram(kernels, V).ravel().tolist() == [1 + 2.0**-29, 2.0**-60 + 2.0**-100]


@each_isa
def test_only_products_with_the_marked_columns_need_to_be_extended(isa):
    V = cancelling(301, 9)
    V[:, :4] /= np.linalg.norm(V[:, :4], axis=0)
    M = value(sweep(NativeKernels(DOUBLE, isa), V, [], range(9), range(4, 9), 2))
    norms = np.linalg.norm(V, axis=0)
    error = size(M - (exact(V).T @ exact(V))[:, 4:]) / np.outer(norms, norms[4:])
    assert max(error[:, :2].max(), error[4:6].max()) <= 200 * U2
    assert error.max() <= 1e-15


@each_isa
def test_long_sums_of_equal_terms_do_not_drift(isa):
    for rows in (*range(200, 300), *range(1000, 1050), 100_003, 2_000_003):
        V = np.full((rows, 1), rows**-0.5, order="F")
        product = sweep(NativeKernels(DOUBLE, isa), V, [], range(1), range(1), 0)[0, 0]
        assert abs(Fraction(product) - rows * Fraction(V[0, 0]) ** 2) <= 1.1e-15


def integers(rows, columns, seed, dtype):
    return np.asfortranarray(G(rows, columns, seed, dtype).round())


@each_isa
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("rows", [5, 100, 1300])
def test_an_update_and_a_product_with_a_column_or_two_are_exact_on_integers(isa, dtype, rows):
    for k, targets, rights in itertools.product((0, 7, 37), (0, 1, 2), (1, 2)):
        n = k + targets + 2
        expected, F = integers(rows, n, 0, dtype), np.triu(integers(k + targets, targets, 1, dtype), -k)
        np.fill_diagonal(F[k:], 2)
        V = expected.copy(order="F")
        V[:, k : k + targets] = expected[:, : k + targets] @ F
        updates = [(range(k, k + targets), range(k), F, False)] if targets else []
        M = sweep(NativeKernels(V.dtype, isa), V, updates, range(n), range(n - rights, n))
        np.testing.assert_array_equal(V, expected)
        np.testing.assert_array_equal(M, expected.conj().T @ expected[:, n - rights :])


@each_isa
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("width", [1, 6, 70])
def test_updates_reach_just_the_live_columns_of_R(isa, dtype, width):
    k, kernels = 5, NativeKernels(np.dtype(dtype), isa)
    for live, rows_of_F in itertools.product(range(1, 17), (k, k + width)):
        R, F = integers(k + width, 20, 0, dtype).copy(), np.triu(integers(rows_of_F, width, 1, dtype), -k)
        R[k + width // 2 :, :9] = 0
        expected, rows = R.copy(), R[k:, 2 : 2 + live]
        expected[:k, 2 : 2 + live] += F[:k] @ rows
        expected[k:, 2 : 2 + live] = F[k:] @ rows if rows_of_F > k else rows
        store_of(kernels, R[:0], R).queue(range(k, k + width), range(k), F, False, 2, 2 + live)
        np.testing.assert_array_equal(R, expected)


@each_isa
def test_many_tiny_terms_of_an_update_are_not_rounded_to_one_large_one(isa):
    """In one chain, each of the tiny terms would be lost."""
    V, C = np.ones((70, 1003), order="F"), np.full((1000, 3), 2.0**-54)
    C[0] = 1
    sweep(NativeKernels(DOUBLE, isa), V, [(range(1000, 1003), range(1000), np.r_[C, np.eye(3)], False)])
    np.testing.assert_allclose(V[:, 1000:], -999 * 2.0**-54, rtol=0, atol=64 * 2.0**-54)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("rows", "height"), [(0, 1), (37, 37), (1000, 75)])
def test_folding_adds_weighted_rows(kernels, dtype, rows, height):
    V, weights = np.asfortranarray((8 * G(rows, 6, dtype=dtype)).round()), np.arange(rows) % 7 - 3.0
    folded, expected = np.full((height, 6), np.nan, dtype, order="F"), np.zeros((height, 6), dtype)
    retyped(kernels, dtype).fold(folded, V, weights)
    np.add.at(expected, np.arange(rows) % height, weights[:, None] * V)
    np.testing.assert_array_equal(folded, expected)


@np.errstate(invalid="ignore")
def test_small_operations_match_rationals(kernels):
    extended = kernels.extended
    A = gram(kernels, np.asfortranarray(conditioned(40, 6, 1e10)))
    W = gram(kernels, np.asfortranarray(G(9, 6) / 3))
    a, w = value(A), value(W)
    R = extended.pythagorean(A, 0)
    r, y = value(R), value(extended.solve(R, W))
    assert size(r.T @ r - a).max() <= 20 * U2
    assert (size(r @ y - w) <= 20 * U2 * (size(r) @ size(y))).all()
    # Given two rows of the factor, it finds the next three.
    continued = extended.pythagorean(np.concatenate([R[:2, 2:], A[2:5, 2:]]), 2)
    f = value(continued)
    assert not np.tril(continued[2:, :, 0, 0], -1).any()
    assert size(f[:, :3].T @ f - a[2:5, 2:]).max() <= 20 * U2
    for indefinite in ([[1.0, 2], [2, 1]], [[np.nan]], [[np.inf]], [[1e-320]]):
        assert extended.pythagorean(widened(extended, np.array(indefinite)), 0) is None
        assert kernels.working.pythagorean(np.array(indefinite), 0) is None


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("s", [1, 5, 30, 40])
def test_small_operations_in_u_match_lapack(kernels, s, dtype):
    X, eps = G(90, s + 9, dtype=dtype), np.finfo(dtype).eps
    working, A = retyped(kernels, dtype).working, X.conj().T @ X
    R = np.linalg.cholesky(A).conj().T
    F = working.pythagorean(np.concatenate([R[:7, 7:], A[7:-2, 7:]]), 7)
    np.testing.assert_allclose(F, R[:-2, 7:], atol=400 * eps)
    norms = np.linalg.norm(F[:, :s], axis=0)
    for ours, expected in (
        (working.squared_condition, np.linalg.norm(norms[:, None] * np.linalg.inv(F[7:, :s])) ** 2),
        (working.squared_distance, np.linalg.norm(F[:, :s] - np.eye(s + 7, s, -7)) ** 2),
        (working.least_novelty, min(abs(F.diagonal(-7)) / norms)),
    ):
        assert ours(F[:, :s]) == pytest.approx(expected, rel=100 * float(eps))


def test_complex_double_doubles_match_the_real_matrices_that_they_stand_for(kernels):
    complex_, real = retyped(kernels, complex).extended, kernels.extended

    def embedded(A):
        return np.stack([A, A[:, :, ::-1] * [[-1], [1]]], axis=1).reshape(2 * len(A), -1, 1, 2)

    A = gram(retyped(kernels, complex), np.asfortranarray(G(20, 5, dtype=complex)))
    R, W = complex_.pythagorean(A, 0), widened(complex_, G(5, 5, dtype=complex))
    for ours, expected in (
        (R, real.pythagorean(embedded(A), 0)),
        (complex_.solve(R, W), real.solve(embedded(R), embedded(W))),
    ):
        assert size(value(embedded(ours)) - value(expected)).max() <= 1e3 * U2


@pytest.mark.parametrize("dtype", DTYPES)
def test_small_operations_have_the_same_bits_on_every_instruction_set(dtype):
    X = G(50, 19, dtype=dtype)
    A, results = X.conj().T @ X, set()
    for isa in runnable_instruction_sets():
        kernels, R = NativeKernels(X.dtype, isa), A.copy()
        F, wide = kernels.working.pythagorean(A, 0), kernels.extended.pythagorean(widened(kernels.extended, A), 0)
        store_of(kernels, X[:0], R).queue(range(19), NOTHING, F, False, 0, 19)
        np.testing.assert_allclose(R, F @ A, rtol=0, atol=1e4 * np.finfo(dtype).eps)
        results.add((R.tobytes(), wide.tobytes(), kernels.working.squared_condition(F)))
    assert len(results) == 1


@pytest.mark.parametrize("rows", [3, 45])
def test_extended_solve_is_rounded_once(kernels, rows):
    """With κ = 1e10, a solve in u would keep six digits."""
    U = conditioned(rows + 5, 5, 1e10)
    R = kernels.extended.pythagorean(gram(kernels, np.asfortranarray(U)), 0)
    V, W = np.asfortranarray(np.c_[G(rows, 2), U[:rows]]), 1e-17 * G(2, 5)
    expected, r = exact(V[:, 2:]) - exact(V[:, :2]) @ exact(W), value(R)
    for j in range(5):
        expected[:, j] = (expected[:, j] - expected[:, :j] @ r[:j, j]) / r[j, j]
    F = np.concatenate([widened(kernels.extended, W), R])
    sweep(kernels, V, [(range(2, 7), range(2), F, True)])
    assert (size(exact(V[:, 2:]) - expected) <= 2.0**-53 * size(expected) + 1e-19).all()


@each_isa
@pytest.mark.parametrize("dtype", DTYPES)
@settings(max_examples=25)
@given(
    rows=st.sampled_from([0, 1, 31, 64, 255, 512, 700, 2051, 4096]),
    k=st.integers(0, 15),
    s=st.integers(1, 14),
    t=st.integers(0, 7),
    extended=st.booleans(),
)
def test_sweep_matches_numpy(isa, dtype, rows, k, s, t, extended):
    kernels, wide = NativeKernels(np.dtype(dtype), isa), np.result_type(dtype, np.float64)
    precision = kernels.extended if extended else kernels.working
    Q, U, X = range(k), range(k, k + s), range(k + s, k + s + t)
    V = np.asfortranarray(G(rows, X.stop + 1, dtype=dtype))
    W, S = G(k, s, 1, dtype), G(k + s, t, 2, dtype)
    R = (np.triu(G(s, s, 3, dtype), 1) / s + 2 * np.eye(s)).astype(dtype)
    expected = V.astype(wide)
    expected[:, U] = (expected[:, U] - expected[:, Q] @ W) @ np.linalg.inv(R.astype(wide))
    expected[:, X] -= expected[:, : U.stop] @ S

    updates = [(U, Q, widened(precision, np.r_[W, R]), extended)]
    updates += [(X, range(U.stop), S, False)] if t else []
    M = precision.rounded(sweep(kernels, V, updates, range(X.stop), range(k, X.stop), s * extended))
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(V, expected, rtol=0, atol=20 * eps * np.abs(expected).max(initial=0))
    used = V.astype(wide)[:, :-1]
    products = used.conj().T @ used[:, k:]
    np.testing.assert_allclose(M, products, rtol=0, atol=20 * eps * np.abs(products).max())


@each_isa
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows", [2**14, 2**14 + 1])
def test_columns_that_share_cache_sets_are_updated_through_the_buffer(isa, dtype, rows):
    kernels, V = NativeKernels(np.dtype(dtype), isa), np.asfortranarray(G(rows, 41, dtype=dtype))
    C, expected = G(32, 8, 1, dtype), V.astype(float)
    expected[:, 32:40] -= expected[:, :32] @ C
    M = sweep(kernels, V, [(range(32, 40), range(32), C, False)], range(40), range(32, 40), 0)
    np.testing.assert_allclose(V, expected, rtol=0, atol=300 * np.finfo(dtype).eps)
    products = expected[:, :40].T @ expected[:, 32:40]
    np.testing.assert_allclose(M, products, rtol=0, atol=5 * np.finfo(dtype).eps * products.max())


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("rows", "n"), [(7, 2), (20_011, 24)])
@pytest.mark.parametrize("harm", [0, 3, np.nan])
@pytest.mark.parametrize("place", [0, 0.6, 1])
def test_rows_that_would_make_a_column_too_long_stay_as_they_were(kernels, dtype, rows, n, harm, place):
    X, row = np.asfortranarray(G(rows, n, dtype=dtype) / (4 * rows**0.5)), round(place * (rows - 1))
    X[row, -1] = harm / 2 * (1j if X.dtype.kind == "c" else 1)
    V, refused = X.copy(order="F"), np.zeros(rows, bool)
    store, products = store_of(retyped(kernels, dtype), V), np.empty((n, n), np.result_type(dtype, float))
    store.queue(range(n), NOTHING, np.eye(n, dtype=dtype) / 2, False, 0, 0)
    store.try_sweep(range(n), 4.0, products, refused)
    assert refused[row] == refused.any() == (harm != 0)
    np.testing.assert_array_equal(V, np.where(refused[:, None], X, 2 * X))
    if harm == 0:
        wide = V.astype(products.dtype)
        np.testing.assert_allclose(products, wide.conj().T @ wide, rtol=0, atol=20 * np.finfo(dtype).eps)


@each_isa
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_extends_to_double(isa, dtype):
    V = np.asfortranarray(conditioned(777, 7, 1e5, dtype=dtype))
    kernels, wide = NativeKernels(V.dtype, isa), V.astype(np.result_type(dtype, np.float64))
    A = gram(kernels, V)
    assert A.dtype == wide.dtype
    np.testing.assert_allclose(A, wide.conj().T @ wide, rtol=0, atol=1e-15)
    R = kernels.extended.pythagorean(A, 0)
    sweep(kernels, V, [(range(7), NOTHING, R, True)])
    np.testing.assert_allclose(V, wide @ np.linalg.inv(R), rtol=1e-7, atol=1e-10)


@each_isa
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("rows", [0, 5, 2048, 2301])
def test_products_and_combinations_with_columns_outside_the_panel(isa, dtype, rows):
    V, W = (np.asfortranarray(G(rows, n, dtype=dtype)) for n in (22, 3))
    store, C, tolerance = store_of(NativeKernels(V.dtype, isa), V), G(20, 3, dtype=dtype), np.finfo(dtype).eps
    products = np.empty((20, 3), np.result_type(dtype, float))
    store.products_with(range(20), W, products)
    np.testing.assert_allclose(products, V[:, :20].conj().T @ W.astype(products.dtype), atol=rows * tolerance)
    store.combine(W, range(20), C)
    np.testing.assert_allclose(W, V[:, :20] @ C, atol=200 * tolerance)


@each_isa
@pytest.mark.parametrize("dtype", DTYPES)
def test_combine_allows_overlap(isa, dtype):
    V, C = np.asfortranarray(G(531, 12, dtype=dtype)), G(9, 7, dtype=dtype)
    expected = V.copy()
    expected[:, 2:9] = V[:, 2:11] @ C
    store_of(NativeKernels(V.dtype, isa), V).combine(range(2, 9), range(2, 11), C)
    np.testing.assert_allclose(V, expected, rtol=0, atol=200 * np.finfo(dtype).eps)


@each_isa
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "view", [np.asfortranarray, np.ascontiguousarray, lambda X: X[::-2, ::3], lambda X: np.broadcast_to(X[0], X.shape)]
)
def test_take_copies_any_layout_and_finds_sizes(isa, dtype, view):
    source = G(2101, 19, dtype=dtype)
    source[0, 0], source[0, 3] = np.nan, -np.inf
    X = view(source)
    V = np.empty(X.shape, dtype, order="F")
    sizes = NativeKernels(V.dtype, isa).take(V, X)
    np.testing.assert_array_equal(V, X)
    np.testing.assert_array_equal(sizes, np.maximum(abs(X.real), abs(X.imag)).max(axis=0))


@each_isa
@pytest.mark.parametrize("dtype", DTYPES)
def test_take_sees_every_row(isa, dtype):
    X = np.asfortranarray(np.diag(np.arange(-150, 0)), dtype)
    assert NativeKernels(X.dtype, isa).take(X, X).tolist() == list(range(150, 0, -1))
