"""Where noise in the product keeps the true residual from following the estimate, and where something else does."""

import numpy as np
import problems
import pytest
import scipy.sparse
from petsc4py import PETSc
from problems import OURS, Why, distributed, random_vector, residual, solve, solver

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("comm")]
THEIRS = "-ksp_type gmres"
LU = "-pc_type redundant -redundant_pc_type lu"
both_sides = pytest.mark.parametrize("side", ["-ksp_pc_side right", "-ksp_pc_side left"])


@both_sides
@pytest.mark.parametrize(
    ("n", "options"),
    [(200, "-snes_mf_operator"), (2000, "-snes_mf_operator -ksp_bgs_step 5"), (2000, "-ksp_rtol 1e-12")],
)
def test_newton_takes_the_steps_that_it_takes_with_petsc(side, n, options):
    A = distributed((n + 1) ** 2 * problems.second_difference(n))
    (ours, x), (theirs, expected) = (
        problems.newton(A, problems.cubic, f"{kind} {side} {LU} {options}") for kind in (OURS, THEIRS)
    )
    assert ours.getConvergedReason() > 0 and ours.its == theirs.its and (x - expected).norm() < 1e-8 * x.norm()
    assert ours.getLinearSolveIterations() <= theirs.getLinearSolveIterations() + 1


@both_sides
@pytest.mark.parametrize(
    ("n", "load", "options"),
    [(40, 100, "-snes_mf -mat_mffd_type ds"), (20_000, 10, f"-snes_mf_operator {LU}")],
    ids=["a step that is too short", "noise above b"],
)
def test_newton_with_very_noisy_differences(side, n, load, options):
    A = distributed((n + 1) ** 2 * problems.second_difference(n))
    (ours, x), (_, expected) = (
        problems.newton(A, lambda u: (u**3 - load, 3 * u**2), each) for each in (f"{OURS} {side} {options}", LU)
    )
    assert ours.getConvergedReason() > 0 and (x - expected).norm() < 1e-6 * x.norm()


@both_sides
@pytest.mark.parametrize(
    ("part", "options"),
    [
        (1, "-pc_type gamg"),
        (1, f"{LU} -redundant_pc_factor_shift_type nonzero"),
        (1e-3, "-pc_type none -ksp_gmres_restart 100"),
        (1e-3, "-pc_type bjacobi -ksp_gmres_restart 100"),
    ],
)
@pytest.mark.filterwarnings("ignore:the preconditioner changes")
def test_finite_differences_are_no_excuse_for_a_system_without_a_solution(side, part, options):
    A = distributed(problems.neumann(12))
    b = random_vector(A)
    load = b.array_r + part - b.sum() / b.size
    snes, _ = problems.newton(
        A, lambda u: (load, 0 * u), f"{OURS} {side} {options} -snes_mf_operator -snes_type ksponly -ksp_max_it 250"
    )
    assert snes.getKSP().reason < 0


def test_the_strict_rule_fails_there():
    A = distributed(201**2 * problems.second_difference(200))
    snes, _ = problems.newton(A, problems.cubic, f"{OURS} {LU} -snes_mf_operator -ksp_bgs_strict")
    assert snes.getConvergedReason() < 0 and snes.getKSP().reason == Why.DIVERGED_BREAKDOWN


@pytest.mark.parametrize("gap", [1e-9, 1e-12])
def test_a_shift_next_to_an_eigenvalue(gap):
    shift = 2 - 2 * np.cos(5 * np.pi / 301) + gap
    A = distributed((problems.second_difference(300) - shift * scipy.sparse.eye(300)).tocsr())
    b = random_vector(A)
    ksp, peer = (solver(A, f"{LU} -ksp_rtol 1e-12 -ksp_pc_side right", kind) for kind in (OURS, THEIRS))
    ours, theirs = (residual(A, solve(each, b), b) for each in (ksp, peer))
    assert ksp.reason == peer.reason == Why.CONVERGED_RTOL and 1e-12 < ours < 3 * theirs
    assert ksp.norm == pytest.approx(ours * b.norm(), rel=1e-6)


@both_sides
def test_a_tolerance_beyond_rounding(A, b, side):
    ksp = solver(A, f"{side} -ksp_rtol 1e-20")
    assert residual(A, solve(ksp, b), b) < 1e-14 and ksp.reason == Why.CONVERGED_RTOL
    assert ksp.norm > 1e-17 * b.norm()


@both_sides
@pytest.mark.parametrize("part", [1, 1e-6])
@pytest.mark.parametrize(
    "options",
    ["-pc_type bjacobi -ksp_gmres_restart 100", "-pc_type gamg", f"{LU} -redundant_pc_factor_zeropivot 1e-30"],
)
@pytest.mark.filterwarnings("ignore:the preconditioner changes")
def test_a_system_without_a_solution_is_no_success(side, part, options):
    """With a strong preconditioner, PETSc's gmres reports one."""
    A = distributed(problems.neumann(20))
    b = random_vector(A)
    b.shift(part - b.sum() / b.size)
    ksp = solver(A, f"{side} {options} -ksp_max_it 250")
    solve(ksp, b)
    assert ksp.reason < 0


@both_sides
@pytest.mark.ranks(1)
@pytest.mark.filterwarnings("ignore:the preconditioner changes")
def test_no_lucky_sample_of_noise_lets_such_a_system_pass(side):
    random, difference = np.random.default_rng(0), scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(7, 8))
    for _ in range(60):
        line = difference.T @ scipy.sparse.diags(random.uniform(0.5, 2, 7)) @ difference
        A = distributed(scipy.sparse.kronsum(line, line).tocsr())
        b = random_vector(A, seed=random.integers(2**30))
        b.shift(10 ** random.uniform(-4, -2) - b.sum() / b.size)
        ksp = PETSc.KSP().create()
        ksp.setOperators(A)
        ksp.setTolerances(max_it=60)
        ksp.setType("python")
        ksp.setPythonType("bgs_mpi.petsc.GMRES")
        ksp.setPCSide(PETSc.PC.Side.LEFT if "left" in side else PETSc.PC.Side.RIGHT)
        ksp.getPC().setType("gamg")
        solve(ksp, b)
        # Only the test itself may report success, as it can on the left.
        assert ksp.reason < 0 or ksp.norm <= ksp.rtol * first_norm(ksp, b)


def first_norm(ksp, b):
    out = b.copy()
    if ksp.getPCSide() == PETSc.PC.Side.LEFT:
        ksp.getPC().apply(b, out)
    return out.norm()


def test_a_matrix_that_is_not_linear_is_no_success(A, b):
    def multiply(x, y):
        A.mult(x, y)
        y.array[:] += 0.01 * np.sin(1e6 * x.array_r.real) * x.array_r

    ksp = solver(problems.shell_matrix(A, multiply), "-ksp_max_it 300", P=A)
    solve(ksp, b)
    assert ksp.reason < 0


def test_a_preconditioner_that_is_not_linear_is_no_excuse(A, b):
    options = "-ksp_pc_side right -pc_type gamg -mg_levels_ksp_type gmres"
    ksp, peer = solver(A, options), solver(A, options, THEIRS)
    assert residual(A, solve(peer, b), b) > 1e-5 and peer.reason > 0
    assert residual(A, solve(ksp, b), b) <= 1e-9 and ksp.reason > 0
