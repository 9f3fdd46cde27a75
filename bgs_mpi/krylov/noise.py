"""Whether a residual is as small as a noisy product lets it be.

A product by finite differences, or of a stiff matrix in floating point, is not quite additive. For x = u + v,

    noise = ‖Ax − Au − Av‖

is a sample of its error at x, and no recomputed residual can be expected to fall below that. The split is random entry
by entry, since finite differences make the same error for every multiple of x.
"""

import numpy as np

from bgs_mpi.krylov.norms import global_norms
from bgs_mpi.operators import Faults, LinearMap

COLUMNS = 4
"""Of the workspace."""
# A residual is the sum of a few such errors, and the noise is a single sample.
SAMPLES = 8
# Finite differences stay far below this share of ‖Au‖ + ‖Av‖. Above it, A is not noisy but wrong.
MOST_NOISE = 1e-4
# The solve must have left no more than these shares of b, and of Mb. If M inverts a singular matrix, x is mostly null
# vector, and the noise at so large an x would excuse any residual; but then M(b − Ax) is as large as Mb.
MOST_RESIDUAL, MOST_PRECONDITIONED = 0.1, 0.01


def is_at_noise_floor(
    A: LinearMap, M: LinearMap | None, left: bool, b: np.ndarray, work: np.ndarray, target: float, faults: Faults
) -> bool:
    """Whether the residual of x exceeds `target` only by noise. x is the first column of `work`. Collective."""
    x, part, r, noise = (work[:, j : j + 1] for j in range(COLUMNS))

    def norms(*columns: np.ndarray) -> list[float]:
        return global_norms([column[:, 0] for column in columns], faults)

    A.apply(x, noise)
    np.subtract(b, noise, out=r)
    shares = np.random.default_rng([0x6E6F, faults.comm.rank]).random(x.shape)
    np.multiply(x, shares, out=part)
    x -= part
    Au, Av = np.empty_like(x), part
    A.apply(part, Au)
    A.apply(x, Av)
    noise -= Au
    noise -= Av
    Au_norm, Av_norm, *plain = norms(Au, Av, b, r, noise)
    preconditioned = plain
    if M is not None:
        for given, out in ((b, x), (r, part), (noise, Au))[: 3 if left else 2]:
            M.apply(given, out)
        preconditioned = norms(x, part, Au)
    b_norm, r_norm, noise_norm = preconditioned if left else plain
    return (
        r_norm <= target + SAMPLES * noise_norm
        and plain[2] <= MOST_NOISE * (Au_norm + Av_norm)
        and r_norm <= MOST_RESIDUAL * b_norm
        and preconditioned[1] <= max(MOST_PRECONDITIONED, plain[1] / plain[0] * (not left)) * preconditioned[0]
    )
