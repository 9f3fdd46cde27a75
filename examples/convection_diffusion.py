"""GMRES on −Δu + 40(∂u/∂x + ∂u/∂y) = 1. Run with: mpiexec -n 2 python convection_diffusion.py"""

import numpy as np
import scipy.sparse
from mpi4py import MPI

import bgs_mpi as bgs


def problem(grid: int = 80) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """This rank's rows of the five-point matrix, with global column numbers, and of the right-hand side."""
    rows = bgs.local_rows(grid**2)
    here, h = np.arange(rows.start, rows.stop), 1 / (grid + 1)
    y, x = np.divmod(here, grid)
    behind, ahead = -1 - 20 * h, -1 + 20 * h
    weights = np.c_[
        behind * (y > 0), behind * (x > 0), np.full(len(x), 4), ahead * (x < grid - 1), ahead * (y < grid - 1)
    ]
    row, neighbour = np.nonzero(weights)
    columns = here[row] + np.array([-grid, -1, 0, 1, grid])[neighbour]
    A = scipy.sparse.csr_array((weights[row, neighbour], (row, columns)), shape=(len(here), grid**2))
    return A, np.full(len(here), h**2)


def show(name: str, result: bgs.GMRESResult) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"{name} iterations: {result.iterations}\n{name} synchronizations: {result.stats.syncs}")
        print(f"{name} residual: {result.residuals[0]:.2e}")


if __name__ == "__main__":
    A, b = problem()
    for step in (1, 5):
        show(f"step {step}", bgs.gmres(A, b, step=step))
