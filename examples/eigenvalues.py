"""Eigenvalues of a convection-diffusion operator, by block Arnoldi. Run with: mpiexec -n 2 python eigenvalues.py"""

import numpy as np
import scipy.sparse
from mpi4py import MPI

import bgs_mpi as bgs

GRID, DRIFT, WANTED = 24, 0.1, 4

line = scipy.sparse.diags([1 + DRIFT, -2.0, 1 - DRIFT], [-1, 0, 1], shape=(GRID, GRID))
A = bgs.Operator(scipy.sparse.kronsum(line, line, format="csr")[bgs.local_rows(GRID**2)])

# One starting vector would find each double eigenvalue only once. A block of two finds both.
result = bgs.arnoldi(A, bgs.gallery.gaussian(GRID**2, 2), 110)
H, k = result.H, result.H.shape[1]
values, vectors = np.linalg.eig(H[:k])
rightmost = np.argsort(-values.real)[:WANTED]
# An eigenvector is x = V[:, :k] y. Ax − θx lies in the last block of V, so its norm needs no product with A.
residuals = np.linalg.norm(H[k:] @ vectors[:, rightmost], axis=0)

of_line = 2 * np.sqrt(1 - DRIFT**2) * np.cos(np.pi * np.arange(1, GRID + 1) / (GRID + 1)) - 2
exact = np.sort(np.add.outer(of_line, of_line).ravel())[::-1][:WANTED]
if MPI.COMM_WORLD.rank == 0:
    for number, value in enumerate(values[rightmost].real, 1):
        print(f"eigenvalue {number}: {value:.10f}")
    print(f"largest error: {np.abs(values[rightmost] - exact).max():.1e}")
    print(f"largest residual: {residuals.max():.1e}\nsynchronizations: {result.stats.syncs}")
