"""The paper's four methods side by side on a Läuchli matrix. Run with: mpiexec -n 2 python four_methods.py"""

from mpi4py import MPI

import bgs_mpi as bgs

X = bgs.gallery.laeuchli(1000, 500, eta=1e-6)
lines = [
    f"Läuchli matrix, 1000 × 500, κ = {bgs.condition_number(X):.0e}, 100 blocks of 5, on {MPI.COMM_WORLD.size} ranks\n",
    f"{'method':<12} {'‖I − QᵀQ‖':>10} {'residual':>10} {'syncs':>6} {'ms':>7}",
]
for method in ("bcgs", "bcgsi+", "bcgsi+ls", "bcgsi+ls-mp"):
    result = bgs.qr(X, 5, method=method, check=False)
    loss, residual = bgs.loss_of_orthogonality(result.Q), bgs.relative_residual(X, result.Q, result.R)
    lines.append(f"{method:<12} {loss:10.1e} {residual:10.1e} {result.stats.syncs:6} {1e3 * result.stats.seconds:7.1f}")

if MPI.COMM_WORLD.rank == 0:
    print("\n".join(lines))
