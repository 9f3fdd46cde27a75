"""qr with every method: shapes, types, counts, and the inputs that trip other libraries."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from checks import DTYPES, G, assert_factors, conditioned, loss, mine, needs_qd, same_error, whole
from threadpoolctl import threadpool_info, threadpool_limits

import bgs_mpi as bgs
from bgs_mpi.factorize import factorize
from bgs_mpi.methods import METHODS
from bgs_mpi.methods.intra import INTRA

pytestmark = pytest.mark.mpi


def lapack_R(X):
    R = np.linalg.qr(X.astype(np.result_type(X, np.float64)), mode="r")
    return np.sign(R.diagonal().real)[:, None] * R


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", METHODS)
def test_every_method_type_and_block_size_matches_lapack(comm, method, dtype):
    X = G(61, 7, dtype=dtype)
    for block_size in (1, 3, 7, 9, None):
        Q, R = bgs.qr(mine(X, comm, (3, 0, 50)), block_size, method=method.upper())
        assert Q.dtype == R.dtype == dtype
        assert_factors(X, Q, R, comm)
        np.testing.assert_allclose(R, lapack_R(X), rtol=0, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("intra", INTRA)
def test_every_intra_block_method(comm, intra, dtype):
    X = conditioned(50, 11, 100, dtype=dtype)
    assert_factors(X, *bgs.qr(mine(X, comm, (2, 40, 0)), 4, method="bcgsi+", intra=intra), comm)


@pytest.mark.parametrize(
    ("intra", "kappa", "least", "most", "syncs"),
    [
        ("householder", 1e15, 0, 1e-14, 1),
        ("cholqr", 1e5, 1e-9, 1e-4, 1),
        ("cholqr2", 1e7, 0, 1e-14, 2),
        ("shifted-cholqr3", 1e13, 0, 1e-14, 3),
        ("cholqr-mp", 1e7, 0, 1e-14, 1),
        ("cgs", 1e6, 1e-8, 1e-1, 15),
        ("mgs", 1e6, 1e-13, 1e-9, 8),
    ],
)
def test_intra_block_methods_lose_and_cost_what_theory_says(comm, intra, kappa, least, most, syncs):
    result = bgs.qr(mine(conditioned(200, 8, kappa), comm), 8, method="bcgs", intra=intra, check=False)
    assert least <= loss(whole(result.Q, comm)) <= most
    assert result.stats.syncs == syncs


@pytest.mark.parametrize("p", [1, 2, 5])
def test_synchronization_counts(comm, p):
    expected = {
        "bcgs": 2 * p - 1,
        "bcgsi+": 4 * p - 3,
        "bcgsi+ls": p,
        "bcgsi+ls-mp": p,
        "bcgs-pip": p,
        "bcgs-pipi+": 2 * p - 1,
        "bcgsi+p-1s": p + (p > 1),
        "bcgsi+p-2s": 2 * p - (p == 1),
        "bmgs": p * (p + 1) // 2,
        "auto": p + 1,
    }
    X = mine(conditioned(60, 3 * p - 1, 100), comm)
    for check in (False, True):
        assert {name: bgs.qr(X, 3, method=name, check=check).stats.syncs - check for name in METHODS} == expected


def test_double_double_doubles_the_bytes(comm):
    X = mine(G(60, 12), comm)
    plain, mixed = (bgs.qr(X, 4, method=name, check=False).stats for name in ("bcgsi+ls", "bcgsi+ls-mp"))
    assert (plain.bytes, mixed.bytes) == (8 * (4 * 8 + 8 * 8 + 12 * 4), 2 * plain.bytes)
    assert 0 < mixed.wait_seconds < mixed.seconds


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("backend", ["numpy", pytest.param("qd", marks=needs_qd)])
@pytest.mark.parametrize("method", ["auto", "bcgsi+", "bcgsi+ls-mp"])
def test_other_backends(comm, backend, method, dtype):
    X = conditioned(45, 10, 1e3 if np.finfo(dtype).bits == 32 else 1e10, dtype=dtype)
    result = bgs.qr(mine(X, comm, (20, 0, 3)), 4, method=method, backend=backend)
    assert_factors(X, *result, comm)
    assert result.stats.backend == backend


@pytest.mark.parametrize("counts", [(2, 0, 2), (0, 4, 0)])
@pytest.mark.parametrize("method", METHODS)
def test_a_rank_with_no_rows(comm, method, counts):
    X = mine(np.c_[np.ones(4), [0, 0, 2, 2]], comm, counts)
    for block_size in (1, 2):
        Q, R = bgs.qr(X, block_size, method=method)
        np.testing.assert_allclose(R, [[2, 2], [0, 2]], rtol=1e-15)
        assert Q.shape == X.shape


@pytest.mark.parametrize("method", METHODS)
def test_fewer_local_rows_than_columns(comm, method):
    X = G(9, 6)
    Q, R = bgs.qr(mine(X, comm, (1, 7, 1)), 4, method=method)
    np.testing.assert_allclose(R, lapack_R(X), atol=1e-13)
    np.testing.assert_allclose(whole(Q, comm), X @ np.linalg.inv(lapack_R(X)), atol=1e-13)


def test_householder_copes_with_short_ranks_and_a_singular_block(comm):
    X = np.ones((5, 4))
    assert_factors(X, *bgs.qr(mine(X, comm, (1, 0, 2)), 4, method="bcgs"), comm)


@pytest.mark.parametrize("method", ["auto", "bcgs", "bcgsi+ls-mp"])
def test_more_columns_than_rows(comm, method):
    message = same_error(comm, bgs.InputError, lambda: bgs.qr(mine(G(3, 5), comm), method=method))
    assert "5 columns" in message
    assert "3 rows" in message


def with_entry(X, value):
    X = X.copy()
    X[-1, -1] = value
    return X


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda X: with_entry(X, np.nan), "NaN"),
        (lambda X: with_entry(X, -np.inf), "column 3"),
        (lambda X: X[:, :, None], "3-D"),
        (lambda X: X[:, 0], "1-D"),
        (lambda X: X.astype(np.float16), "float16"),
        (lambda X: X.astype(np.longdouble), np.dtype(np.longdouble).name),
        (lambda X: X.astype(object), "object"),
        (lambda X: X.astype(str), "str"),
        (lambda X: None, "None"),
        (lambda X: [[1, 2], [3]], "not an array"),
        (scipy.sparse.csr_array, "sparse"),
        (lambda X: np.ma.masked_greater(X, X.min()), "masked"),
    ],
)
def test_bad_matrix_on_one_rank_is_everyones_error(comm, spoil, words):
    original = np.asfortranarray(mine(G(20, 4), comm))
    X = original.copy(order="F")
    given = spoil(X) if comm.rank == comm.size - 1 else X
    message = same_error(comm, bgs.InputError, lambda: bgs.qr(given, 2, overwrite=True))
    assert words in message
    assert f"rank {comm.size - 1}" in message
    np.testing.assert_array_equal(X, original)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"X": G(5, 3)}, "number of columns"),
        ({"X": G(5, 4, dtype=np.float32)}, "float32"),
        ({"block_size": 3}, "block_size"),
        ({"method": "bcgs"}, "method"),
        ({"backend": "numpy"}, "backend"),
        ({"tol": 1e-3}, "tol"),
    ],
)
def test_ranks_that_disagree(comm, change, words):
    options = {"X": G(5, 4, comm.rank), "block_size": 2, **(change if comm.rank == 1 else {})}
    message = same_error(comm, bgs.InputError, lambda: bgs.qr(**options))
    assert words in message
    assert "rank 1" in message


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"method": "bcgsi"}, "bcgsi+ls-mp"),
        ({"method": "cholqr2"}, "a choice for intra"),
        ({"intra": 3}, "householder"),
        ({"mode": "complete"}, "reduced"),
        ({"backend": "cuda"}, "native"),
        ({"block_size": 0}, "at least 1"),
        ({"block_size": 2.0}, "integer"),
        ({"overwrite": np.ones(2)}, "unusable"),
        ({"check": np.ones(2)}, "unusable"),
        ({"tol": -1}, "tol"),
        ({"tol": np.nan}, "tol"),
    ],
)
def test_bad_option_on_one_rank(comm, option, words):
    assert words in same_error(comm, bgs.InputError, lambda: bgs.qr(G(5, 4), **(option if comm.rank == 0 else {})))


def test_missing_qd_says_how_to_install_it(comm, monkeypatch):
    from bgs_mpi.kernels import _kernels

    _kernels.cache_clear()
    if comm.rank == 0:
        monkeypatch.setenv("BGS_MPI_QD", "no-such-libqd.so")
    assert "libqd-dev" in same_error(comm, bgs.Error, lambda: bgs.qr(G(5, 2), backend="qd"))


def test_unknown_instruction_set(comm, monkeypatch):
    if comm.rank == 0:
        monkeypatch.setenv("BGS_MPI_ISA", "mmx")
    assert "portable" in same_error(comm, bgs.InputError, lambda: bgs.qr(G(5, 2)))


def test_ranks_may_use_different_instruction_sets(comm, monkeypatch):
    if comm.rank % 2:
        monkeypatch.setenv("BGS_MPI_ISA", "portable")
    X = conditioned(300, 12, 1e9)
    assert_factors(X, *bgs.qr(mine(X, comm), 3, method="bcgsi+ls-mp"), comm)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_unchecked_input_still_never_gives_nan(comm, method, bad):
    X = mine(with_entry(G(20, 6), bad), comm)
    same_error(comm, bgs.Error, lambda: bgs.qr(X, 2, method=method, check=False))


@pytest.mark.parametrize("method", ["bcgsi+ls", "bcgsi+ls-mp", "bcgs-pip", "bcgsi+p-1s"])
def test_breakdown_names_the_block_and_a_way_out(comm, method):
    X = G(20, 6)
    X[:, 5] = 0
    message = same_error(comm, np.linalg.LinAlgError, lambda: bgs.qr(mine(X, comm), 2, method=method))
    assert "block 2" in message
    assert "auto" in message


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("method", ["auto", "bcgsi+"])
def test_input_is_overwritten_only_on_request(comm, order, method):
    original = mine(G(40, 6), comm)
    X = np.array(original, order=order)
    expected = bgs.qr(X, 4, method=method)
    np.testing.assert_array_equal(X, original)
    Q, R = bgs.qr(X, 4, method=method, overwrite=True)
    assert np.shares_memory(Q, X) == (order == "F")
    np.testing.assert_array_equal(Q, expected.Q)
    np.testing.assert_array_equal(R, expected.R)


def test_rank_of_unchecked_huge_input(comm):
    assert bgs.qr(1e200 * mine(G(20, 4), comm), 2, method="bcgs", check=False).rank == 4


def test_read_only_input_survives_overwrite(comm):
    X = np.asfortranarray(mine(G(40, 6), comm))
    X.flags.writeable = False
    assert_factors(G(40, 6), *bgs.qr(X, overwrite=True), comm)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, ">f8"])
def test_integers_and_booleans_become_float64(comm, dtype):
    X = (G(30, 4) > 0).astype(dtype)
    Q, R = bgs.qr(mine(X, comm))
    assert Q.dtype == R.dtype == np.float64
    assert_factors(X, Q, R, comm)


def test_mode_r_and_no_columns(comm):
    X = mine(G(30, 5), comm)
    Q, R = bgs.qr(X, 2, mode="r")
    assert Q is None
    np.testing.assert_array_equal(R, bgs.qr(X, 2).R)
    Q, R = bgs.qr(X[:, :0])
    assert (Q.shape, R.shape) == ((len(X), 0), (0, 0))


@pytest.mark.parametrize("method", ["auto", "bcgsi+", "bcgsi+ls-mp"])
@pytest.mark.parametrize("overwrite", [False, True])
def test_memory_beyond_x_and_q_is_under_one_block(comm, method, overwrite):
    X = np.asfortranarray(G(20_000, 32, comm.rank))
    X[:, 20] = X[:, 3] + (0 if method == "auto" else 1e-3 * X[:, 20])
    tracemalloc.start()
    bgs.qr(X, 4, method=method, overwrite=overwrite)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - (0 if overwrite else X.nbytes) < X[:, :4].nbytes


def test_blas_runs_on_one_thread_and_the_setting_comes_back(comm):
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    seen = []
    with threadpool_limits(2):
        factorize(mine(G(20, 2), comm), progress=lambda *_: seen.append(threads()))
        assert seen == [{1}, {1}]
        assert threads() == {2}
        with pytest.raises(bgs.InputError):
            bgs.qr(G(1, 9))
        assert threads() == {2}
