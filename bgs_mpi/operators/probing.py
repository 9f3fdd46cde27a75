"""What a few random vectors show of an inner product, whatever its form. The caller's columns might never show it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bgs_mpi.panel.row_weights import RowWeights, typical

# For each row: three complex vectors, their images, and what goes into making them.
PROBE_BYTES = 256


class Census(NamedTuple):
    """Numbers that add up over ranks. A row is fixed if it is zero off the diagonal, as for a Dirichlet condition."""

    weighted_rows: float = 0.0
    weightless_rows: float = 0.0
    log_of_weights: float = 0.0
    asymmetry: float = 0.0
    """aᴴBb − (Ba)ᴴb, for a and b that vanish in the fixed rows."""
    imaginary_asymmetry: float = 0.0
    coupling: float = 0.0
    """The same for a b that vanishes in all other rows."""
    imaginary_coupling: float = 0.0
    squared_images: float = 0.0
    """What those two are small against if B is Hermitian."""

    @classmethod
    def of(cls, weights: RowWeights) -> "Census":
        weighted = len(weights.values) - len(weights.weightless)
        return cls(weighted, len(weights.weightless), weighted * math.log(typical(weights.values) or 1))

    @property
    def typical_weight(self) -> float:
        return math.exp(self.log_of_weights / max(self.weighted_rows, 1))


class Findings(NamedTuple):
    weights: RowWeights
    fixed: np.ndarray
    """For each row, whether it is."""
    census: Census


def probe(apply: Callable[[np.ndarray, np.ndarray], object], rows: int, dtype: np.dtype, rank: int) -> Findings:
    """Two products, of which the first gives the size of each row, and the second tests B with its rows evened out."""
    vectors, images = np.zeros((3, rows), dtype), np.empty((3, rows), dtype)
    random = np.random.default_rng([0x7072, rank]).random((2, rows), np.float32) - np.float32(0.5)
    vectors[:2] = random + np.copysign(np.float32(0.5), random)
    apply(vectors[:2].T, images[:2].T)
    first, second = np.divide(images[:2], vectors[:2], out=images[:2])
    weights = RowWeights(np.maximum(np.abs(first), np.abs(second)).astype(np.float64, copy=False))
    fixed = np.abs(first - second) <= 4 * np.finfo(dtype).eps * weights.values

    # Heavy rows would hide the asymmetry of all others. Light ones stay light, since they may be mere rounding.
    chosen = np.flatnonzero(fixed)
    usual = typical(weights.values * ~fixed if len(chosen) else weights.values) or typical(weights.values) or 1.0
    vectors[:2] /= np.sqrt(np.maximum(weights.values, usual))
    whole = vectors[0].copy() if len(chosen) else vectors[0]
    vectors[2, chosen], vectors[:2, chosen] = vectors[1, chosen], 0
    apply(vectors.T, images.T)
    wide = np.result_type(dtype, np.float64)
    (a, b, c), (Ba, Bb, Bc) = vectors.astype(wide, copy=False), images.astype(wide, copy=False)
    asymmetry = complex(np.vdot(a, Bb)) - complex(np.vdot(Ba, b)) + 2j * complex(np.vdot(c, Bc)).imag
    coupling = complex(np.vdot(a, Bc)) - complex(np.vdot(Ba, c))
    terms = whole * (Bb + Bc)
    census = Census.of(weights)._replace(
        asymmetry=asymmetry.real,
        imaginary_asymmetry=asymmetry.imag,
        coupling=coupling.real,
        imaginary_coupling=coupling.imag,
        squared_images=4 * np.vdot(terms, terms).real,
    )
    return Findings(weights, fixed, census)
