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
# The residual and the noise must stay below these shares of b, and of Mb.
# If M inverts a singular matrix, x is mostly null vector, and the noise at so large an x would excuse any residual.
# But M then makes the residual and the noise as large as Mb.
MOST_RESIDUAL, MOST_PRECONDITIONED = 0.1, 0.01


class Norms(NamedTuple):
    b: float
    residual: float
    noise: float


class Sample(NamedTuple):
    plain: Norms
    preconditioned: Norms
    products: float
    """‖Au‖ + ‖Av‖."""

    def leaves_a_solution(self, by_differences: bool) -> bool:
        """Whether x means anything at this noise. If not, a luckier sample must not overturn that."""
        plain, preconditioned = self.plain, self.preconditioned
        if not preconditioned.b or (not by_differences and plain.noise > MOST_NOISE * self.products):
            return False
        return _are_small(plain.noise / plain.b, preconditioned.noise / preconditioned.b, by_differences)

    def explains_residual(self, target: float, left: bool, by_differences: bool) -> bool:
        """Whether the residual is small, and exceeds `target` only by noise."""
        tested = self.preconditioned if left else self.plain
        share, share_after_M = tested.residual / tested.b, self.preconditioned.residual / self.preconditioned.b
        return tested.residual <= target + SAMPLES * tested.noise and _are_small(share, share_after_M, by_differences)


def _are_small(share: float, share_after_M: float, by_differences: bool) -> bool:
    if by_differences:  # On a fine grid their noise can exceed b, while M shows that x is right.
        return share_after_M <= MOST_PRECONDITIONED or max(share, share_after_M) <= MOST_RESIDUAL
    return share <= MOST_RESIDUAL and share_after_M <= MOST_PRECONDITIONED


def measure(A: LinearMap, M: LinearMap | None, b: np.ndarray, work: np.ndarray, faults: Faults) -> Sample:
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
        for given, out in ((b, x), (r, part), (noise, Au)):
            M.apply(given, out)
        preconditioned = norms(x, part, Au)
    return Sample(Norms(*plain), Norms(*preconditioned), Au_norm + Av_norm)
