"""A program changes only the solver's type, and gets what PETSc's gmres gave it."""

import numpy as np
import problems
import pytest
from petsc4py import PETSc
from problems import OURS, Why, distributed, raises, random_vector, residual, solve, solver

import bgs_mpi as bgs
from bgs_mpi.petsc.c_interface import set_failure

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("comm")]
THEIRS = "-ksp_type gmres"
Side, Norm = PETSc.PC.Side, PETSc.KSP.NormType


def preconditioned_residual(ksp, A, x, b):
    out = b.duplicate()
    ksp.getPC().apply(b - A * x, out)
    return out.norm()


@pytest.mark.parametrize("pc", ["none", "jacobi", "bjacobi", "gamg"])
@pytest.mark.parametrize(
    "options",
    [
        "-ksp_pc_side left",
        "-ksp_norm_type preconditioned -ksp_bgs_step 5",
        "-ksp_pc_side left -ksp_gmres_restart 7 -ksp_initial_guess_nonzero",
    ],
)
def test_the_left_side(A, b, pc, options):
    ksp, peer = (solver(A, f"-pc_type {pc} {options}", kind) for kind in (OURS, THEIRS))
    x, expected = random_vector(A, seed=1), random_vector(A, seed=1)
    for each, unknowns in ((ksp, x), (peer, expected)):
        each.setConvergenceHistory()
        each.solve(b, unknowns)
    assert (ksp.getPCSide(), ksp.getNormType()) == (Side.LEFT, Norm.PRECONDITIONED)
    assert ksp.reason == peer.reason == Why.CONVERGED_RTOL and abs(ksp.its - peer.its) <= 1
    assert (x - expected).norm() <= 1e-7 * expected.norm()
    assert ksp.norm == pytest.approx(preconditioned_residual(ksp, A, x, b), rel=1e-4)
    np.testing.assert_allclose(ksp.getConvergenceHistory()[:5], peer.getConvergenceHistory()[:5], rtol=1e-7)


def test_the_transposed_system_on_the_left(A, b):
    ksp, x = solver(A, "-ksp_pc_side left"), b.duplicate()
    ksp.solveTranspose(b, x)
    assert residual(A.copy().transpose(), x, b) <= 1e-7


@pytest.mark.parametrize("when", ["before the type", "after the type", "after a solve"])
@pytest.mark.parametrize(
    "ask",
    [lambda ksp: ksp.setPCSide(Side.LEFT), lambda ksp: ksp.setNormType(Norm.PRECONDITIONED)],
    ids=["side", "norm"],
)
def test_the_left_side_asked_for_in_code(A, b, when, ask):
    ksp = PETSc.KSP().create()
    ksp.setOperators(A)
    if when == "before the type":
        ask(ksp)
    problems.configured(ksp, OURS)
    if when == "after a solve":
        solve(ksp, b)
        assert ksp.getPCSide() == Side.RIGHT
    if when != "before the type":
        ask(ksp)
    x = solve(ksp, b)
    assert (ksp.getPCSide(), ksp.getNormType()) == (Side.LEFT, Norm.PRECONDITIONED)
    assert ksp.reason > 0 and ksp.norm == pytest.approx(preconditioned_residual(ksp, A, x, b), rel=1e-6)


def test_a_norm_that_was_set_for_another_type_gives_way(A, b):
    ksp = PETSc.KSP().create()
    ksp.setOperators(A)
    ksp.setNormType(Norm.NATURAL)
    x = solve(problems.configured(ksp, OURS), b)
    assert ksp.getNormType() == Norm.UNPRECONDITIONED and residual(A, x, b) <= 1e-5


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize(
    "options",
    [
        "-ksp_gmres_modifiedgramschmidt",
        "-ksp_gmres_classicalgramschmidt -ksp_gmres_cgs_refinement_type refine_always -ksp_gmres_preallocate",
        "-ksp_norm_type none -ksp_max_it 6",
        "-ksp_diagonal_scale -ksp_diagonal_scale_fix",
        "-ksp_converged_maxits -ksp_max_it 5",
        "-ksp_knoll -ksp_converged_use_initial_residual_norm",
        "-ksp_check_norm_iteration 40 -ksp_rtol 1e-2 -pc_type jacobi",
        "-ksp_guess_type fischer",
    ],
)
def test_other_options_of_petsc(b, side, options):
    ksp, peer = (
        solver(distributed(problems.convection_diffusion()), f"-ksp_pc_side {side} {options}", kind)
        for kind in (OURS, THEIRS)
    )
    x, expected = solve(ksp, b.copy()), solve(peer, b.copy())
    assert (ksp.reason, ksp.its) == (peer.reason, peer.its) and (x - expected).norm() <= 1e-7 * expected.norm()


def test_the_restart_set_in_code(A, b):
    ksp, peer = solver(A), solver(A, "-ksp_pc_side right", THEIRS)
    solve(ksp, b)
    without = ksp.its
    for each in (ksp, peer):
        each.setGMRESRestart(4)
        each.setFromOptions()
        solve(each, b)
    assert ksp.its == peer.its != without


@pytest.mark.parametrize("reason", [Why.CONVERGED_ATOL, Why.DIVERGED_DTOL])
@pytest.mark.parametrize("step", [1, 5])
def test_a_monitor_that_sets_the_reason(A, b, reason, step):
    ksp, peer = solver(A, f"-ksp_bgs_step {step}"), solver(A, "-ksp_pc_side right -ksp_max_it 7", THEIRS)
    ksp.setMonitor(lambda ksp, iteration, _: ksp.setConvergedReason(reason) if iteration == 7 else None)
    x, expected = solve(ksp, b), solve(peer, b)
    assert (ksp.reason, ksp.its) == (reason, 7) and (x - expected).norm() <= 1e-8 * expected.norm()


@pytest.mark.parametrize("options", ["", "-ksp_pc_side left", "-ksp_convergence_test skip -ksp_max_it 3"])
def test_a_failed_preconditioner_leaves_x_infinite(options):
    whole = problems.second_difference(40)
    whole.data[0] = 0
    A = distributed(whole)
    b = random_vector(A)
    for kind in (THEIRS, OURS):
        ksp = solver(A, f"-pc_type bjacobi {options}", kind)
        assert np.isinf(solve(ksp, b).array).all() and ksp.reason == Why.DIVERGED_PCSETUP_FAILED


def test_a_long_step_with_inner_solves_of_a_singular_schur_complement():
    A = distributed(problems.stokes()[0])
    b = A * random_vector(A)
    options = (
        "-ksp_rtol 1e-8 -ksp_error_if_not_converged -pc_type fieldsplit -pc_fieldsplit_detect_saddle_point "
        "-pc_fieldsplit_type schur -fieldsplit_1_pc_type none -fieldsplit_0_ksp_rtol 1e-10"
    )
    single, long = solver(A, options), solver(A, f"{options} -ksp_bgs_step 5")
    for _ in range(2):
        assert max(residual(A, solve(ksp, b), b) for ksp in (single, long)) <= 1e-8 and long.its == single.its == 2


def test_a_preconditioner_that_fails_in_a_long_step(A, b):
    """It takes only vectors of about norm 1, as single steps and the last correction give it."""
    failures = []

    def precondition(x, y):
        x.copy(y)
        if not (failures or 0.99 < x.norm() < 1.01):
            failures.append(ksp.its)
            set_failure(ksp.getPC(), 5)  # PC_SUBPC_ERROR
            y.array[:] = np.inf

    ksp = problems.with_shell_pc(solver(A, "-ksp_bgs_step 5"), precondition)
    for _ in range(2):
        assert residual(A, solve(ksp, b), b) <= 1e-9 and ksp.reason == Why.CONVERGED_RTOL
    assert failures == [1]


@pytest.mark.parametrize("wrapper", ["composite", "ksp", "mg"])
def test_a_shell_within_another_preconditioner_gets_ghosted_vectors(A, b, wrapper):
    def precondition(x, y):
        x.ghostUpdate()
        x.copy(y)

    options = "-pc_composite_pcs none -ksp_ksp_type preonly -mg_levels_ksp_type preonly"
    ksp = solver(A, f"-pc_type {wrapper} {options}")
    pc = ksp.getPC()
    inner = {"composite": lambda: pc.getCompositePC(0), "ksp": lambda: pc.getKSP().pc}.get(
        wrapper, lambda: pc.getMGSmoother(0).pc
    )()
    if wrapper == "ksp":
        pc.getKSP().setType("preonly")
    inner.setType("python")
    inner.setPythonContext(problems.Shell(precondition))
    ghosted = PETSc.Vec().createGhost([b.getOwnershipRange()[1] % b.size], b.getSizes())
    b.copy(ghosted)
    assert residual(A, solve(ksp, ghosted), b) <= 1e-9


def test_a_trust_region():
    A = distributed(201**2 * problems.second_difference(200))
    (ours, x), (theirs, expected) = (
        problems.newton(A, problems.cubic, f"{kind} -snes_type newtontr -ksp_pc_side right -pc_type bjacobi")
        for kind in (OURS, THEIRS)
    )
    assert ours.getConvergedReason() > 0 and ours.its == theirs.its > 2 and (x - expected).norm() < 1e-7 * x.norm()


@pytest.mark.skipif(problems.COMPLEX, reason="Debian's slepc4py is the real one")
def test_jacobi_davidson_gets_a_clear_error():
    SLEPc = pytest.importorskip("slepc4py.SLEPc")
    eps = SLEPc.EPS().create()
    eps.setOperators(distributed(problems.second_difference(50)))
    problems.configured(eps, f"-eps_type jd -eps_hermitian -st_pc_type jacobi {OURS.replace('-ksp', '-st_ksp')}")
    with raises(bgs.InputError, "vectors of type comp"):
        eps.solve()
