"""qr(pivoting=True): LAPACK's permutation on ordinary matrices, and the SVD's rank on all."""

import numpy as np
import pytest
import scipy.linalg
from checks import DTYPES, G, assert_factors, conditioned, mine, same_error
from test_auto import HARD, kahan

import bgs_mpi as bgs

pytestmark = pytest.mark.mpi


def pivoted(X, comm, *args, **options):
    result = bgs.qr(mine(X, comm), *args, pivoting=True, **options)
    assert sorted(result.permutation) == list(range(X.shape[1]))
    assert result.dependent == sorted(result.permutation[result.rank :])
    assert_factors(X[:, result.permutation], *result, comm)
    return result


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_permutation_is_lapack_s(comm, dtype):
    X = conditioned(90, 14, 1e3, dtype=dtype)
    result = pivoted(X, comm)
    assert result.permutation.tolist() == scipy.linalg.qr(X, pivoting=True)[2].tolist()
    assert (result.rank, result.R.dtype) == (14, dtype)
    assert result.stats.syncs == bgs.qr(mine(X, comm)).stats.syncs
    assert np.array_equal(bgs.qr(mine(X, comm), mode="r", pivoting=True).R, result.R)


GAPS = {
    "low rank": (G(80, 7) @ G(7, 30), 7),
    "ill-conditioned start": (
        conditioned(80, 12, 1e10) @ np.c_[np.eye(12), 1e3 * np.linalg.pinv(G(9, 12))],
        12,
    ),
    "one tiny column": (G(20, 4) * [1, 1e-20, 1, 1], 3),
    "zero": (np.zeros((9, 3)), 0),
    "huge": (1e300 * G(40, 3) @ G(3, 6), 3),
    # The slight grading keeps ordinary pivoting from moving any column.
    "kahan": (kahan(100) * (1 - 1e-10) ** np.arange(100), 99),
    "two kahans": (scipy.linalg.block_diag(*[kahan(60, 1) * (1 - 1e-10) ** np.arange(60)] * 2), 118),
}


@pytest.mark.parametrize("name", GAPS)
def test_a_clear_gap_gives_the_rank_and_shows_in_R(comm, name):
    X, rank = GAPS[name]
    s = scipy.linalg.svdvals(X)
    result = pivoted(X, comm)
    assert result.rank == rank == np.linalg.matrix_rank(X)
    assert np.abs(result.R[rank:]).max() <= 1e-13 * s[0]
    assert not rank or scipy.linalg.svdvals(result.R[:rank, :rank])[-1] > s[rank - 1] / len(s)


@pytest.mark.parametrize("name", ["square hilbert", "graded columns", "laeuchli beyond underflow", "shift"])
def test_hard_matrices(comm, name):
    pivoted(HARD[name](), comm)


def test_tol_blocks_and_named_methods(comm):
    X = conditioned(60, 9, 1e8)
    assert pivoted(X, comm, 4, method="bcgsi+", tol=3e-5).rank == 5
    assert bgs.qr(np.zeros((3, 0)), pivoting=True).permutation.shape == (0,)
    assert bgs.qr(mine(X, comm)).permutation is None
    if comm.size > 1:
        assert "pivoting" in same_error(comm, bgs.InputError, lambda: bgs.qr(mine(X, comm), pivoting=comm.rank == 0))
