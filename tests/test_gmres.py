"""GMRES: public matrices against SciPy's counts, synchronizations, and the inputs that trip other solvers."""

import math

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg
from checks import G, mine, same_error, whole
from hypothesis import given, settings
from hypothesis import strategies as st

import bgs_mpi as bgs
from bgs_mpi.krylov.newton import leja_order
from bgs_mpi.methods import METHODS

pytestmark = pytest.mark.mpi
steps = pytest.mark.parametrize("step", [1, 4])


def T(n):
    return 4 * np.eye(n) - np.eye(n, k=1) - 2 * np.eye(n, k=-1)


def convection_diffusion(n, drift):
    line = sp.diags([-1.0 - drift, 2.0, -1.0 + drift], [-1, 0, 1], shape=(n, n))
    return sp.csr_array(sp.kronsum(line, line))


def solve(comm, A, b, counts=None, **options):
    """The result, the whole x, and the relative residuals as NumPy finds them."""
    for name in {"M", "x0"} & {name for name, value in options.items() if hasattr(value, "shape")}:
        options[name] = mine(options[name], comm, counts)
    result = bgs.gmres(mine(A, comm, counts), mine(b, comm, counts), **options)
    x = whole(result.x, comm)
    assert x.shape == b.shape
    sizes = np.abs(b).max(axis=0) + ~b.any(axis=0)
    residuals = np.linalg.norm((b - A @ x) / sizes, axis=0) / np.maximum(np.linalg.norm(b / sizes, axis=0), 1)
    np.testing.assert_allclose(result.residuals, residuals, rtol=1e-2, atol=1e-13)
    np.testing.assert_array_equal(result.history[-1], result.residuals)
    assert len(result.history) == result.iterations + 1
    assert result.converged == (result.reason is bgs.Reason.CONVERGED)
    return result, x, residuals


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("name", "plain", "jacobi"),
    [
        ("fs_760_1", 45, 3),
        ("jpwh_991", 57, 49),
        ("orsirr_1", 2045, 365),
        ("young1c", 1891, 1674),
        ("bcsstk03", 2746, 504),
    ],
)
def test_public_matrices_take_about_as_many_iterations_as_scipy(comm, data, name, plain, jacobi):
    if comm.size > 3:
        pytest.skip("these long solves run on one to three ranks")
    A = sp.csr_array(scipy.io.mmread(data / f"{name}.mtx"))
    for M, reference in ((None, plain), (sp.csr_array(sp.diags(1 / A.diagonal())), jacobi)):
        for step, share, slack in ((1, 0.1, 2), (5, 0.25, 10)):
            result, _, residuals = solve(comm, A, A @ np.ones(A.shape[0]), M=M, step=step)
            assert result.converged
            assert residuals <= 1.001e-8
            assert reference >= 400 or abs(result.iterations - reference) <= share * reference + slack


@pytest.mark.parametrize("name", ["fs_760_1", "jpwh_991", "fs_183_6"])
def test_auto_is_backward_stable_on_nearly_equal_right_hand_sides(comm, data, name):
    A = sp.csr_array(scipy.io.mmread(data / f"{name}.mtx"))
    B, most = 1 + 1e-7 * G(A.shape[0], 4), {"fs_760_1": 21, "jpwh_991": 62, "fs_183_6": 20}[name]
    result = bgs.gmres(mine(A, comm), mine(B, comm), rtol=0, restart=most, maxiter=most)
    X = whole(result.x, comm)
    sizes = scipy.sparse.linalg.norm(A) * np.linalg.norm(X, axis=0) + np.linalg.norm(B, axis=0)
    assert result.cycles == 1
    assert (np.linalg.norm(B - A @ X, axis=0) / sizes).max() <= 1e-15


@pytest.mark.parametrize(("sides", "step", "drift"), [(1, 1, 0.1), (4, 1, 0.1), (1, 5, 0.0), (1, 5, 2.0), (1, 12, 0.3)])
def test_one_synchronization_per_iteration_or_per_step(comm, sides, step, drift):
    A = convection_diffusion(24, drift)
    result, _, residuals = solve(comm, A, G(576, sides), step=step, restart=36, M=sp.csr_array(sp.eye(576)))
    assert (residuals <= 1e-8).all()
    assert result.x.dtype == np.float64
    assert result.cycles <= math.ceil(result.iterations / 36) + 1
    assert result.stats.syncs <= result.iterations / step + 5 * result.cycles + 10
    assert (result.stats.exchanges > result.iterations) == (comm.size > 1)


@steps
@pytest.mark.parametrize("dtype", [float, complex])
def test_history_is_the_least_residual_over_the_krylov_space(comm, step, dtype):
    A, b = T(40) + G(40, 40, dtype=dtype) / 4, G(40, 1, dtype=dtype)[:, 0]
    seen = []
    result, _, _ = solve(comm, A, b, step=step, maxiter=14, callback=lambda *progress: seen.append(progress))
    V, expected = b[:, None] / np.linalg.norm(b), []
    for _ in range(14):
        expected.append(np.linalg.norm(b - A @ V @ np.linalg.lstsq(A @ V, b)[0]) / np.linalg.norm(b))
        V = np.linalg.qr(np.c_[V, A @ V[:, -1]])[0]
    np.testing.assert_allclose(result.history[1:, 0], expected, rtol=1e-8)
    assert [iteration for iteration, _ in seen] == list(range(1, 15))
    np.testing.assert_allclose([residuals[0] for _, residuals in seen], expected, rtol=1e-8)


@steps
@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves(comm, method, step):
    for A, B in ((convection_diffusion(12, 0.2), G(144, 2)), (T(8), G(8, 1) * [1, 2, 0]), (2 * np.eye(6), G(6, 1))):
        result, _, residuals = solve(comm, A, B, method=method, step=step, restart=20)
        assert result.converged
        assert (residuals <= 1e-8).all()


def test_each_column_has_its_own_tolerance(comm):
    B = G(400, 3) * [1e-9, 1, 1e9]
    result, _, residuals = solve(
        comm, convection_diffusion(20, 0.1), B, rtol=[1e-12, 1e-2, 0], atol=[0, 0, 1e3], restart=9
    )
    assert result.converged
    assert (residuals <= [1e-12, 1e-2, 1e3 / np.linalg.norm(B[:, 2])]).all()
    assert residuals[1] > 1e-4


def test_dependent_and_converged_columns_cost_no_products(comm):
    diagonal, widths = mine(np.linspace(1, 50, 90), comm)[:, None], []
    B = np.c_[G(90, 1) * [1, 3, 0], np.eye(90, 1), G(90, 1, 1)]
    result = bgs.gmres(lambda X: widths.append(X.shape[1]) or diagonal * X, mine(B, comm), restart=10)
    assert result.converged
    assert widths[:11] == [3, *[2] * 9, 4]
    assert max(widths[11:21]) == 2


@steps
@pytest.mark.parametrize("A", [T(8) + 1j * np.diag(np.arange(8)), T(8)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_complex_blocks(comm, A, form, step):
    result, _, residuals = solve(comm, form(A), G(8, 2, dtype=complex), step=step)
    assert result.converged
    assert (residuals <= 1e-8).all()


@steps
def test_a_degenerate_block(comm, step):
    result, x, residuals = solve(comm, T(8), G(8, 1) * [1, 2, 0], step=step)
    assert result.converged
    assert (residuals <= 1e-8).all()
    assert not x[:, 2].any()


@steps
def test_nothing_to_do(comm, step):
    ones = np.ones(8)
    for b, x0, expected in ((0 * ones, None, 0), (T(8) @ ones, ones, 1), (0 * ones, ones, 0)):
        result, x, _ = solve(comm, T(8), b, x0=x0, step=step)
        assert (result.converged, result.iterations) == (True, 0)
        assert (x == expected).all()


def test_lucky_breakdown(comm):
    b = G(6, 1)[:, 0]
    np.testing.assert_allclose(solve(comm, 2 * np.eye(6), b, step=4)[1], b / 2, rtol=1e-14)
    # Here the space closes in the middle of a step.
    diagonal = np.tile(np.arange(1.0, 7), 5)
    result, x, _ = solve(comm, np.diag(diagonal), np.ones(30), step=4)
    np.testing.assert_allclose(x, 1 / diagonal, rtol=1e-12)
    assert result.iterations <= 8


@steps
def test_stagnation_is_reported(comm, step):
    result, _, _ = solve(comm, np.roll(np.eye(6), 1, 0), np.eye(6)[0], restart=5, step=step)
    assert result.reason is bgs.Reason.STAGNATION
    assert result.iterations <= 10


@steps
@pytest.mark.parametrize("diagonal", [np.zeros(12), np.arange(12.0)])
def test_a_singular_system_stops_at_its_least_residual(comm, step, diagonal):
    result, _, residuals = solve(comm, np.diag(diagonal), np.ones(12), step=step)
    assert result.reason is bgs.Reason.STAGNATION
    assert residuals == pytest.approx(np.mean(diagonal == 0) ** 0.5, rel=1e-6)


@steps
def test_the_estimate_is_not_the_residual(comm, step):
    result, x, _ = solve(comm, np.diag([1.0, 2]), np.ones(2), M=np.diag([1, 1e-12]), step=step)
    assert result.converged
    np.testing.assert_allclose(x, [1, 0.5], rtol=1e-7)


@steps
def test_the_limit_falls_inside_a_cycle(comm, step):
    result, _, residuals = solve(comm, T(30), np.ones(30), rtol=1e-14, maxiter=3, restart=20, step=step)
    assert (result.reason, result.iterations) == (bgs.Reason.MAXITER, 3)
    assert residuals == pytest.approx(0.0814, abs=5e-5)


@steps
@pytest.mark.parametrize("c", [1e-170, 1e170])
def test_tiny_and_huge_problems(comm, c, step):
    expected = np.linalg.solve(T(8), np.ones(8))
    np.testing.assert_allclose(solve(comm, T(8), c * np.ones(8), step=step)[1], c * expected, rtol=1e-7)
    np.testing.assert_allclose(solve(comm, c * T(8), np.ones(8), step=step)[1], expected / c, rtol=1e-7)


@steps
@pytest.mark.parametrize("c", [1e-200, 1e-8, 1e8, 1e200])
def test_the_scale_of_the_operator_does_not_change_the_iterations(comm, c, step):
    A, B = convection_diffusion(10, 0.3), G(100, 2)
    plain, scaled = (solve(comm, factor * A, B, step=step, restart=12)[0] for factor in (1, c))
    assert scaled.converged
    assert scaled.iterations == plain.iterations


@steps
def test_operators_may_return_spoil_or_reuse_arrays(comm, step):
    b = mine(G(30, 1), comm)[:, 0]
    original, diagonal = b.copy(), mine(np.arange(1.0, 31), comm)[:, None]
    buffer = np.empty_like(diagonal)
    np.testing.assert_allclose(bgs.gmres(lambda X: X, b, step=step).x, original, rtol=1e-14)
    for A in (lambda X: np.multiply(diagonal, X, out=buffer), lambda X: np.multiply(diagonal, X, out=X)):
        np.testing.assert_allclose(
            bgs.gmres(A, b, M=lambda X: X, rtol=1e-12, step=step).x, b / diagonal[:, 0], atol=1e-10
        )
    np.testing.assert_array_equal(b, original)


def test_a_collapsing_basis_shortens_the_step(comm):
    result, _, residuals = solve(comm, np.diag(np.logspace(0, 3, 40)), np.ones(40), step=12)
    assert result.converged
    assert residuals <= 1e-8
    assert result.iterations <= 60


def test_linear_operators_and_a_function_that_turns_out_complex(comm):
    diagonal, b = mine(np.arange(1, 21) + 2j, comm), mine(np.ones(20), comm)
    shape = (len(b), len(b))
    for A in (scipy.sparse.linalg.LinearOperator(shape, lambda x: diagonal * x), lambda X: diagonal[:, None] * X):
        np.testing.assert_allclose(bgs.gmres(A, b, rtol=1e-12).x, 1 / diagonal, rtol=1e-10)


def fail(X):
    raise KeyError("mine")


@steps
@pytest.mark.parametrize("role", ["A", "M"])
@pytest.mark.parametrize(
    ("spoil", "kind", "words"),
    [
        (lambda X: X * np.nan, bgs.InputError, "NaN"),
        (lambda X: X[1:], bgs.InputError, "shape"),
        (lambda X: None, bgs.InputError, "None"),
        (fail, bgs.Error, "raised KeyError"),
    ],
)
def test_an_operator_that_fails_on_one_rank(comm, role, spoil, kind, words, step):
    calls = iter(range(999))

    def operator(X):
        X *= np.arange(1, 11)[:, None] + comm.rank / 7
        return spoil(X) if next(calls) == 5 and comm.rank == comm.size - 1 else X

    options = {"A": mine(sp.csr_array(T(10 * comm.size)), comm), role: operator}
    message = same_error(comm, kind, lambda: bgs.gmres(b=np.ones(10), step=step, **options))
    assert words in message
    assert f"{role} " in message
    assert f"rank {comm.size - 1}" in message


def test_a_callback_that_raises_on_one_rank(comm):
    with pytest.raises(bgs.Error, match=r"callback raised KeyError.*rank 0") as caught:
        solve(comm, T(30), np.ones(30), callback=(lambda *_: fail(None)) if comm.rank == 0 else None)
    assert isinstance(caught.value.__cause__, KeyError) == (comm.rank == 0)


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"A": np.eye(3)}, "rows"),
        ({"A": "A"}, "dtype"),
        ({"A": sp.csr_array(([1.0], [9], [0, 1, 1, 1, 1]), shape=(4, 4))}, "indices"),
        ({"M": sp.csr_array(np.full((4, 4), np.inf))}, "M is not finite"),
        ({"b": np.full(4, np.nan)}, "b is not finite"),
        ({"A": scipy.sparse.linalg.aslinearoperator(np.ones((4, 8)))}, "LinearOperator"),
        ({"M": scipy.sparse.linalg.spilu(sp.eye(4, format="csc"))}, "M.solve"),
        ({"x0": np.ones(5)}, "x0"),
        ({"rtol": -1}, "rtol"),
        ({"atol": [1, 2]}, "atol"),
        ({"restart": 0}, "restart"),
        ({"step": 1.5}, "step"),
        ({"method": "gs"}, "bmgs"),
        ({"callback": 3}, "callback"),
    ],
)
def test_bad_input_on_one_rank(comm, option, words):
    options = {"A": lambda X: X, "b": np.ones(4), **(option if comm.rank == 0 else {})}
    message = same_error(comm, bgs.InputError, lambda: bgs.gmres(**options))
    assert words in message
    assert "rank 0" in message


def test_a_norm_that_overflows_only_over_all_ranks(comm):
    assert "overflows" in same_error(comm, bgs.InputError, lambda: solve(comm, T(12), np.full(12, 6e307)))


def test_a_matrix_that_is_not_square(comm):
    assert "square" in same_error(comm, bgs.InputError, lambda: bgs.gmres(np.ones((2, 9)), np.ones(2)))


def test_leja_order_keeps_conjugates_together():
    with np.errstate(divide="ignore"):
        assert leja_order(np.array([1, 2 + 2j, 2 - 2j, 5, -1]), 4, True) == [5, -1, 2 + 2j, 2 - 2j]


@settings(max_examples=40)
@given(st.integers(1, 50), st.integers(1, 4), st.integers(1, 7), st.integers(3, 60), st.sampled_from([float, complex]))
def test_any_shape_and_split(comm, n, sides, step, restart, dtype):
    rng = np.random.default_rng(n)
    A = sp.csr_array(np.where(rng.random((n, n)) < 0.2, G(n, n, dtype=dtype), 0) + (3 + n**0.5) * np.eye(n))
    counts = np.diff(np.sort(np.r_[0, rng.integers(0, n + 1, 3)]))
    result, _, residuals = solve(comm, A, G(n, sides), counts, x0=G(n, sides, 1), step=step, restart=restart)
    assert result.converged
    assert (residuals <= 1e-8).all()
