"""What a few random vectors show of an inner product, whatever its form. The caller's columns might never show it."""

import math
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bgs_mpi.panel.row_weights import RowWeights, typical

# For each row: five complex vectors, their images, and what goes into making them.
PROBE_BYTES = 320
# One pair of vectors can miss an asymmetry by chance, unless the tolerance is tiny. Four vectors make six pairs.
MOST_VECTORS, MOST_PAIRS = 4, 6


class Census(NamedTuple):
    """Numbers that add up over ranks. A row is fixed if it is zero off the diagonal, as for a Dirichlet condition."""

    weighted_rows: float = 0.0
    weightless_rows: float = 0.0
    log_of_weights: float = 0.0
    squared_images: float = 0.0
    """What the squares of those below are small against if B is Hermitian."""
    coupling: complex = 0j
    """aᴴBc − (Ba)ᴴc, for an a that vanishes in the fixed rows, and a c that vanishes in all others."""
    asymmetries: tuple[complex, ...] = (0j,) * MOST_PAIRS
    """The same for pairs of vectors that both vanish in the fixed rows."""

    @classmethod
    def of(cls, weights: RowWeights) -> "Census":
        weighted = len(weights.values) - len(weights.weightless)
        return cls(weighted, len(weights.weightless), weighted * math.log(typical(weights.values) or 1))

    def packed(self) -> np.ndarray:
        return np.concatenate([self[:4], np.array([self.coupling, *self.asymmetries]).view(float)])

    @classmethod
    def unpacked(cls, numbers: np.ndarray) -> "Census":
        coupling, *asymmetries = numbers[4:].view(complex).tolist()
        return cls(*numbers[:4].tolist())._replace(coupling=coupling, asymmetries=tuple(asymmetries))

    @property
    def typical_weight(self) -> float:
        return math.exp(self.log_of_weights / max(self.weighted_rows, 1))


class Findings(NamedTuple):
    weights: RowWeights
    fixed: np.ndarray
    """For each row, whether it is."""
    census: Census


def probe(
    apply: Callable[[np.ndarray, np.ndarray], object], rows: int, dtype: np.dtype, rank: int, count: int
) -> Findings:
    """One product gives the size of each row. A second, with `count` vectors and one more, tests B evened out."""
    vectors, images = np.zeros((count + 1, rows), dtype), np.empty((count + 1, rows), dtype)
    random = np.random.default_rng([0x7072, rank]).random((count, rows), np.float32) - np.float32(0.5)
    random += np.copysign(np.float32(0.5), random)
    vectors[:-1] = random
    apply(vectors[:2].T, images[:2].T)
    first, second = np.divide(images[:2], vectors[:2], out=images[:2])
    weights = RowWeights(np.maximum(np.abs(first), np.abs(second)).astype(np.float64, copy=False))
    fixed = np.abs(first - second) <= 4 * np.finfo(dtype).eps * weights.values

    # Heavy rows would hide the asymmetry of all others. Light ones stay light, since they may be mere rounding.
    chosen = np.flatnonzero(fixed)
    usual = typical(weights.values * ~fixed if len(chosen) else weights.values) or typical(weights.values) or 1.0
    vectors[:-1] /= np.sqrt(np.maximum(weights.values, usual))
    whole = vectors[0].copy() if len(chosen) else vectors[0]
    vectors[-1, chosen], vectors[:-1, chosen] = vectors[1, chosen], 0
    apply(vectors.T, images.T)
    vectors, images = (A.astype(np.result_type(dtype, np.float64), copy=False) for A in (vectors, images))

    def skew(i: int, j: int) -> complex:
        return complex(np.vdot(vectors[i], images[j])) - complex(np.vdot(images[i], vectors[j]))

    asymmetries = [skew(i, j) for i, j in combinations(range(count), 2)]
    asymmetries[0] += skew(-1, -1)  # the diagonal of the fixed rows must be real
    terms = whole * (images[1] + images[-1])
    census = Census.of(weights)._replace(
        squared_images=4 * np.vdot(terms, terms).real,
        coupling=skew(0, -1),
        asymmetries=(*asymmetries, *[0j] * (MOST_PAIRS - len(asymmetries))),
    )
    return Findings(weights, fixed, census)
