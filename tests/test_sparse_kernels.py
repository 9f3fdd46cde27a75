"""Entries are small integers, so every product is exact, and must equal SciPy's to the bit."""

import numpy as np
import pytest
import scipy.sparse as sp

from bgs_mpi.kernels.libraries import runnable_instruction_sets
from bgs_mpi.kernels.sparse import Compressed, SplitRows, sparse_kernels

rng = np.random.default_rng(0)


@pytest.fixture(params=runnable_instruction_sets(), autouse=True)
def isa(request, monkeypatch):
    monkeypatch.setenv("BGS_MPI_ISA", request.param)


def integers(shape, dtype):
    values = rng.integers(-9, 10, shape) + (1j * rng.integers(-9, 10, shape) if dtype is complex else 0)
    return np.asfortranarray(values, dtype)


def scattered(lengths, order):
    """Columns are unsorted, and may repeat."""
    return np.r_[0, np.cumsum(lengths)], rng.integers(0, order, sum(lengths)), order


def banded(order, offsets, rows=slice(None)):
    A = sp.diags([1] * len(offsets), offsets, (order, order), "csr", float)[rows]
    return A.indptr, A.indices, order


def repeated(starts, columns, order):
    return 2 * starts, np.repeat(columns, 2), order


# Row starts, columns, the order, and this rank's first row.
PATTERNS = {
    "no rows": (*scattered(np.zeros(0, int), 5), 2),
    "no entries": (*scattered([0] * 300, 300), 0),
    "one entry": (*scattered([1], 1), 0),
    "band": (*banded(1100, [-300, -9, 0, 1, 4, 40]), 0),
    "short band": (*banded(31, [-1, 0, 1]), 0),
    "repeats in a band": (*repeated(*banded(600, [-2, 0, 7])), 0),
    "middle of a band": (*banded(1500, [-280, -1, 0, 1, 280], slice(400, 1100)), 400),
    "skewed": (*scattered(np.minimum(rng.zipf(1.5, 777) - 1, 2000), 777), 0),
    "around the longest short row": (*scattered(rng.integers(62, 68, 270), 900), 600),
    "most padding": (*scattered([64] + [0] * 7 + [64] + [65] * 247, 256), 0),
    "32-bit offsets": (*scattered([3] * 300 + [0] * 69_699 + [200], 140_000), 500),
}


def compressed(A, index_type=np.int32):
    return Compressed(A.indptr.astype(np.int64), A.indices.astype(index_type), A.data)


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize(("matrix_type", "vector_type"), [(float, float), (float, complex), (complex, complex)])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_products(pattern, matrix_type, vector_type, index_type):
    starts, columns, order, first = PATTERNS[pattern]
    own, kernels, parts = range(first, first + len(starts) - 1), sparse_kernels(), 1 + (vector_type is complex)
    A = sp.csr_array((integers(len(columns), matrix_type), columns, starts), (len(own), order))
    whole, split = integers((order, 2), vector_type), SplitRows(compressed(A, index_type), own)
    assert split.needed.tolist() == sorted({column for column in columns[A.data != 0].tolist() if column not in own})

    def multiply(width, shifted, shift, previous, weight, scale):
        # NaN all around shows a read outside X, and a write outside the result.
        X, out = (np.full((len(own) + 80, width), np.nan, vector_type, order="F") for _ in range(2))
        X[40:-40], inside = whole[own.start : own.stop, :width], out[40:-40]
        kernels.product(split.own, parts, X[40:-40], inside, shifted, shift.real, shift.imag, previous, weight, scale)
        if split.foreign is not None:
            fetched = np.asfortranarray(whole[split.needed, :width])
            kernels.add_product(split.foreign, parts, fetched, inside, split.boundary, scale)
        assert np.isnan(out).sum() == 80 * width
        return inside

    np.testing.assert_array_equal(multiply(2, None, 0, None, 0, 1), A @ whole)
    x, previous, shift = *integers((2, len(own), 1), vector_type).copy(), 3 - 2j if parts == 2 else 3
    expected = A @ whole[:, :1] - shift * x
    np.testing.assert_array_equal(multiply(1, x, shift, None, 7, 1), expected)
    np.testing.assert_array_equal(multiply(1, x, shift, previous, 7, 0.25), (expected - 7 * previous) / 4)


def test_global_indices_beyond_32_bits():
    own = range(2**40, 2**40 + 2)
    columns = np.array([2**40 + 1, 2**41, 5, 2**40 + 2**32, 2**40, 2**41])
    split = SplitRows(Compressed(np.array([0, 3, 6]), columns, np.arange(1.0, 7)), own)
    assert split.needed.tolist() == [5, 2**40 + 2**32, 2**41]
    out = np.empty((2, 1))
    sparse_kernels().product(split.own, 1, np.array([[1.0], [10]]), out, None, 0, 0, None, 0, 1)
    sparse_kernels().add_product(split.foreign, 1, np.array([[1e2], [1e3], [1e4]]), out, split.boundary, 1)
    assert out.ravel().tolist() == [20310, 64005]


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_checks_find_one_bad_number_anywhere(index_type):
    good = Compressed(np.arange(0, 71, 10), np.arange(70, dtype=index_type), np.full(70, 1.7e308 - 1.7e308j))
    assert good.is_well_formed(70)
    assert good.is_finite()
    assert not good.is_well_formed(69)
    for k in range(70):
        columns, values = good.columns.copy(), good.values.copy()
        columns[k], values[k] = -1, (np.nan, complex(0, np.inf), -np.inf)[k % 3]
        assert not good._replace(columns=columns).is_well_formed(2**40)
        assert not good._replace(values=values).is_finite()
    for starts in ([0, 20, 10, 70], [0, 71], [-1, 70]):
        assert not good._replace(starts=np.array(starts)).is_well_formed(70)
