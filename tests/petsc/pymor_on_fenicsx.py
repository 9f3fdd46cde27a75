"""Our pod and gram_schmidt against pyMOR's, on FEniCSx vectors spread over the ranks. test_programs runs it."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI
from pymor.algorithms.gram_schmidt import gram_schmidt as their_gram_schmidt
from pymor.algorithms.pod import pod as their_pod
from pymor.bindings.fenicsx import FenicsxMatrixOperator, FenicsxVectorSpace

from bgs_mpi.pymor import gram_schmidt, pod

V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 12, 12), ("Lagrange", 1))
space, points = FenicsxVectorSpace(V), V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
A = space.from_numpy(np.exp(-10 * (points[:, :1] - np.linspace(0, 1, 6)) ** 2) * (1 + points[:, 1:2]))
A.append(A[0] + A[1])
mass = assemble_matrix(fem.form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx))
mass.assemble()

for product in (None, FenicsxMatrixOperator(mass, V, V)):
    (modes, s), (their_modes, their_s) = pod(A, product), their_pod(A, product, method="qr_svd")
    np.testing.assert_allclose(s, their_s, rtol=1e-11)
    np.testing.assert_allclose(np.abs(modes.inner(their_modes, product)), np.eye(6), atol=1e-10)
    (Q, R), (their_Q, their_R) = (f(A, product, return_R=True) for f in (gram_schmidt, their_gram_schmidt))
    np.testing.assert_allclose(R, their_R, atol=1e-11)
    assert (Q - their_Q).norm().max() < 1e-9
    assert len(pod(A[:0], product)[0]) == len(gram_schmidt(A[:0], product)) == 0
if MPI.COMM_WORLD.rank == 0:
    print(f"modes: {len(s)}")
