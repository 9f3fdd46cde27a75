"""A reduced model of heat conduction, by POD in the mass matrix. First: pip install scikit-fem

Run with: mpiexec -n 2 python thermal_modes.py [modes.png]

The unit square is heated evenly and held at zero on its edge. Each of its quarters has a conductivity of its own.
"""

import sys

import numpy as np
import scipy.sparse.linalg
import skfem
from mpi4py import MPI
from skfem.helpers import dot, grad
from skfem.models import mass, unit_load

import bgs_mpi as bgs

comm = MPI.COMM_WORLD
mesh = skfem.MeshTri.init_symmetric().refined(4)
space = skfem.Basis(mesh, skfem.ElementTriP1())
inner = mesh.interior_nodes()
mine = bgs.local_rows(len(inner))


def stiffness(right: bool, top: bool) -> scipy.sparse.csr_matrix:
    form = skfem.BilinearForm(
        lambda u, v, w: ((w.x[0] > 0.5) == right) * ((w.x[1] > 0.5) == top) * dot(grad(u), grad(v))
    )
    return form.assemble(space)[inner][:, inner]


quarters = [stiffness(right, top) for right in (False, True) for top in (False, True)]
M, load = mass.assemble(space)[inner][:, inner], unit_load.assemble(space)[inner]


def solve(conductivities: np.ndarray) -> np.ndarray:
    """scikit-fem is serial, so every rank solves the whole problem. A parallel code would get only its own rows."""
    return scipy.sparse.linalg.spsolve(sum(k * A for k, A in zip(conductivities, quarters, strict=True)), load)


# Offline: the snapshots pass through, and only the modes stay.
random = np.random.default_rng(0)
pod = bgs.POD(len(inner[mine]), rtol=1e-6, product=M[mine])
for conductivities in 10 ** random.uniform(-1, 0, (100, 4)):
    pod.add(solve(conductivities)[mine])
result = pod.result()
loss = bgs.loss_of_orthogonality(result.U, product=M[mine])
reduced_quarters = [comm.allreduce(result.U.T @ (bgs.Operator(A[mine]) @ result.U)) for A in quarters]
reduced_load = comm.allreduce(result.U.T @ load[mine])

# Online: a system as small as the number of modes, for conductivities that were not among the snapshots.
unseen = np.array([0.13, 0.92, 0.55, 0.27])
coefficients = np.linalg.solve(np.tensordot(unseen, reduced_quarters, 1), reduced_load)

pieces = comm.gather(result.U)
if comm.rank == 0:
    modes, exact = np.concatenate(pieces), solve(unseen)
    difference = exact - modes @ coefficients
    print(f"unknowns: {len(inner)}\nsnapshots: {pod.snapshots}\nmodes: {len(result.s)}")
    print(f"bound on the snapshots' error: {result.error:.1e}\nloss of orthogonality: {loss:.1e}")
    print(f"error of the reduced solve: {np.sqrt(difference @ M @ difference / (exact @ M @ exact)):.1e}")

if comm.rank == 0 and len(sys.argv) > 1:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.6), layout="constrained")
    for number, axes in enumerate(figure.subplots(2, 4).flat):
        values = np.zeros(mesh.nvertices)
        values[inner] = modes[:, number] / np.abs(modes[:, number]).max()
        axes.tricontourf(*mesh.p, mesh.t.T, values, np.linspace(-1, 1, 22), cmap="RdBu_r")
        axes.set(aspect="equal", xticks=[], yticks=[])
        axes.set_title(f"mode {number + 1}, σ = {result.s[number]:.2g}", fontsize=10)
    figure.savefig(sys.argv[1], dpi=100)
