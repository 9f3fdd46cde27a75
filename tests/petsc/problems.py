"""Systems and solvers for the tests of the PETSc plug-in."""

import itertools
import re
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc

COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
OURS = "-ksp_type python -ksp_python_type bgs_mpi.petsc.GMRES"
Why = PETSc.KSP.ConvergedReason
_prefixes = (f"t{number}_" for number in itertools.count())


def convection_diffusion(grid=24):
    line = scipy.sparse.diags([-1.3, 2.0, -0.7], [-1, 0, 1], shape=(grid, grid))
    A = scipy.sparse.kronsum(line, line)
    return (A + 0.05j * scipy.sparse.eye(grid**2) if COMPLEX else A).tocsr()


def neumann(grid=16):
    difference = scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(grid - 1, grid))
    return scipy.sparse.kronsum(difference.T @ difference, difference.T @ difference).tocsr()


def second_difference(n):
    return scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n), format="csr")


def stokes(grid=12):
    """A staggered saddle point, whose pressure is fixed only up to a constant. Velocities come first."""
    line, eye = second_difference(grid - 1), scipy.sparse.eye(grid)
    difference = scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(grid - 1, grid))
    K = scipy.sparse.block_diag(
        [scipy.sparse.kronsum(line, second_difference(grid)), scipy.sparse.kronsum(second_difference(grid), line)]
    )
    G = scipy.sparse.vstack([scipy.sparse.kron(eye, difference), scipy.sparse.kron(difference, eye)])
    return scipy.sparse.bmat([[K, G], [G.T, 0 * scipy.sparse.eye(grid**2)]], format="csr"), K.shape[0]


def distributed(whole, comm=PETSc.COMM_WORLD, local=PETSc.DECIDE):
    widest = int(np.diff(whole.indptr).max()) + 1
    A = PETSc.Mat().createAIJ([(local, whole.shape[0])] * 2, nnz=(widest, widest), comm=comm)
    rows = whole[slice(*A.getOwnershipRange())]
    A.setValuesCSR(rows.indptr, rows.indices, rows.data.astype(PETSc.ScalarType))
    A.assemble()
    return A


def random_vector(A, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, A.getSize()[0]))
    b = A.createVecLeft()
    b.array[:] = (real + 1j * imaginary if COMPLEX else real)[slice(*b.getOwnershipRange())]
    return b


def configured(solver, options):
    """Give a KSP or SNES these options, under a prefix of its own."""
    prefix = next(_prefixes)
    solver.setOptionsPrefix(prefix)
    PETSc.Options().insertString(
        " ".join(f"-{prefix}{word[1:]}" if re.match("-[a-z]", word) else word for word in options.split())
    )
    solver.setFromOptions()
    return solver


def solver(A, options="", kind=OURS, P=None):
    ksp = PETSc.KSP().create(A.getComm())
    ksp.setOperators(A, P)
    ksp.setTolerances(rtol=1e-9)
    return configured(ksp, f"{kind} {options}")


def solve(ksp, b):
    x = b.duplicate()
    ksp.solve(b, x)
    return x


def residual(A, x, b):
    product = b.duplicate()
    A.mult(x, product)
    return (b - product).norm() / b.norm()


@contextmanager
def raises(kind, match):
    """Current versions of petsc4py raise an error of their own, whose cause is ours. slepc4py adds another."""
    with pytest.raises((kind, PETSc.Error, SystemError)) as caught:
        yield
    error = caught.value
    while isinstance(error, PETSc.Error | SystemError):
        error = error.__cause__
    assert isinstance(error, kind) and re.search(match, str(error)), repr(error)


def cubic(u):
    return u**3 - 1, 3 * u**2


def newton(A, term, options):
    """Solve A u + f(u) = 0 from u = 0, where term(u) gives f and its derivative, entry by entry."""

    def function(_, u, f):
        A.mult(u, f)
        f.array += term(u.array_r)[0]

    def jacobian(_, u, J, P):
        A.copy(P)
        derivative = u.duplicate()
        derivative.array[:] = term(u.array_r)[1]
        P.setDiagonal(derivative, PETSc.InsertMode.ADD)
        J.assemble()

    snes, u = PETSc.SNES().create(), A.createVecRight()
    snes.setFunction(function, u.duplicate())
    snes.setJacobian(jacobian, A.copy())
    configured(snes, options).solve(None, u)
    return snes, u


class Shell:
    """The context of a Python Mat or PC."""

    def __init__(self, function):
        self.mult = self.apply = lambda _, x, y: function(x, y)


def shell_matrix(like, function):
    return PETSc.Mat().createPython(like.getSizes(), Shell(function), comm=like.getComm()).setUp()


def with_shell_pc(ksp, function):
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Shell(function))
    return ksp
