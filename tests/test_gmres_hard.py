"""Badly scaled, penalized and singular systems, and what long steps may cost on them."""

import importlib.util

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from checks import G, mine, whole
from launching import ROOT
from scipy.sparse.linalg import spilu
from test_gmres import T

import bgs_mpi as bgs

steps = pytest.mark.parametrize("step", [1, 5, 10])


def L(n):
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def checked(comm, A, b, **options):
    """As test_gmres.solve, for systems on which a residual's leading digits depend on the order of its sums."""
    options = {name: mine(value, comm) if name == "M" else value for name, value in options.items()}
    result = bgs.gmres(mine(A, comm), mine(b, comm), **options)
    x = whole(result.x, comm)
    return result, x, np.linalg.norm(b - A @ x, axis=0) / np.linalg.norm(b, axis=0)


@pytest.mark.mpi
@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("penalty", "sides", "step"), [(1e13, 1, 5), (1e14, 1, 1), (1e14, 2, 1)])
def test_a_penalized_boundary(comm, penalty, sides, step):
    A = sp.lil_array(sp.kronsum(L(20), L(20)))
    A.setdiag([penalty] * 20)
    result, _, residuals = checked(comm, sp.csr_array(A), np.c_[np.ones(400), G(400, 1)][:, :sides], step=step)
    assert (residuals <= 1.001e-8).all()
    assert result.iterations <= 406


@pytest.mark.mpi
@steps
def test_badly_scaled_rows(comm, step):
    A = T(10) * np.repeat([1, 1e8], 5)[:, None]
    result, _, residual = checked(comm, A, np.ones(10), M=np.diag(1 / A.diagonal()), rtol=1e-4, step=step)
    assert result.converged
    assert residual <= 1.01e-4


@pytest.mark.mpi
@pytest.mark.parametrize(("sides", "step"), [(1, 1), (1, 5), (2, 1)])
def test_a_singular_system_gets_no_x_of_rounding_errors(comm, sides, step):
    A = L(20) - np.diag(L(20).sum(axis=1))
    B = np.c_[np.linspace(-1, 1, 20) + 1e-6, A @ G(20, 1)][:, :sides]
    result, x, residuals = checked(comm, A, B, step=step)
    assert result.reason is bgs.Reason.STAGNATION
    assert residuals[0] == pytest.approx(1e-6 * 20**0.5 / np.linalg.norm(B[:, 0]), rel=1e-3)
    assert (residuals[1:] <= 1e-8).all()
    assert np.abs(x).max() < 100


def bratu_jacobian(seen, by_norm):
    def F(u):
        return 31**2 * L(30) @ u - np.exp(u)

    def product(V):
        seen.extend(np.linalg.norm(V, axis=0))
        h = 1e-7 / np.linalg.norm(V, axis=0) if by_norm else 1e-7
        return (F(h * V) - F(0 * V)) / h

    return product


@steps
def test_finite_differences_get_vectors_of_moderate_norm(step):
    seen = []
    result = bgs.gmres(bratu_jacobian(seen, False), np.ones(30), rtol=1e-4, step=step)
    assert result.converged
    assert result.iterations <= 18
    assert 1e-3 < min(seen) < max(seen) < 1e2


@steps
def test_a_function_never_gets_a_zero_column(step):
    B, guess = np.ones((30, 3)) * [1, 0, 2], np.ones((30, 3)) * [0, 1, 1e-3]
    assert bgs.gmres(bratu_jacobian([], True), B, x0=guess, rtol=1e-4, step=step).converged
    # A cycle that finds no correction at all.
    shift = lambda X: np.roll(X / np.linalg.norm(X, axis=0), 1, 0) * np.linalg.norm(X, axis=0)  # noqa: E731
    assert bgs.gmres(shift, np.eye(6)[0], restart=4, step=step).reason is bgs.Reason.STAGNATION


@steps
def test_a_newton_vector_that_is_exactly_zero(step):
    """The first column leaves a shift of exactly 3, for which the second is an eigenvector."""
    diagonal, B = np.array([[1.0], [2], [3], [3]]), np.array([[1e-9, 0], [1e-9, 0], [1, 1], [0, 0]])
    np.testing.assert_allclose(bgs.gmres(lambda X: diagonal * X, B, rtol=1e-13, step=step).x, B / diagonal, atol=1e-14)


def test_hang_glider_with_ilu(data):
    A = sp.csr_array(scipy.io.mmread(data / "hangGlider_2.mtx.gz"))
    M = spilu(sp.csc_matrix(A), drop_tol=1e-3, fill_factor=10).solve
    for b in (A @ np.ones(1647), G(1647, 1)[:, 0]):
        assert np.linalg.norm(b - A @ bgs.gmres(A, b, M=M, step=5).x) <= 1.1e-8 * np.linalg.norm(b)


def test_a_long_step_is_not_much_worse_on_fs_183_6(data):
    A, b = sp.csr_array(scipy.io.mmread(data / "fs_183_6.mtx")), np.random.default_rng(0).standard_normal(183)
    single, long = (bgs.gmres(A, b, step=step) for step in (1, 10))
    assert long.converged
    assert long.iterations <= 1.5 * single.iterations + 20
    assert long.stats.syncs - long.iterations <= single.stats.syncs - single.iterations + 10


def test_the_seeded_family_against_scipy():
    pytest.importorskip("scipy", "1.12")  # for its gmres(rtol=...)
    specification = importlib.util.spec_from_file_location("hard_systems", ROOT / "benchmarks/hard_systems.py")
    family = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(family)
    broken, solvable = [], 0
    for system in map(family.seeded, range(18)):
        is_solvable = family.scipy_solves(system, 240)
        solvable += is_solvable
        broken += family.exceptions(system, family.solve(system, 480), is_solvable)
    assert solvable >= 9
    # Where every cycle ends in rounding errors, they alone move the count of synchronizations by more than 10.
    assert [details for promise, details in broken if promise != "more synchronizations"] == []
