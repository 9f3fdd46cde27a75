"""Least squares against NIST's certified values and LAPACK."""

import re
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
import scipy.io
from checks import DTYPES, G, conditioned, mine, same_error

import bgs_mpi as bgs
from bgs_mpi import least_squares
from bgs_mpi.kernels import NativeKernels
from bgs_mpi.methods.normal_equations import NormalEquations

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


@pytest.mark.ranks(1, 3)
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


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("m", "n", "rank", "sides", "syncs"),
    [(30, 3, 3, 3000, 2), (30, 5, 3, 3000, 2), (8, 3000, 8, 2, 3), (8, 3000, 5, 2, 3), (8, 12, 8, 3000, 3)],
)
def test_many_columns_need_no_square_of_their_number(comm, dtype, m, n, rank, sides, syncs):
    wide = np.result_type(dtype, np.float64)
    A, B = G(m, rank, 1, wide) @ G(rank, n, 2, wide), G(m, sides, 3, wide)
    expected, bound = np.linalg.lstsq(A, B, rcond=1e-12)[0], 500 * np.finfo(dtype).eps
    local = mine(A.astype(dtype), comm), mine(B.astype(dtype), comm)
    tracemalloc.start()
    result = bgs.lstsq(*local)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * (A.nbytes + B.nbytes)
    assert (result.rank, result.stats.syncs) == (rank, syncs)
    assert (np.linalg.norm(result.x - expected, axis=0) <= bound * np.linalg.norm(expected, axis=0)).all()
    np.testing.assert_allclose(result.residual_norms, np.linalg.norm(B - A @ expected, axis=0), atol=10 * bound)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_tiny_residual_keeps_its_digits(comm, dtype):
    """b is a multiple of the one column but for 1e-11 of it, so ‖b‖² − ‖c‖² cancels 22 digits."""
    a = G(700, 1)[:, 0]
    b = a / 3 + 1e-11 * G(700, 1, 1)[:, 0]
    x, y = np.array([Fraction(entry) for entry in a]), np.array([Fraction(entry) for entry in b])
    expected = float(y @ y - (x @ y) ** 2 / (x @ x)) ** 0.5
    result = bgs.lstsq(mine(a[:, None], comm), mine(b * (1j if dtype is complex else 1), comm))
    np.testing.assert_allclose(result.residual_norms, expected, rtol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_intercept_beside_all_levels_of_a_factor(comm, dtype):
    """Equal terms all round the same way, which would hide the dependence from plain sums."""
    levels = np.arange(90_000) % 3
    A = (np.c_[np.ones(len(levels)), np.eye(3)[levels]] / 10).astype(dtype)
    result = bgs.lstsq(mine(A, comm), mine(A[:, 0] * (4 * levels).astype(dtype), comm))
    assert result.rank == 3
    np.testing.assert_allclose(result.x, [3, -3, 1, 5], rtol=20 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("m", "n", "sides"), [(5, 0, 2), (5, 3, 0), (5, 0, 0), (2, 4, 0), (0, 3, 2), (0, 0, 1)])
def test_empty_problems(comm, m, n, sides):
    A, B = np.ones((m, n)), G(m, sides)
    result = bgs.lstsq(mine(A, comm), mine(B, comm))
    assert result.rank == min(m, n, 1)
    np.testing.assert_array_equal(result.x, np.zeros((n, sides)), strict=True)
    np.testing.assert_allclose(result.residual_norms, np.linalg.norm(B, axis=0))


def without_memory(*_):
    raise MemoryError


@pytest.mark.parametrize(
    ("owner", "name", "m", "large"),
    [
        (NativeKernels, "squared_norms_extended", 9, False),
        (NormalEquations, "__init__", 9, False),
        (NormalEquations, "__init__", 9, True),
        (NormalEquations, "solve", 9, True),
        (least_squares, "least_norm_solution", 2, True),
    ],
)
def test_one_rank_runs_out_of_memory(comm, monkeypatch, owner, name, m, large):
    if large:
        monkeypatch.setattr(least_squares, "LARGE", 0)
    A, b = mine(G(m, 3), comm), mine(G(m, 1), comm)
    np.testing.assert_allclose(bgs.lstsq(A, b).x, np.linalg.lstsq(G(m, 3), G(m, 1), rcond=None)[0], rtol=1e-12)
    if comm.rank == 0:
        monkeypatch.setattr(owner, name, without_memory)
    assert "out of memory" in same_error(comm, bgs.InputError, lambda: bgs.lstsq(A, b))


def exact_rank(A):
    """By elimination in rationals. A complex matrix has half the rank of its real form."""
    if A.dtype.kind == "c":
        return exact_rank(np.block([[A.real, -A.imag], [A.imag, A.real]])) // 2
    rows, rank = [[Fraction(float(entry)) for entry in row] for row in A], 0
    for j in range(A.shape[1]):
        if pivot := next((row for row in rows if row[j]), None):
            rows = [
                [a - row[j] / pivot[j] * p for a, p in zip(row, pivot, strict=True)] for row in rows if row is not pivot
            ]
            rank += 1
    return rank


@pytest.mark.parametrize("columns", [25, 40])
def test_a_tolerance_of_zero_keeps_nearly_dependent_columns(comm, columns):
    t = np.linspace(0, 1, 200)
    A, b = np.vander(t, columns), np.abs(t - 0.5)
    result, truncated = (bgs.lstsq(mine(A, comm), mine(b, comm), tol=tol) for tol in (0, None))
    assert result.rank == columns > truncated.rank
    assert np.linalg.norm(A @ result.x - b) < truncated.residual_norms[0]
    assert result.residual_norms[0] == pytest.approx(np.linalg.norm(A @ result.x - b), rel=0.05)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("nudged", [False, True])
def test_a_tolerance_of_zero_drops_just_the_exactly_dependent_columns(comm, dtype, nudged):
    A = np.round(8 * G(12, 7, dtype=dtype))
    A[:, 2], A[:, 4] = 0, A[:, 0] * 2.0**-40
    A[:, 5] = A[:, 6] = (3j if A.dtype.kind == "c" else 3) * A[:, 1] - A[:, 3]
    A[-1], A[-1, 6] = 0, 1e-20 * nudged
    b = A @ np.ones(7, dtype)
    result = bgs.lstsq(mine(A, comm), mine(b, comm), tol=0)
    assert result.rank == exact_rank(A) == 3 + nudged
    assert np.linalg.norm(A @ result.x - b) <= 100 * np.finfo(dtype).eps * np.linalg.norm(b)
    if not nudged:
        np.testing.assert_allclose(
            result.x, np.linalg.pinv(A.astype(complex), 1e-10) @ b, atol=1e3 * np.finfo(dtype).eps
        )
