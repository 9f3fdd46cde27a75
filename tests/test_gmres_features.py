"""GMRES with a changing preconditioner, a null space and an early stop; and what its steps cost."""

import gc
import sys
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from checks import G, mine, same_error, whole
from test_gmres import T, convection_diffusion, solve, steps

import bgs_mpi as bgs
from bgs_mpi.krylov import cycle

pytestmark = pytest.mark.mpi


def inner_gmres(comm, A):
    rows = bgs.Operator(mine(A, comm))
    return lambda X: bgs.gmres(rows, X, maxiter=3).x


def test_flexible_residuals_are_the_least_over_what_m_returned(comm):
    A, b, returned = T(40) + G(40, 40) / 4, G(40, 1), []

    def M(X):
        returned.append(X * mine(1 + np.abs(G(40, 1, len(returned))), comm))
        return returned[-1]

    result, _, _ = solve(comm, A, b, M=M, flexible=True, maxiter=10)
    Z = whole(np.hstack(returned), comm)
    assert Z.shape[1] == 10
    expected = [np.linalg.lstsq(A @ Z[:, :k], b, rcond=None)[1][0] ** 0.5 / np.linalg.norm(b) for k in range(1, 11)]
    np.testing.assert_allclose(result.history[1:, 0], expected, rtol=1e-9)


@pytest.mark.parametrize(("sides", "dtype"), [(1, float), (3, complex)])
def test_an_inner_solve_as_preconditioner(comm, sides, dtype):
    A = convection_diffusion(10, 0.3)
    result, _, residuals = solve(comm, A, G(100, sides, dtype=dtype), M=inner_gmres(comm, A), flexible=True, restart=8)
    assert (residuals <= 1e-8).all()
    assert result.iterations <= 20
    assert result.stats.syncs <= result.iterations + 2 * result.cycles + 7
    assert not result.diagnosis


def test_without_the_flag_the_cause_is_named(comm):
    A = convection_diffusion(10, 0.3)
    result, _, _ = solve(comm, A, G(100, 1), M=inner_gmres(comm, A), maxiter=10)
    assert not result.converged
    assert "flexible=True" in result.diagnosis
    assert not solve(comm, A, G(100, 1), M=lambda X: X / 3, rtol=0, restart=90, maxiter=95)[0].diagnosis


def neumann(drift):
    A = convection_diffusion(8, drift)
    return sp.csr_array(A - sp.diags(A @ np.ones(64)))


@steps
@pytest.mark.parametrize("drift", [0, 0.3])
def test_x_is_left_free_of_the_null_space(comm, drift, step):
    A, N = (
        sp.csr_array(sp.block_diag([neumann(drift), neumann(0)])),
        np.kron([[1, 2, 3], [0, 1j, 2j]], np.ones((64, 1))),
    )
    B, M = A @ G(128, 2), sp.csr_array(sp.diags(1 / A.diagonal()))
    result, x, _ = solve(comm, A, B, M=M, x0=1 + G(128, 2, 1), nullspace=mine(N, comm), rtol=1e-11, step=step)
    assert result.converged
    np.testing.assert_allclose(x, np.linalg.pinv(A.toarray(), 1e-10) @ B, atol=1e-8)


@steps
@pytest.mark.parametrize("offset", [1e-3, 0.9e-8])
def test_a_part_of_b_along_the_null_space_is_reported_but_does_no_harm(comm, offset, step):
    A, M, b = neumann(0), np.diag(1 + np.abs(G(64, 1)[:, 0])), neumann(0) @ G(64, 1)[:, 0]
    b += offset * np.linalg.norm(b) / 8
    result, x, residual = solve(comm, A, b, M=M, nullspace=mine(np.ones(64), comm), step=step)
    np.testing.assert_allclose(x, np.linalg.pinv(A.toarray(), 1e-10) @ b, atol=1e-6)
    assert result.converged == (offset < 1e-8) == (residual <= 1e-8) != ("no x can meet" in result.diagnosis)
    assert result.iterations < 70


def test_a_wrong_null_space_is_named(comm):
    result, _, _ = solve(comm, T(12), G(12, 1), nullspace=mine(np.ones(12), comm))
    assert not result.converged
    assert "does not map" in result.diagnosis


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"nullspace": np.ones((1, 4))}, "its vectors are columns"),
        ({"nullspace": np.full(4, np.nan)}, "nullspace is not finite"),
        ({"flexible": "yes"}, "True or False"),
        ({"flexible": True, "step": 2}, "needs step 1"),
        ({"atol": np.nan}, "atol"),
    ],
)
def test_bad_options_on_one_rank(comm, option, words):
    options = option if comm.rank == 0 else {}
    assert words in same_error(comm, bgs.InputError, lambda: bgs.gmres(lambda X: X, np.ones(4), **options))


@pytest.mark.parametrize(("step", "method"), [(1, "auto"), (4, "auto"), (1, "bcgsi+ls"), (1, "bmgs")])
@pytest.mark.parametrize("last", [1, 7, 10])
def test_a_callback_on_one_rank_stops_all(comm, last, step, method):
    def stop(iteration, residuals):
        assert iteration <= last
        if iteration == last:
            raise StopIteration

    A, b, options = T(30), G(30, 1), {"restart": 10, "step": step, "method": method}
    result, x, _ = solve(comm, A, b, callback=stop if comm.rank == comm.size - 1 else None, **options)
    assert result.reason is bgs.Reason.STOPPED
    assert last <= result.iterations < last + step
    np.testing.assert_allclose(x, solve(comm, A, b, maxiter=result.iterations, **options)[1], atol=1e-12)


def test_a_stop_leaves_waiting_columns_at_their_guess(comm):
    guess = G(30, 3, 1)
    result, x, _ = solve(comm, T(30), G(30, 3), x0=guess, step=3, callback=lambda *_: next(iter(())))
    assert (result.reason, result.iterations) == (bgs.Reason.STOPPED, 1)
    np.testing.assert_array_equal(x[:, 1:], guess[:, 1:])


def test_a_fault_is_not_hidden_by_a_stop(comm):
    def callback(*_):
        raise KeyError if comm.rank == comm.size - 1 else StopIteration

    assert "KeyError" in same_error(comm, bgs.Error, lambda: solve(comm, T(30), np.ones(30), callback=callback))


def test_infinite_tolerances_and_no_columns(comm):
    for options in ({"atol": np.inf}, {"rtol": np.inf}):
        result, x, _ = solve(comm, T(8), G(8, 2) * [1, 0], **options)
        assert (result.converged, result.iterations, x.any()) == (True, 0, False)
    result = bgs.gmres(lambda X: X, np.ones((3, 0)))
    assert (result.converged, result.x.shape, result.history.shape) == (True, (3, 0), (1, 0))


@pytest.mark.parametrize("options", [{}, {"step": 3}, {"flexible": True}, {"method": "bcgsi+ls"}])
def test_a_workspace_that_grows_gives_the_same_solve(comm, monkeypatch, options):
    def history():
        return solve(comm, T(40), G(40, 2), M=np.diag(np.linspace(1, 2, 40)), restart=10**9, **options)[0].history

    expected = history()
    monkeypatch.setattr(cycle, "RESERVED_ITERATIONS", 4)
    np.testing.assert_allclose(history(), expected, rtol=1e-4, atol=1e-14)


@pytest.mark.parametrize("failing", [0, 1, 2])
def test_running_out_of_memory_on_one_rank(comm, monkeypatch, failing):
    """The basis, the flexible directions, and those again when they outgrow their first room."""
    calls, allocate = iter(range(99)), cycle.allocate
    monkeypatch.setattr(cycle, "RESERVED_ITERATIONS", 4)
    if comm.rank == 0:
        monkeypatch.setattr(cycle, "allocate", lambda m, *rest: allocate(2**50 if next(calls) == failing else m, *rest))
    message = same_error(comm, bgs.InputError, lambda: solve(comm, T(30), G(30, 1), M=np.eye(30), flexible=True))
    assert "out of memory" in message


@pytest.mark.parametrize("flexible", [False, True])
def test_the_workspace_goes_without_the_collector(comm, monkeypatch, flexible):
    made, allocate = [], cycle.allocate
    monkeypatch.setattr(cycle, "allocate", lambda *args: (V := allocate(*args), made.append(weakref.ref(V.base)))[0])
    gc.disable()
    try:
        solve(comm, T(30), G(30, 1), M=np.eye(30), flexible=flexible)
        assert [reference() is None for reference in made] == [True] * (1 + flexible)
    finally:
        gc.enable()


@pytest.fixture
def slow_system(comm):
    A = convection_diffusion(60, 0.1)
    return bgs.Operator(mine(A, comm)), mine(G(3600, 3, dtype=complex), comm)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("sides", "step", "part"), [(1, 1, np.real), (3, 1, np.real), (1, 5, np.real), (1, 1, np.array)]
)
def test_a_routine_step_makes_few_calls_and_no_arrays(comm, slow_system, sides, step, part):
    A, B = slow_system
    B, calls, peaks = part(B[:, :sides]), [0], {}

    def count(frame, event, argument):
        # Only a sweep that is long enough to share asks for the number of threads.
        calls[0] += event == "call" and not frame.f_code.co_filename.endswith(("threads.py", "threadpoolctl.py"))

    def calls_up_to(iterations):
        calls[0] = 0
        sys.setprofile(count)
        try:
            bgs.gmres(A, B, restart=60, maxiter=iterations, step=step)
        finally:
            sys.setprofile(None)
        return calls[0]

    calls_up_to(10)
    assert (calls_up_to(55) - calls_up_to(25)) / (30 / step) <= 42 + 8 * (step - 1)

    def note_peak(iteration, residuals):
        now, peak = tracemalloc.get_traced_memory()
        peaks[iteration] = peak - now
        tracemalloc.reset_peak()

    tracemalloc.start()
    try:
        bgs.gmres(A, B, restart=150, maxiter=150, rtol=0, step=step, callback=note_peak)
    finally:
        tracemalloc.stop()
    # Views and lists come and go. A copy of even one column of H would make the late steps' peaks the higher.
    early, late = (np.median([peaks[k] for k in range(first, first + 25, step)]) for first in (11, 121))
    assert late <= early + 400 <= 4000
