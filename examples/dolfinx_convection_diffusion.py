"""Convection-diffusion in DOLFINx. Nothing here names bgs-mpi; PETSc's options choose the solver:

mpiexec -n 2 python examples/dolfinx_convection_diffusion.py
mpiexec -n 2 python examples/dolfinx_convection_diffusion.py -ksp_type python -ksp_python_type bgs_mpi.petsc.GMRES
"""

import sys

import petsc4py

petsc4py.init(sys.argv)

import numpy as np  # noqa: E402
import ufl  # noqa: E402
from dolfinx import fem, mesh  # noqa: E402
from dolfinx.fem.petsc import assemble_matrix, assemble_vector, set_bc  # noqa: E402
from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402

square = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
function_space = getattr(fem, "functionspace", fem.FunctionSpace)  # the second is for DOLFINx before 0.7
space = function_space(square, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(square)

# −0.02 Δu + w·∇u = f, with a wind that circles the centre, and f made for a known solution.
diffusion, wind = 0.02, ufl.as_vector([0.5 - x[1], x[0] - 0.5])
exact = 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
source = -diffusion * ufl.div(ufl.grad(exact)) + ufl.dot(wind, ufl.grad(exact))
a = fem.form((diffusion * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.dot(wind, ufl.grad(u)), v)) * ufl.dx)
L = fem.form(ufl.inner(source, v) * ufl.dx)
edge = fem.locate_dofs_geometrical(space, lambda p: np.isclose(np.abs(p[:2] - 0.5).max(axis=0), 0.5))
walls = [fem.dirichletbc(PETSc.ScalarType(0), edge, space)]

A = assemble_matrix(a, bcs=walls)
A.assemble()
b = assemble_vector(L)
b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
set_bc(b, walls)

solution = fem.Function(space)
unknowns = solution.x.petsc_vec if hasattr(solution.x, "petsc_vec") else solution.vector
ksp = PETSc.KSP().create(square.comm)
ksp.setOperators(A)
ksp.setTolerances(rtol=1e-8)
ksp.setFromOptions()
ksp.solve(b, unknowns)
solution.x.scatter_forward()

error = square.comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(solution - exact, solution - exact) * ufl.dx)))
PETSc.Sys.Print(f"solver: {ksp.getType()}")
PETSc.Sys.Print(f"iterations: {ksp.getIterationNumber()}")
PETSc.Sys.Print(f"residual: {(b - A * unknowns).norm() / b.norm():.1e}")
PETSc.Sys.Print(f"L2 error: {abs(error) ** 0.5:.3e}")
