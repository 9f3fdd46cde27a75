"""Least squares against NIST's certified values and LAPACK."""

import re

import numpy as np
import pytest
import scipy.io
from checks import DTYPES, G, conditioned, mine, same_error

import bgs_mpi as bgs

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(("name", "limit"), [("Longley", 14.6), ("Filip", 7.9), ("Wampler4", 15.0)])
def test_nist_to_within_half_a_digit_of_the_limit(comm, data, name, limit):
    path = data / f"{name}.dat"
    certified = np.array(re.findall(r"^\s*B\d+\s+(\S+)", path.read_text(), re.MULTILINE), dtype=float)
    table = np.loadtxt(path, skiprows=60)
    y, x = table[:, 0], table[:, 1:]
    A = np.c_[np.ones(len(y)), x] if name == "Longley" else np.vander(x[:, 0], len(certified), increasing=True)
    result = bgs.lstsq(mine(A, comm), mine(y, comm))
    assert np.abs(result.x / certified - 1).max() <= 10 ** (0.5 - limit)
    assert result.rank == len(certified)
    assert result.stats.syncs == 2


@pytest.mark.parametrize("name", ["illc1033", "well1850"])
def test_public_problems(comm, data, name):
    A, b = scipy.io.mmread(data / f"{name}.mtx.gz").toarray(), scipy.io.mmread(data / f"{name}_rhs1.mtx.gz")
    result = bgs.lstsq(mine(A, comm), mine(b, comm))
    residual = b - A @ result.x
    assert np.linalg.norm(A.T @ residual) <= 1e-15 * np.linalg.norm(A) ** 2 * np.linalg.norm(result.x)
    np.testing.assert_allclose(result.residual_norms, np.linalg.norm(residual), rtol=1e-10)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("m", "n", "rank"), [(40, 6, 6), (40, 9, 4), (5, 5, 5), (6, 6, 3), (3, 8, 3), (9, 4, 0)])
def test_least_norm_solution_matches_lapack(comm, dtype, m, n, rank):
    wide, eps = np.result_type(dtype, np.float64), np.finfo(dtype).eps
    A, B = G(m, rank, 1, wide) @ G(rank, n, 2, wide), G(m, 3, 3, wide)
    expected = np.linalg.lstsq(A, B, rcond=1e-12)[0]
    result = bgs.lstsq(mine(A.astype(dtype), comm, (1, 0, 2)), mine(B.astype(dtype), comm, (1, 0, 2)))
    assert (result.rank, result.x.dtype) == (rank, dtype)
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=1e3 * eps * np.abs(expected).max())
    np.testing.assert_allclose(result.residual_norms, np.linalg.norm(B - A @ expected, axis=0), atol=1e3 * eps)
    assert len(set(comm.allgather(result.x.tobytes()))) == 1


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_least_norm_is_that_of_the_callers_variables(comm, scale):
    a = G(10, 1)
    result = bgs.lstsq(mine(scale * np.c_[a, 1024 * a, 0 * a], comm), mine(a[:, 0], comm))
    np.testing.assert_allclose(scale * result.x, np.array([1, 1024, 0]) / (1 + 1024**2), rtol=1e-14)


@pytest.mark.parametrize(("dtype", "c"), [(float, 1e8), (float, 1e16), (complex, 1e200), (np.float32, 1e8)])
def test_a_repeated_column_that_dwarfs_the_others(comm, dtype, c):
    a, b = G(10, 2, dtype=dtype), G(10, 1, 1, dtype)[:, 0]
    first, second = np.linalg.lstsq(a, b)[0]
    result = bgs.lstsq(mine((a * [1, c]).astype(dtype)[:, [0, 1, 1]], comm), mine(b, comm))
    x, bound = result.x, 1e3 * np.finfo(dtype).eps
    np.testing.assert_allclose([x[0], c * (x[1] + x[2])], [first, second], rtol=bound)
    np.testing.assert_allclose(x, [first, second / 2 / c, second / 2 / c], rtol=0, atol=bound * abs(first))


def test_a_least_norm_that_rounding_would_spoil_gives_way_to_a_minimizer(comm):
    a, b = conditioned(30, 4, 1e6), G(30, 1)[:, 0]
    A = np.c_[a, 1e20 * a[:, 3], 1e20 * a[:, 3] / 3]
    result = bgs.lstsq(mine(A, comm), mine(b, comm))
    least = np.linalg.norm(b - a @ np.linalg.lstsq(a, b)[0])
    assert result.rank == 4
    np.testing.assert_allclose([np.linalg.norm(b - A @ result.x), *result.residual_norms], least, rtol=1e-7)


def test_rank_is_right_when_the_first_columns_are_ill_conditioned(comm):
    A = G(40, 6) @ np.c_[conditioned(6, 6, 1e6), G(6, 3)]
    result = bgs.lstsq(mine(A, comm), mine(G(40, 1), comm))
    assert result.rank == 6
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, G(40, 1), rcond=1e-12)[0], rtol=1e-10)


def test_columns_of_very_different_scale(comm):
    scales = np.logspace(-250, 250, 5)
    result = bgs.lstsq(mine(G(30, 5) * scales, comm), mine(G(30, 1, 1)[:, 0], comm))
    np.testing.assert_allclose(result.x * scales, np.linalg.lstsq(G(30, 5), G(30, 1, 1)[:, 0])[0], rtol=1e-13)


def test_beyond_the_normal_equations_the_residual_is_still_least(comm):
    A = conditioned(60, 10, 1e14)
    result = bgs.lstsq(mine(A, comm), mine(A @ np.ones(10), comm), tol=0)
    assert result.rank == 10
    assert "normal equations" in result.stats.recoveries[0].reason
    assert np.linalg.norm(A @ (result.x - 1)) <= 1e-14


def test_a_real_matrix_with_a_complex_right_hand_side(comm):
    A, b = G(20, 4, dtype=np.float32), G(20, 1, dtype=complex)
    np.testing.assert_allclose(bgs.lstsq(mine(A, comm), mine(b, comm)).x, np.linalg.lstsq(A, b)[0], rtol=1e-13)


@pytest.mark.parametrize(("b", "words"), [(np.ones(4), "4"), (np.full(5, np.nan), "b is not finite"), ("b", "dtype")])
def test_bad_right_hand_side_on_one_rank(comm, b, words):
    message = same_error(comm, bgs.InputError, lambda: bgs.lstsq(G(5, 2), b if comm.rank == 0 else np.ones(5)))
    assert words in message
    assert "rank 0" in message
