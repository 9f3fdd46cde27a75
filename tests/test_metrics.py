"""The metrics against exact values and LAPACK."""

from fractions import Fraction

import numpy as np
import pytest
from checks import DTYPES, G, conditioned, loss, mine, same_error

import bgs_mpi as bgs

pytestmark = pytest.mark.mpi


def test_loss_measures_q_and_not_its_own_rounding(comm):
    Q = np.linalg.qr(G(101, 4))[0]
    rational = np.vectorize(Fraction, otypes=[object])(Q)
    expected = np.linalg.norm((rational.T @ rational - np.eye(4, dtype=int)).astype(float), 2)
    assert bgs.loss_of_orthogonality(mine(Q, comm)) == pytest.approx(expected, rel=1e-12, abs=0)
    assert bgs.loss_of_orthogonality(mine(np.array([[1.0], [2.0**-40]]), comm)) == 2.0**-80


@pytest.mark.parametrize("dtype", DTYPES)
def test_metrics_match_lapack(comm, dtype):
    X, Q, R = G(30, 5, dtype=dtype), G(30, 4, 1, dtype), G(4, 5, 2, dtype)
    assert bgs.loss_of_orthogonality(mine(Q, comm)) == pytest.approx(loss(Q), rel=1e-12)
    expected = np.linalg.norm(X - Q @ R, 2) / np.linalg.norm(X, 2)
    assert bgs.relative_residual(mine(X, comm), mine(Q, comm), R) == pytest.approx(expected, rel=1e-5)
    assert bgs.condition_number(mine(conditioned(30, 5, 1e3, dtype=dtype), comm)) == pytest.approx(1e3, rel=1e-3)


@pytest.mark.parametrize("scale", [0, 1e-300, 1e300])
def test_residual_at_any_scale(comm, scale):
    Q = mine(np.eye(5, 2), comm)
    assert bgs.relative_residual(scale * Q, Q, scale * np.diag([1, 0.75])) == pytest.approx(0.25 if scale else 0)


def test_residual_of_factors_with_opposite_scales(comm):
    Q = mine(np.eye(5, 2), comm)
    assert bgs.relative_residual(Q, Q / 1e200, 2e200 * np.eye(2)) == pytest.approx(1)


def test_bad_input_on_one_rank(comm):
    Q = np.eye(3, 2) * (np.nan if comm.rank == 0 else 1)
    assert "rank 0" in same_error(comm, bgs.InputError, lambda: bgs.loss_of_orthogonality(Q))
    R = np.eye(3 if comm.rank == 0 else 2)
    assert "rank 0" in same_error(comm, bgs.InputError, lambda: bgs.relative_residual(np.eye(3, 2), np.eye(3, 2), R))


def test_an_r_that_differs_between_ranks_is_refused(comm):
    Q, R = mine(np.eye(5, 2), comm), np.array([[1, 2], [0, 3.0]])
    in_other_forms = [R, np.asfortranarray(R), R.astype(int), np.where(R, R, -0.0)]
    assert bgs.relative_residual(Q @ R, Q, in_other_forms[comm.rank % 4]) == 0
    if comm.size > 1:
        R[0, 1] = np.nextafter(2, 2 + comm.rank)
        assert "entries of R" in same_error(comm, bgs.InputError, lambda: bgs.relative_residual(Q @ R, Q, R))
