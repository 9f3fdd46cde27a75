"""What the plug-in keeps between solves, and what it gives back."""

import resource
import tracemalloc
import weakref
from pathlib import Path

import problems
import pytest
from petsc4py import PETSc
from problems import distributed, random_vector, residual, solve, solver

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("comm")]
ROWS = 20_000


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def shifted(ksp, A):
    A.shift(1e-9)
    return ksp


def replaced(ksp, A):
    copy = A.copy()
    ksp.setOperators(copy)
    copy.destroy()
    return ksp


def configured_again(ksp, A):
    ksp.setFromOptions()
    return shifted(ksp, A)


def reset(ksp, A):
    ksp.reset()
    ksp.setOperators(A)
    return ksp


def destroyed(ksp, A):
    prefix = ksp.getOptionsPrefix()
    ksp.destroy()
    ksp = PETSc.KSP().create()
    ksp.setOperators(A)
    ksp.setOptionsPrefix(prefix)
    ksp.setFromOptions()
    return ksp


@pytest.mark.ranks(2)
@pytest.mark.parametrize(
    ("change", "solves"), [(shifted, 1000), (replaced, 100), (configured_again, 100), (reset, 100), (destroyed, 100)]
)
def test_memory_is_flat(comm, change, solves):
    """Nothing here asks Python or petsc4py to collect garbage, since programs do not."""
    A = PETSc.Mat().createAIJ([(ROWS, None)] * 2, nnz=1)
    b = random_vector(A)
    A.setDiagonal(3 + 0.1 * b)
    ksp, x, used = solver(A, "-pc_type jacobi"), b.duplicate(), []
    for count in (20, solves):
        for _ in range(count):
            ksp = change(ksp, A)
            ksp.solve(b, x)
        used.append(resident_bytes())
    assert ksp.reason > 0 and used[1] - used[0] < 20 * b.array_r.nbytes


def test_later_solves_keep_the_workspace_and_follow_the_matrix(comm):
    A = PETSc.Mat().createAIJ([(20_000, None)] * 2, nnz=1)
    b = random_vector(A)
    A.setDiagonal(3 + 0.1 * b)
    ksp = solver(A, "-pc_type none -ksp_bgs_step 4")
    x = solve(ksp, b)
    A.scale(1e3)
    tracemalloc.start()
    ksp.solve(b, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert residual(A, x, b) <= 1e-9 and peak < b.array_r.nbytes

    smaller = distributed(problems.convection_diffusion(5))
    ksp.reset()
    ksp.setOperators(smaller)
    assert residual(smaller, solve(ksp, random_vector(smaller)), random_vector(smaller)) <= 1e-9


def test_destroying_the_solver_frees_it(A, b):
    ksp = solver(A)
    ksp.setFromOptions()  # which makes a new context
    solve(ksp, b)
    context = weakref.ref(ksp.getPythonContext())
    assert ksp.getRefCount() == 1 and A.getRefCount() > 1
    ksp.destroy()
    PETSc.garbage_cleanup()
    assert context() is None and A.getRefCount() == 1
