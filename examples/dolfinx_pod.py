"""A POD of DOLFINx solutions in the mass matrix, stopped halfway and resumed on another number of ranks:

mpiexec -n 2 python examples/dolfinx_pod.py pod.checkpoint 30
mpiexec -n 3 python examples/dolfinx_pod.py pod.checkpoint 60
"""

import sys
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from mpi4py import MPI
from petsc4py import PETSc

import bgs_mpi as bgs

CELLS = 24
checkpoint, wanted = Path(sys.argv[1]), int(sys.argv[2])

square = mesh.create_unit_square(MPI.COMM_WORLD, CELLS, CELLS)
function_space = getattr(fem, "functionspace", fem.FunctionSpace)  # the second is for DOLFINx before 0.7
space = function_space(square, ("Lagrange", 1))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
mass = assemble_matrix(fem.form(ufl.inner(u, v) * ufl.dx))
system = assemble_matrix(fem.form((0.01 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx))
mass.assemble()
system.assemble()
ksp = PETSc.KSP().create(square.comm)
ksp.setOperators(system)
ksp.setType("cg")
ksp.setTolerances(rtol=1e-13)

# A Function's array has this rank's own entries, and then ghosts: copies of other ranks' entries. A Mat has rows
# only for the former, so only those go into the POD.
owned = mass.getLocalSize()[0]

# DOLFINx numbers the entries anew for each number of ranks, so the checkpoint needs names for them that stay the
# same. Here that is the place of each node in the grid.
column, row = np.rint(CELLS * space.tabulate_dof_coordinates()[:owned, :2]).astype(int).T
ids = row * (CELLS + 1) + column

source, solution, mode = (fem.Function(space) for _ in range(3))
load = fem.form(ufl.inner(source, v) * ufl.dx)


def snapshot(number: int) -> np.ndarray:
    """The own entries of the u with u − 0.01 Δu = f, for a source f that circles the centre."""
    x0, y0 = 0.5 + 0.3 * np.cos(0.1 * number), 0.5 + 0.3 * np.sin(0.1 * number)
    source.interpolate(lambda x: np.exp(-20 * ((x[0] - x0) ** 2 + (x[1] - y0) ** 2)))
    b = assemble_vector(load)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    ksp.solve(b, solution.x.petsc_vec if hasattr(solution.x, "petsc_vec") else solution.vector)
    return solution.x.array[:owned]


if square.comm.bcast(checkpoint.exists()):
    pod = bgs.POD.load(checkpoint, ids=ids, product=mass)
else:
    pod = bgs.POD(owned, rtol=1e-6, product=mass, dtype=PETSc.ScalarType, compute_vh=True)
for number in range(pod.snapshots, wanted):
    pod.add(snapshot(number))
pod.save(checkpoint, ids=ids)
U, s, Vh = result = pod.result()

# To use a mode as a Function, fill its own entries and then fetch the ghosts.
mode.x.array[:owned] = U[:, 0]
mode.x.scatter_forward()
square_of_norm = square.comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(mode, mode) * ufl.dx)))

# The first snapshot may come from an earlier run. Its coefficients are known in two ways.
coefficients = bgs.project(U, snapshot(0), product=mass)

PETSc.Sys.Print(f"snapshots: {pod.snapshots}")
PETSc.Sys.Print(f"modes: {len(s)}")
PETSc.Sys.Print(f"largest singular value: {s[0]:.10f}")
PETSc.Sys.Print(f"error: {result.error:.1e}")
PETSc.Sys.Print(f"norm of the first mode: {abs(square_of_norm) ** 0.5:.10f}")
PETSc.Sys.Print(f"misfit of the coefficients: {np.linalg.norm(coefficients - s * Vh[:, 0]) / s[0]:.1e}")
