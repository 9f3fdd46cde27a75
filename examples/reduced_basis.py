"""A reduced basis from streamed snapshots. Run with: mpiexec -n 2 python reduced_basis.py"""

import numpy as np
from mpi4py import MPI

import bgs_mpi as bgs

points = np.linspace(0, 1, 20_000)[bgs.local_rows(20_000)]


def snapshots(positions: np.ndarray) -> np.ndarray:
    """A pulse at each position, on this rank's grid points. A simulation would go here."""
    return np.exp(-(((points[:, None] - positions) / 0.15) ** 2))


# A snapshot that the basis already holds to eight digits adds no column.
basis = bgs.Basis(len(points), dependent="drop", tol=1e-8)
for positions in np.random.default_rng(0).uniform(0.2, 0.8, (25, 8)):
    basis.push(snapshots(positions))
basis.flush()

unseen = snapshots(np.array([0.4321]))
coordinates = basis.coefficients(unseen)
error, loss = bgs.relative_residual(unseen, basis.Q, coordinates), bgs.loss_of_orthogonality(basis.Q)
if MPI.COMM_WORLD.rank == 0:
    print(f"snapshots: {basis.R.shape[1]}\nbasis vectors: {basis.rank}")
    print(f"loss of orthogonality: {loss:.1e}\nerror on an unseen snapshot: {error:.1e}")
