"""Whether a residual is as small as a noisy product lets it be.

A product by finite differences, or of a stiff matrix in floating point, is not quite additive. For x = u + v,

    noise = ‖Ax − Au − Av‖

is a sample of its error at x, and no recomputed residual can be expected to fall below that. The split is random entry
by entry, since finite differences make the same error for every multiple of x.
"""

from typing import NamedTuple

import numpy as np

from bgs_mpi.krylov.norms import global_norms
from bgs_mpi.operators import Faults, LinearMap

COLUMNS = 4
"""Of the workspace."""
# A residual is the sum of a few such errors, and the noise is a single sample.
SAMPLES = 8
# Above this share of ‖Au‖ + ‖Av‖, an A that is not known to take finite differences is not noisy but wrong.
MOST_NOISE = 1e-4
# The solve must have left no more than these shares of b, and of Mb. If M inverts a singular matrix, x is mostly null
# vector, and the noise at so large an x would excuse any residual; but then M(b − Ax) is as large as Mb.
MOST_RESIDUAL, MOST_PRECONDITIONED = 0.1, 0.01


class Norms(NamedTuple):
    b: float
    residual: float
    noise: float


class Sample(NamedTuple):
    plain: Norms
    preconditioned: Norms
    """Its noise is measured only for the left side."""
    products: float
    """‖Au‖ + ‖Av‖."""

    def explains_residual(self, target: float, left: bool, by_differences: bool) -> bool:
        """Whether the residual exceeds `target` only by noise, and x is a solution for all that."""
        plain, preconditioned = self.plain, self.preconditioned
        tested = preconditioned if left else plain
        if not preconditioned.b or tested.residual > target + SAMPLES * tested.noise:
            return False
        if not by_differences and plain.noise > MOST_NOISE * self.products:
            return False
        share, share_after_M = plain.residual / plain.b, preconditioned.residual / preconditioned.b
        is_small_after_M = share_after_M <= MOST_PRECONDITIONED
        is_small = share <= MOST_RESIDUAL and share_after_M <= max(MOST_PRECONDITIONED, share)
        if by_differences:  # On a fine grid their noise can exceed b, while M shows that x is right.
            return is_small or is_small_after_M
        return is_small_after_M if left else is_small


def measure(A: LinearMap, M: LinearMap | None, left: bool, b: np.ndarray, work: np.ndarray, faults: Faults) -> Sample:
    """Sample the noise at x, which is the first column of `work`. Collective."""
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
    return Sample(Norms(*plain), Norms(*preconditioned), Au_norm + Av_norm)
