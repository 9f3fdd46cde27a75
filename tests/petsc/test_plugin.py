"""bgs_mpi.petsc against PETSc's own solvers. `make test-petsc` and `make test-conda` run these."""

import numpy as np
import problems
import pytest
import scipy.sparse
from petsc4py import PETSc
from problems import OURS, Why, distributed, raises, random_vector, residual, solve, solver

import bgs_mpi as bgs

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("comm")]
THEIRS = "-ksp_type gmres -ksp_pc_side right"
INNER_SOLVE = "-pc_type ksp -ksp_ksp_max_it 3 -ksp_pc_type jacobi"
real_only = pytest.mark.skipif(problems.COMPLEX, reason="not for PETSc's complex build")


def assert_like_petsc(ksp, peer, A, b):
    x, _ = solve(ksp, b), solve(peer, b)
    assert ksp.reason == peer.reason == Why.CONVERGED_RTOL
    assert abs(ksp.its - peer.its) <= 0.1 * peer.its + 2
    assert residual(A, x, b) <= 1e-9
    assert ksp.norm == pytest.approx(residual(A, x, b) * b.norm(), rel=1e-3)


@pytest.mark.parametrize("pc", ["none", "bjacobi", "gamg", "asm", pytest.param("hypre", marks=real_only)])
@pytest.mark.parametrize("step", [1, 5])
def test_iterations_are_those_of_petsc(A, b, pc, step):
    ksp, peer = solver(A, f"-pc_type {pc} -ksp_bgs_step {step}"), solver(A, f"-pc_type {pc}", THEIRS)
    assert_like_petsc(ksp, peer, A, b)


@pytest.mark.parametrize("inner", ["-ksp_ksp_type gmres", OURS.replace("-ksp", "-ksp_ksp")], ids=["theirs", "ours"])
def test_an_inner_solve_as_the_preconditioner(A, b, inner):
    peer = solver(A, f"{INNER_SOLVE} -ksp_ksp_type gmres -ksp_ksp_pc_side right", "-ksp_type fgmres")
    assert_like_petsc(solver(A, f"{INNER_SOLVE} {inner} -ksp_ksp_pc_side right -ksp_bgs_flexible"), peer, A, b)


def test_an_inner_solve_without_the_flag_names_the_cause(A, b, comm, recwarn):
    ksp = solver(A, f"{INNER_SOLVE} -ksp_max_it 60")
    solve(ksp, b)
    assert ksp.reason < 0
    assert any("-ksp_bgs_flexible" in str(warning.message) for warning in recwarn) == (comm.rank == 0)


@pytest.mark.parametrize(("pc", "prefix"), [("gamg", "-mg_levels_ksp"), ("bjacobi", "-sub_ksp")])
def test_as_a_smoother_and_on_each_block(A, b, pc, prefix):
    common = f"-pc_type {pc} {prefix}_max_it 2"
    ksp = solver(A, f"{common} {OURS.replace('-ksp', prefix)}", "-ksp_type fgmres")
    assert_like_petsc(ksp, solver(A, f"{common} {THEIRS.replace('-ksp', prefix)}", "-ksp_type fgmres"), A, b)


def test_under_snes(A, b):
    def function(_, x, f):
        A.mult(x, f)
        f.array += x.array_r**3 - b.array_r

    def jacobian(_, x, J, P):
        A.copy(P)
        P.setDiagonal(3 * x * x, PETSc.InsertMode.ADD)
        J.assemble()

    def newton(options):
        snes, x = PETSc.SNES().create(), b.duplicate()
        snes.setFunction(function, b.duplicate())
        snes.setJacobian(jacobian, A.copy())
        problems.configured(snes, f"{options} -snes_rtol 1e-10").solve(None, x)
        assert snes.getConvergedReason() > 0
        return x, snes.getIterationNumber()

    for options in ("-ksp_bgs_step 3", "-snes_mf_operator", "-snes_ksp_ew"):
        (x, iterations), (expected, most) = newton(f"{OURS} {options}"), newton(f"{THEIRS} {options}")
        assert (x - expected).norm() < 1e-8 * x.norm() and iterations <= most + 1


@pytest.mark.parametrize("step", [1, 4])
def test_monitors_history_and_the_iterate(A, b, step):
    def watch(ksp):
        seen = []
        ksp.setConvergenceHistory()
        ksp.setMonitor(lambda ksp, i, norm: seen.append((i, ksp.its, norm, ksp.buildResidual(b.duplicate()).norm())))
        solve(ksp, b)
        return np.array(seen).T

    ksp = solver(A, f"-ksp_gmres_restart 8 -ksp_bgs_step {step}")
    numbers, iterations, norms, true_norms = watch(ksp)
    assert residual(A, ksp.buildSolution(b.duplicate()), b) <= 1e-9
    assert list(numbers) == list(iterations) == list(range(ksp.its + 1))
    assert list(ksp.getConvergenceHistory()) == list(norms)
    np.testing.assert_allclose(norms, true_norms, rtol=1e-4)
    np.testing.assert_allclose(norms[:9], watch(solver(A, "-ksp_gmres_restart 8", THEIRS))[2][:9], rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("-ksp_atol 1e-3", Why.CONVERGED_ATOL),
        ("-ksp_atol 1e3", Why.CONVERGED_ATOL),
        ("-ksp_max_it 7", Why.DIVERGED_MAX_IT),
        ("-ksp_max_it 1", Why.DIVERGED_MAX_IT),
        ("-ksp_max_it 0", Why.DIVERGED_MAX_IT),
        ("-ksp_max_it 4 -ksp_convergence_test skip", Why.CONVERGED_ITS),
        ("-ksp_divtol 0.5", Why.DIVERGED_DTOL),
        ("-ksp_knoll -ksp_bgs_method bcgsi+ls-mp", Why.CONVERGED_RTOL),
    ],
)
def test_reasons_are_those_of_petsc(A, b, options, reason):
    ksp, peer = solver(A, options), solver(A, options, THEIRS)
    x, expected = solve(ksp, b), solve(peer, b)
    assert (ksp.reason, ksp.its) == (reason, peer.its)
    assert (x - expected).norm() <= 1e-8 * expected.norm()


def test_the_callers_convergence_test_decides(A, b):
    ksp = solver(A, "-ksp_rtol 0.5 -ksp_bgs_step 5")
    ksp.setConvergenceTest(lambda ksp, iteration, norm: Why.CONVERGED_ITS if iteration == 13 else 0)
    x = solve(ksp, b)
    assert (ksp.reason, ksp.its) == (Why.CONVERGED_ITS, 13) and residual(A, x, b) < 0.1


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_tolerance_beyond_rounding_is_not_reported_as_met_if_strict(A, b):
    ksp = solver(A, "-ksp_rtol 1e-20 -ksp_bgs_strict")
    assert residual(A, solve(ksp, b), b) < 1e-14 and ksp.reason == Why.DIVERGED_BREAKDOWN


def test_initial_guesses(A, b):
    ksp = solver(A)
    x = solve(ksp, b)
    from_zero = ksp.its
    ksp.setInitialGuessNonzero(True)
    ksp.solve(b, x)
    assert (ksp.reason, ksp.its) == (Why.CONVERGED_RTOL, 0)
    x.scale(1 + 1e-5)
    ksp.solve(b, x)
    assert 0 < ksp.its < from_zero and residual(A, x, b) <= 1e-9
    ksp.solve(0 * b, x)
    assert ksp.reason > 0 and x.norm() == 0


def test_nan_and_a_failed_preconditioner_are_reasons(A, b, comm):
    ksp, poisoned = solver(A), b.copy()
    if comm.rank == 0:
        poisoned.array[0] = np.nan
    solve(ksp, poisoned)
    assert ksp.reason == Why.DIVERGED_NANORINF
    assert residual(A, solve(ksp, b), b) <= 1e-9

    ksp = solver(distributed(scipy.sparse.csr_matrix(np.ones((A.size[0],) * 2))))
    solve(ksp, b)
    assert ksp.reason == Why.DIVERGED_PCSETUP_FAILED


@pytest.mark.parametrize("culprit", ["the preconditioner", "a monitor"])
def test_an_exception_on_one_rank_reaches_all(A, b, comm, culprit):
    calls = []

    def fail_once():
        calls.append(None)
        if len(calls) == 4 and comm.rank == comm.size - 1:
            raise KeyError("lost")

    ksp = solver(A)
    if culprit == "a monitor":
        ksp.setMonitor(lambda *_: fail_once())
    else:
        problems.with_shell_pc(ksp, lambda x, y: (fail_once(), x.copy(y)))
    with raises(bgs.Error, f"{culprit} .*raised KeyError"):
        solve(ksp, b.copy())
    assert residual(A, solve(ksp, b), b) <= 1e-9


@pytest.mark.parametrize("options", ["-pc_type jacobi -ksp_bgs_step 4", "-pc_type gamg -mg_coarse_sub_pc_type svd"])
@pytest.mark.parametrize("side", ["right", "left"])
def test_x_is_left_free_of_the_null_space(options, side):
    options += f" -ksp_pc_side {side}"
    A, constants = distributed(problems.neumann()), PETSc.NullSpace().create(constant=True)
    A.setNullSpace(constants)
    A.setTransposeNullSpace(constants)
    ksp, b, x = solver(A, f"{options} -ksp_initial_guess_nonzero"), random_vector(A), random_vector(A, seed=1) + 5
    ksp.solve(b, x)
    expected = np.linalg.pinv(problems.neumann().toarray(), 1e-10) @ np.concatenate(
        A.comm.tompi4py().allgather(b.array)
    )
    assert ksp.reason == Why.CONVERGED_RTOL and abs(x.sum()) < 1e-12 * x.norm()
    np.testing.assert_allclose(x.array, expected[slice(*x.getOwnershipRange())], atol=1e-6)


def test_the_transposed_system(A, b):
    ksp, x = solver(A, "-ksp_bgs_step 3"), b.duplicate()
    solve(ksp, b)
    ksp.solveTranspose(b, x)
    assert residual(A.copy().transpose(), x, b) <= 1e-9


def test_sub_communicators_and_ranks_without_rows(comm):
    part = comm.Split(comm.rank == 0)
    whole = problems.convection_diffusion(10 + (comm.rank == 0))
    A = distributed(whole, part, local=whole.shape[0] if part.rank == part.size - 1 else 0)
    b = random_vector(A)
    assert_like_petsc(solver(A, "-pc_type jacobi"), solver(A, "-pc_type jacobi", THEIRS), A, b)


def test_a_shell_matrix_works_on_our_columns_without_a_copy(A, b):
    places = set()

    def multiply(x, y):
        places.add(y.array_r.ctypes.data)
        A.mult(x, y)

    shell = problems.shell_matrix(A, multiply)
    assert_like_petsc(solver(shell, P=A), solver(A, kind=THEIRS), A, b)
    assert len(places) > 10


def test_a_shell_matrix_may_use_ghost_entries(comm):
    """It multiplies by 3I plus a cyclic shift."""
    rows = 20
    ghosted = PETSc.Vec().createGhost([rows * (comm.rank + 1) % (rows * comm.size)], (rows, None))

    def multiply(x, y):
        x.ghostUpdate()
        with x.localForm() as local:
            y.array[:] = 3 * local.array_r[:-1] + local.array_r[1:]

    A = distributed(scipy.sparse.csr_matrix(3 * np.eye(ghosted.size) + np.roll(np.eye(ghosted.size), 1, axis=1)))
    b = random_vector(A)
    solver(problems.shell_matrix(A, multiply), "-pc_type none").solve(b, ghosted)
    assert residual(A, ghosted, b) <= 1e-9


def test_nested_matrices_and_vectors(A, b):
    nest, both = PETSc.Mat().createNest([[A, 0.1 * A], [None, A]]), PETSc.Vec().createNest([b, 2 * b])
    nest.assemble()
    assert_like_petsc(solver(nest, "-pc_type fieldsplit"), solver(nest, "-pc_type fieldsplit", THEIRS), nest, both)


def test_view_and_petscs_own_monitor(A, b, comm, tmp_path):
    view, log = (comm.bcast(tmp_path) / name for name in ("view", "log"))
    options = f"-ksp_gmres_restart 12 -ksp_bgs_step 3 -ksp_view ascii:{view} -ksp_monitor_true_residual ascii:{log}"
    ksp = solver(A, options)
    solve(ksp, b)
    iterations = ksp.its
    ksp.destroy()
    comm.Barrier()
    for words in ("restart=12, step=3, method=auto, flexible=False", "right preconditioning", "UNPRECONDITIONED"):
        assert words in view.read_text()
    lines = [line for line in log.read_text().splitlines() if "true resid norm" in line]
    assert len(lines) == iterations + 1 and float(lines[-1].split()[-1]) <= 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-ksp_pc_side left -ksp_bgs_flexible", "on the right"),
        ("-ksp_pc_side left -ksp_norm_type unpreconditioned", "preconditioned on the left"),
        ("-ksp_pc_side symmetric", "-ksp_pc_side right"),
        ("-ksp_pc_side right -ksp_norm_type preconditioned", "-ksp_norm_type unpreconditioned"),
        ("-ksp_norm_type natural", "-ksp_norm_type unpreconditioned"),
        ("-ksp_view_singularvalues", "singular values"),
        ("-ksp_bgs_method householder", "householder"),
        ("-ksp_bgs_step 0", "step"),
        ("-ksp_gmres_restart 0", "restart"),
        ("-ksp_bgs_step 2 -ksp_bgs_flexible", "flexible"),
    ],
)
def test_settings_that_cannot_be_honoured(A, b, options, message):
    with raises(bgs.InputError, message):
        solve(solver(A, options), b)
