"""Snapshots that come close to the null space of the product.

Gram-Schmidt scales what is new in a column to length 1. If that is nearly all in the null space, the direction has huge
entries, and their rounding hides what is new in the later columns that lean on it. With the longest combinations first,
none leans on a shorter one.
"""

import numpy as np
import scipy.linalg

from bgs_mpi.modes import spectrum
from bgs_mpi.panel import Panel


def put_longest_first(V: Panel, K: np.ndarray) -> np.ndarray:
    """Leave the panel empty, with VKZ in its first vacant columns, and return the unitary Z. One synchronization."""
    width = K.shape[1]
    V.combination(K, V.columns(range(width)))
    V.truncate(0, 0)
    X = V.admit(width)
    Z = scipy.linalg.eigh(spectrum.in_double(V.inner(X, X)), check_finite=False)[1][:, ::-1]
    V.combination(Z, V.columns(X))
    V.truncate(0, 0)
    return Z
