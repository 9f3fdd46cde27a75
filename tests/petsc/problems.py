"""Systems and solvers for the tests of the PETSc plug-in."""

import itertools

import numpy as np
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


def distributed(whole, comm=PETSc.COMM_WORLD, local=PETSc.DECIDE):
    A = PETSc.Mat().createAIJ([(local, whole.shape[0])] * 2, nnz=whole.shape[0], comm=comm)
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
        " ".join(f"-{prefix}{word[1:]}" if word[0] == "-" else word for word in options.split())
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
