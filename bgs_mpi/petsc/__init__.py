"""Our GMRES as a PETSc solver type, and PETSc's matrices as Operators. Importing this package imports petsc4py."""

from bgs_mpi.petsc.context import GMRES
from bgs_mpi.petsc.products import operator

__all__ = ["GMRES", "operator"]
