"""Each test has a matrix on which one line of a scheme, or of the handling of R, decides the result."""

import numpy as np
import pytest
import scipy.linalg
from checks import G, assert_factors, conditioned, loss, mine, whole
from test_auto import kahan

import bgs_mpi as bgs
from bgs_mpi.panel import scaling

pytestmark = [pytest.mark.mpi, pytest.mark.ranks(1)]


@pytest.mark.parametrize("left", [-1, 0])
def test_auto_gives_no_last_pass_to_a_block_that_is_far_from_orthonormal(comm, left):
    """Such a pass magnifies the errors of Q, and here hundreds of them would follow each other."""
    X = np.vander(np.linspace(left, 1, 350), 300)
    assert_factors(X, *bgs.qr(mine(X, comm), 1), comm)


@pytest.mark.parametrize("block_size", [1, 4])
def test_bmgs_loses_u_times_kappa(comm, block_size):
    """With the earlier blocks in another order, it would lose uκ²."""
    Q, _ = bgs.qr(mine(conditioned(100, 40, 1e7), comm), block_size, method="bmgs")
    assert loss(whole(Q, comm)) <= 1e-8


@pytest.mark.parametrize("dtype", [float, complex])
def test_bcgsi_p_2s_loses_u_while_u_kappa_is_below_one(comm, dtype):
    """For that, the first pass must use the products with the finished block, and not those with the pending one."""
    X = conditioned(100, 40, 1e12, dtype=dtype)
    assert_factors(X, *bgs.qr(mine(X, comm), 4, method="bcgsi+p-2s"), comm)


@pytest.mark.parametrize(("method", "width"), [("bcgsi+ls", 1), ("bcgsi+ls-mp", 4)])
def test_a_block_that_follows_a_flush_still_gets_two_passes(comm, method, width):
    X = conditioned(100, 40, 1e7)
    basis = bgs.Basis(len(mine(X, comm)), method=method)
    for block in np.hsplit(mine(X, comm), 40 // width):
        basis.append(block)
    assert_factors(X, basis.Q, basis.R, comm)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_dropping_columns_adds_next_to_nothing_to_the_loss(comm, dtype):
    """X is triangular, so Q starts as the identity. The reflections that drop columns would lose some 5 eps."""
    X = G(200, 120, dtype=np.result_type(dtype, float))
    X[:, 1:60:2] = 3 * X[:, :60:2]
    X = mine(np.linalg.qr(X, mode="r").astype(dtype), comm)
    basis = bgs.Basis(len(X), dtype=dtype, method="bcgsi+", dependent="drop")
    basis.append(X)
    assert basis.dependent == list(range(1, 60, 2))
    assert loss(whole(basis.Q, comm)) <= 3 * np.finfo(dtype).eps


def test_unchecked_columns_that_are_too_long_to_square_have_their_rank(comm):
    X = 1e200 * G(30, 6)
    X[:, 4] = X[:, 1]
    assert bgs.qr(mine(X, comm), 2, method="bcgsi+", check=False).dependent == [4]


def test_pivoting_exchanges_a_column_that_is_short_but_independent(comm):
    """It is orthogonal to the others, and shorter than any of their remainders, but far longer than σₙ."""
    X = scipy.linalg.block_diag(kahan(100) * (1 - 1e-10) ** np.arange(100), 1e-6)
    result = bgs.qr(mine(X, comm), pivoting=True)
    assert result.rank == 100
    assert abs(result.R[100, 100]) <= 1e-13


def test_pivoting_measures_tol_against_the_largest_singular_value(comm):
    """Here that is eight times the length of any column."""
    X = np.zeros((70, 65))
    X[0, :64], X[1, 64] = 1, 4e-6
    assert [bgs.qr(mine(X, comm), pivoting=True, tol=tol).rank for tol in (1e-6, 1e-7)] == [1, 2]


def test_columns_that_are_tiny_on_different_ranks_need_no_scaling():
    """Scaling would take a further synchronization, as for two bumps that each decay away from their own rank."""
    first, second = scaling.votes(np.array([1, 1e-200])), scaling.votes(np.array([1e-200, 1]))
    assert not scaling.is_needed(first + second)
    assert scaling.is_needed(first + first)
