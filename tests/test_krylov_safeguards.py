"""Each test has a system on which one safeguard of Arnoldi's process or of GMRES decides the accuracy or the cost.

A bound on synchronizations lies about halfway between the counts with the safeguard and without it.
"""

import numpy as np
import pytest
import scipy.sparse as sp
from checks import G, mine, whole

import bgs_mpi as bgs

pytestmark = [pytest.mark.mpi, pytest.mark.ranks(1)]


def solve(comm, A, seed=0, **options):
    return bgs.gmres(mine(sp.csr_array(A), comm), mine(G(A.shape[0], 1, seed)[:, 0], comm), **options)


@pytest.mark.parametrize("digits", [6, 10])
def test_delayed_normalization_does_not_compound_the_condition_of_the_blocks(comm, digits):
    A = np.logspace(0, digits, 100)[:, None] * G(100, 100)
    V, H = bgs.arnoldi(mine(A, comm), mine(G(100, 4), comm), 20, method="bcgsi+ls-mp")
    V = whole(V, comm)
    assert np.linalg.norm(A @ V[:, :80] - V @ H) <= 2e-14 * np.linalg.norm(A, 2)


def test_shifts_in_leja_order_keep_long_steps_whole(comm):
    result = solve(comm, sp.diags(np.linspace(1, 1000, 400)), step=20, restart=100)
    assert result.converged
    assert result.stats.syncs <= 20


def test_conjugate_pairs_of_shifts_keep_the_long_steps_of_a_real_matrix_whole(comm):
    rotations = sp.kron(sp.diags(np.linspace(0.1, 10, 200)), [[0, 1.0], [-1, 0]], format="csr")
    result = solve(comm, rotations + sp.identity(400), step=30, restart=120)
    assert result.converged
    assert result.stats.syncs <= 19


def test_steps_grow_again_after_a_cut(comm):
    A = sp.diags(np.logspace(0, 4, 400))
    results = [solve(comm, A, seed, step=20, restart=100, maxiter=600, rtol=1e-10) for seed in range(3)]
    assert sum(result.stats.syncs for result in results) <= 450


def test_a_step_is_cut_where_one_pass_no_longer_makes_it_nearly_orthonormal(comm):
    """The two outlying eigenvalues soon make a step's vectors nearly parallel."""
    A = sp.diags(np.r_[np.linspace(1, 1000, 398), 1e4, 3e4])
    results = [solve(comm, A, seed, step=16, restart=20, maxiter=400, rtol=1e-10) for seed in range(3)]
    assert sum(result.stats.syncs for result in results) <= 800


def test_a_cycle_within_the_null_space_remembers_the_norm_of_A(comm):
    """A is a projection, so after one cycle all products are rounding errors. Dividing by them would blow x up."""
    for seed in range(20):
        U = np.linalg.qr(G(30, 20, seed))[0]
        result = solve(comm, U @ U.T, restart=1, maxiter=50)
        assert not result.converged
        assert np.linalg.norm(whole(result.x, comm)) <= 10 * np.linalg.norm(G(30, 1))
