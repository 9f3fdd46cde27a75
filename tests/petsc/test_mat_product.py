"""A PETSc Mat as the inner product, judged by PETSc's own products."""

import numpy as np
import pytest
from petsc4py import PETSc

import bgs_mpi as bgs

pytestmark = pytest.mark.mpi


def mass_matrix(kind):
    B = PETSc.Mat().createAIJ((40, 40), nnz=(3, 2))
    for i in range(*B.getOwnershipRange()):
        for j in range(max(i - 1, 0), min(i + 2, 40)):
            B[i, j] = 4 if i == j else 1
    B.assemble()
    B.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    B.setOption(PETSc.Mat.Option.HERMITIAN, True)
    return PETSc.Mat().createNormal(B) if kind == "normal" else B.convert(kind, PETSc.Mat())


def gram(B, X):
    x, y = B.createVecs()
    images = []
    for column in X.T:
        x.array[:] = column
        B.mult(x, y)
        images.append(y.array_r.copy())
    return B.comm.tompi4py().allreduce(X.conj().T @ np.array(images).T)


@pytest.mark.parametrize("kind", ["aij", "sbaij", "dense", "normal"])
def test_every_call_takes_one(comm, kind, tmp_path):
    B, X, path = mass_matrix(kind), bgs.gallery.gaussian(40, 5), comm.bcast(tmp_path) / "basis"
    expected = gram(B, X)
    np.testing.assert_allclose(bgs.project(X, X, product=B), expected, atol=1e-10)
    pod, basis = (make(len(X), product=B, dtype=PETSc.ScalarType) for make in (bgs.POD, bgs.Basis))
    pod.add(X)
    basis.append(X[:, :3])
    basis.save(path)
    basis = bgs.Basis.load(path, product=B)
    basis.append(X[:, 3:])
    for result in (bgs.svd(X, product=B), pod.result()):
        assert result.s**2 == pytest.approx(np.linalg.eigvalsh(expected)[::-1])
    for Q in (bgs.qr(X, product=B).Q, basis.Q, result.U):
        np.testing.assert_allclose(gram(B, Q), np.eye(5), atol=1e-13)
        assert bgs.loss_of_orthogonality(Q, product=B) < 1e-13


def test_one_that_does_not_fit_is_refused(comm):
    X = bgs.gallery.gaussian(40, 2)
    with pytest.raises(bgs.InputError, match="not assembled"):
        bgs.qr(X, product=PETSc.Mat().createAIJ((40, 40), nnz=1))
    for kind in ("aij", "normal"):
        with pytest.raises(bgs.InputError, match="ghost"):
            bgs.qr(np.r_[X, X[:3]], product=mass_matrix(kind))
