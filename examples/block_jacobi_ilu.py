"""A block-Jacobi ILU preconditioner from SciPy. Run with: mpiexec -n 2 python block_jacobi_ilu.py"""

from convection_diffusion import problem, show
from scipy.sparse.linalg import spilu

import bgs_mpi as bgs

A, b = problem()
# Each rank factors its own diagonal block, so applying M needs no communication.
ilu = spilu(A[:, bgs.local_rows(A.shape[1])].tocsc())

show("plain", bgs.gmres(A, b))
show("ILU", bgs.gmres(A, b, M=ilu.solve))
