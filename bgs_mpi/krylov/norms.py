"""Norms of distributed vectors, at any magnitude, in a reduction that also brings news of the caller's code."""

import math
from collections.abc import Iterable

import numpy as np
import scipy.linalg

from bgs_mpi.errors import InputError
from bgs_mpi.operators import Faults

SPREAD = 2.0**600


def _local_norm(vector: np.ndarray) -> float:
    square = float(np.vdot(vector, vector).real)
    if 1e-200 < square < 1e200 or not len(vector):
        return math.sqrt(square)
    return float(scipy.linalg.norm(vector, check_finite=False))


def global_norms(vectors: Iterable[np.ndarray], faults: Faults) -> list[float]:
    """One synchronization, after which all ranks know of any rank's fault or wish to stop."""
    message = [float(faults.first is not None), float(faults.stop_asked)]
    for norm in map(_local_norm, vectors):
        # The squares travel at three scales, of which one is in range.
        message += [scaled * scaled for scaled in (norm * SPREAD, norm, norm / SPREAD)]
    failures, stops, *squares = faults.comm.sum(np.array(message)).tolist()
    if failures:
        faults.stop_asked = False
        faults.agreement().reach()
    faults.stop_agreed = stops > 0
    roots = list(map(math.sqrt, squares))
    norms = [
        small / SPREAD if plain < 1e-120 else large * SPREAD if plain > 1e120 else plain
        for small, plain, large in zip(roots[::3], roots[1::3], roots[2::3], strict=True)
    ]
    if not all(map(math.isfinite, norms)):
        raise InputError("the norm of b, or of the residual, overflows: scale the problem so that b and x fit")
    return norms


def normalize(vector: np.ndarray, norm: float, out: np.ndarray) -> None:
    """For contiguous vectors. NumPy's complex division would overflow on a subnormal norm."""
    np.divide(vector.view(float), norm, out=out.view(float))
