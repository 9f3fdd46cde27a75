"""Routines of the panel, of sparse products and of the text readers against their twins, on every instruction set."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from checks import DTYPES, G, conditioned
from numpy.testing import assert_allclose, assert_array_equal
from reference import cholesky, columns, sparse, text

from bgs_mpi.kernels import NARROW, kernels_for
from bgs_mpi.kernels.libraries import runnable_instruction_sets
from bgs_mpi.kernels.native import NativeKernels
from bgs_mpi.kernels.sparse import SparseKernels
from bgs_mpi.kernels.text import count_plain_lines

each_isa = pytest.mark.parametrize("isa", runnable_instruction_sets())
each_backend = pytest.mark.parametrize("isa", [*runnable_instruction_sets(), "numpy"])
each_dtype = pytest.mark.parametrize("dtype", DTYPES)
BELOW, ABOVE = 0.99, 1.01


def kernels_of(isa, dtype):
    return kernels_for(isa, np.dtype(dtype)) if isa == "numpy" else NativeKernels(np.dtype(dtype), isa)


def wide(A):
    return A.astype(np.result_type(A, np.float64))


@each_backend
@each_dtype
def test_sound_factor(isa, dtype):
    working = kernels_of(isa, dtype).working
    for k, s, t in [(0, 1, 1), (5, 3, 4), (6, 0, 3), (6, 3, 0), (9, 16, NARROW - 16), (2, 17, NARROW - 16)]:
        V = np.linalg.qr(G(120, k + s + t, dtype=dtype))[0]
        V[:, k:] += G(120, s + t, 1, dtype) * np.repeat([0.02, 0.3], [s, t]).astype(np.float32)
        M = V.conj().T @ V[:, k:]
        distance = cholesky.squared_distance(wide(M)[: k + s, :s])
        condition = cholesky.squared_condition(cholesky.pythagorean(wide(M), k)[:, s:])
        for bounds in itertools.product([BELOW * distance, ABOVE * distance], [BELOW * condition, ABOVE * condition]):
            bounds = bounds[0], bounds[1] if t else 1.0
            F = working.sound_factor(M, k, s, *bounds, np.empty(2 * M.size))
            expected = cholesky.sound_factor(wide(M), k, s, *bounds)
            assert (F is None) == (expected is None) == (bounds[0] < distance or bounds[1] < condition)
            if F is not None:
                assert_allclose(F, expected, rtol=0, atol=100 * np.finfo(dtype).eps)
        for entry in (-1, np.nan):
            M[-1, -1] = entry
            assert working.sound_factor(M, k, s, np.inf, np.inf, np.empty(2 * M.size)) is None


@each_backend
@each_dtype
def test_has_spectrum_within(isa, dtype):
    working = kernels_of(isa, dtype).working
    for s in (1, 2, 7, NARROW, NARROW + 1):
        X = conditioned(50, s, 3, dtype=dtype) * np.logspace(-3, 3, s, dtype=np.float32)
        gram = X.conj().T @ X
        least, most = cholesky.scaled_eigenvalues(wide(gram))[[0, -1]]
        for bounds in itertools.product([BELOW * least, ABOVE * least], [BELOW * most, ABOVE * most]):
            expected = cholesky.has_spectrum_within(wide(gram), *bounds)
            assert working.has_spectrum_within(gram, *map(float, bounds)) == expected
        for entry in (0, np.nan):
            gram[-1, -1] = entry
            assert not working.has_spectrum_within(gram, 0.0, 1e3)


@each_isa
@each_dtype
def test_squared_norms_extended(isa, dtype):
    bound = 2.0**-48 if np.finfo(dtype).bits == 32 else 2.0**-98
    for rows in (0, 1, 13, 531):
        V = np.asfortranarray(G(rows, 2, dtype=dtype))
        squares = kernels_of(isa, dtype).squared_norms_extended(V)
        for (high, low), expected in zip(squares, columns.squared_norms_extended(V), strict=True):
            assert abs(Fraction(high) + Fraction(low) - expected) <= bound * expected


@each_isa
@each_dtype
def test_load_block(isa, dtype):
    store, X, loaded = kernels_of(isa, dtype).store(), G(37, 3, dtype=dtype), 0
    sizes = np.maximum(abs(X.real), abs(X.imag)).max(axis=0).tolist()
    blocks = [X, np.asfortranarray(X), X[::-1, ::-1], X[1:], X * np.array([1, np.nan, 1], dtype)]
    bounds = [(min(sizes), ABOVE * max(sizes)), (ABOVE * min(sizes), np.inf), (0, max(sizes))]
    for block, start, (least, most) in itertools.product(blocks, (0, 4, 5), bounds):
        V = np.asfortranarray(G(37, 7, dtype=dtype))
        expected = columns.load_block(V, block, start, least, most)
        store.attach(V, np.zeros((0, 0), dtype))
        assert store.load(block, start, least, most) == (0 if expected is None else 3)
        if expected is not None:
            assert_array_equal(V, expected)
            loaded += 1
    assert loaded == 6


@each_backend
@each_dtype
def test_follow(isa, dtype):
    store = kernels_of(isa, dtype).store()
    for place in itertools.product((0, 2, 3), (1, 3), (0, 4, 5)):
        R = np.zeros((5, 7), dtype)
        expected = columns.follow(R, *place)
        store.attach(np.zeros((2, 5), dtype, order="F"), R)
        assert bool(store.follow(*place)) == (expected is not None)
        assert_array_equal(R, 0 if expected is None else expected)


@each_isa
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_narrow_in_place(isa, dtype):
    message = wide(G(7, 5, dtype=dtype)).view(float).ravel() / 3
    expected = columns.narrow_in_place(message).view(dtype).reshape(7, 5)
    assert_array_equal(kernels_of(isa, dtype).working.matrix(message, 7, 5), expected)


@each_isa
@pytest.mark.parametrize(("dtype", "shift"), [(float, 3.0), (complex, 3.0), (complex, 3 - 2j)])
def test_shift_product(isa, dtype, shift):
    for rows in (1, 7, 513, 1100):
        product, x, earlier = (9 * G(3, rows, dtype=dtype)).round()
        for previous in (None, earlier):
            out = np.r_[product, np.nan]
            SparseKernels(isa).shift_product(out, product.nbytes // 8, x, shift.real, shift.imag, previous, 7, 0.25)
            assert_array_equal(out, np.r_[sparse.shift_product(product, x, shift, previous, 7, 0.25), np.nan])


@each_isa
@pytest.mark.parametrize("dtype", [float, complex])
def test_pack_rows(isa, dtype):
    X, chosen = G(40, 6, dtype=dtype), np.array([19, 0, 7, 7, 3])
    for view in (X, np.asfortranarray(X), X[::-2, ::3]):
        message = np.full(len(chosen) * view.shape[1] + 1, np.nan, dtype)
        SparseKernels(isa).pack_rows(chosen, view, X.itemsize // 8, message)
        assert_array_equal(message, np.r_[sparse.pack_rows(chosen, view), np.nan])


@each_isa
def test_number_columns(isa):
    """The table is nearly full, so that columns collide in it."""
    random = np.random.default_rng(0)
    given = random.choice(random.integers(0, 2**45, 63), 400)
    places, distinct = given.copy(), np.empty(63, np.int64)
    count = SparseKernels(isa).number_columns(places, distinct, np.zeros(2**6, np.int64), 6)
    expected_distinct, expected_places = sparse.number_columns(given)
    assert_array_equal(distinct[:count], expected_distinct)
    assert_array_equal(places, expected_places)


def test_count_plain_lines():
    plain, counts = b" 1 20\t-3.5e+07 4. \n30 4 5E1 -0.25\n", set()
    for place, character, removed in itertools.product(range(len(plain)), b"7-+.eD \t\r\n/:,\0", (0, 1)):
        for changed in (plain[:place] + new + plain[place + removed :] for new in (bytes([character]), b"")):
            counts.add(expected := text.count_plain_lines(changed, 2, 4))
            assert count_plain_lines(changed, 2, 4) == expected, changed
    assert counts == {0, 2}
    assert count_plain_lines(b"", 2, 4) == 0
