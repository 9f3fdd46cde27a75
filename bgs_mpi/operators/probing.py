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
    random = np.random.default_rng([0x7072, rank]).uniform(-0.5, 0.5, (2, rows))
    random += np.copysign(0.5, random)
    vectors, images = np.empty((rows, 3), dtype, "F"), np.empty((rows, 3), dtype, "F")
    vectors[:, :2] = random.T
    apply(vectors[:, :2], images[:, :2])
    first, second = (images[:, j] / vectors[:, j] for j in range(2))
    weights = RowWeights(np.add(np.abs(first) / 2, np.abs(second) / 2, dtype=np.float64))
    fixed = np.abs(first - second) <= 4 * np.finfo(dtype).eps * weights.values

    # Heavy rows would hide the asymmetry of all others. Light ones stay light, since they may be mere rounding.
    usual = typical(weights.values * ~fixed) or typical(weights.values) or 1.0
    random /= np.sqrt(np.maximum(weights.values, usual))
    vectors[:, :2], vectors[:, 2] = (random * ~fixed).T, random[1] * fixed
    apply(vectors, images)
    wide = np.result_type(dtype, np.float64)
    (a, b, c), (Ba, Bb, Bc) = vectors.T.astype(wide, copy=False), images.T.astype(wide, copy=False)
    asymmetry = complex(np.vdot(a, Bb)) - complex(np.vdot(Ba, b)) + 2j * complex(np.vdot(c, Bc)).imag
    coupling = complex(np.vdot(a, Bc)) - complex(np.vdot(Ba, c))
    terms = random[0] * (Bb + Bc)
    census = Census.of(weights)._replace(
        asymmetry=asymmetry.real,
        imaginary_asymmetry=asymmetry.imag,
        coupling=coupling.real,
        imaginary_coupling=coupling.imag,
        squared_images=4 * np.vdot(terms, terms).real,
    )
    return Findings(weights, fixed, census)
