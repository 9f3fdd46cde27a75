"""bgs_mpi.petsc.operator."""

import numpy as np
import problems
import pytest
from petsc4py import PETSc
from problems import distributed, random_vector, residual

import bgs_mpi as bgs
import bgs_mpi.petsc

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("comm")]


@pytest.mark.parametrize("kind", ["aij", "baij", "dense", "sbaij"])
def test_an_operator_of_a_matrix(kind):
    A = distributed(problems.neumann() if kind == "sbaij" else problems.convection_diffusion(8))
    A.setOption(PETSc.Mat.Option.SYMMETRIC, kind == "sbaij")
    x = random_vector(A)
    product = bgs_mpi.petsc.operator(A.convert(kind, PETSc.Mat())) @ x.array_r
    np.testing.assert_allclose(product, (A * x).array_r, atol=1e-13)


def test_an_operator_outlives_its_matrix(comm):
    whole, own = problems.neumann(), comm.Dup()
    A = distributed(whole, own)
    rows, copy = slice(*A.getOwnershipRange()), bgs_mpi.petsc.operator(A)
    A.destroy()
    x = np.arange(whole.shape[0]) ** 2.0
    np.testing.assert_allclose(copy @ x[rows], (whole @ x)[rows])


def test_an_operator_of_a_shell_matrix(A, b):
    shell = bgs_mpi.petsc.operator(problems.shell_matrix(A, A.mult))
    B = np.c_[b.array_r, 1j * b.array_r + 1]
    np.testing.assert_allclose(shell @ B, bgs_mpi.petsc.operator(A) @ B, atol=1e-13)
    x = b.duplicate()
    x.array[:] = bgs.gmres(shell, b.array_r, step=3).x
    assert residual(A, x, b) <= 1e-8
    with pytest.raises(bgs.Error, match="ZeroDivisionError"):
        bgs_mpi.petsc.operator(problems.shell_matrix(A, lambda x, y: 1 / 0)) @ B


def test_what_is_no_operator():
    oblong = PETSc.Mat().createAIJ((6, 9), nnz=1)
    for wrong in (oblong, PETSc.Mat(), np.eye(3)):
        with pytest.raises(bgs.InputError, match="mat must"):
            bgs_mpi.petsc.operator(wrong)
    oblong.assemble()
    for wrong in (oblong, problems.shell_matrix(oblong, oblong.mult)):
        with pytest.raises(bgs.InputError, match="square"):
            bgs_mpi.petsc.operator(wrong)
