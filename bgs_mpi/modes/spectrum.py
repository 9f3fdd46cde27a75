"""The SVD of a small matrix of coordinates, how much of it to keep, and its signs. Alike on all ranks."""

import math
from numbers import Real
from typing import Any

import numpy as np
import scipy.linalg

from bgs_mpi.calls import arguments
from bgs_mpi.errors import InputError


def in_double(A: np.ndarray) -> np.ndarray:
    """A copy in double precision, in which small matrices are decomposed whatever the working type."""
    return A.astype(np.result_type(A, np.float64))


def small_svd(C: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """C = H diag(s) Vh, in the reduced form."""
    if C.size == 0:
        return C[:, :0], np.zeros(0), C[:0]
    try:
        H, s, Vh = scipy.linalg.svd(C, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:  # divide and conquer fails to converge on a few matrices
        H, s, Vh = scipy.linalg.svd(C, full_matrices=False, check_finite=False, lapack_driver="gesvd")
    return H, s, Vh


def tails(s: np.ndarray) -> np.ndarray:
    """For k from 0 to len(s), the norm of s[k:]."""
    return np.hypot.accumulate(np.concatenate([[0.0], s[::-1]]))[::-1]


def remainders(s: np.ndarray, error: float) -> np.ndarray:
    """The tails of a spectrum of which s is only the start, and leaves this relative error."""
    kept = tails(s)
    return np.hypot(kept, kept[0] * error / math.sqrt(1 - error**2)) if len(s) else kept


def fewest_modes(errors: np.ndarray, allowed: float, most: int | None = None) -> int:
    """The first k with errors[k] ≤ allowed, or else the last; but no more than `most`."""
    count = int(np.count_nonzero(np.minimum.accumulate(errors[:-1]) > allowed))
    return count if most is None else min(count, most)


def sign_weights(first: int, count: int) -> np.ndarray:
    """Weights w for these snapshots: between 0.5 and 1.5, without a pattern, and the same in every release."""
    numbers = np.arange(first + 1, first + count + 1, dtype=np.uint64)
    return 0.5 + (numbers * numbers * np.uint64(0x9E3779B97F4A7C15)) / 2.0**64


def phases(H: np.ndarray, weighted_sum: np.ndarray) -> np.ndarray:
    """The factors that give each column of H a positive product with the coordinates of Xw.

    The usual rule, to make the largest entry positive, leaves the sign of an antisymmetric mode to rounding. This one
    has no such ties, does not depend on the order of the rows, and needs no communication.
    """
    products = H.conj().T @ weighted_sum
    products[np.abs(products) < np.finfo(float).tiny] = 1
    return products / np.abs(products)


def restored_values(s: np.ndarray, exponent: int, dtype: np.dtype) -> np.ndarray:
    """Singular values in the caller's units and precision."""
    s = np.ldexp(s, exponent).astype(np.finfo(dtype).dtype)
    if not np.isfinite(s).all():
        raise InputError(f"the largest singular value is too large for {s.dtype}")
    return s


def checked_limits(rtol: Any, modes: Any) -> tuple[float, int | None]:
    """The two arguments that say how many modes to keep."""
    if not isinstance(rtol, Real) or not 0 <= float(rtol) < 1:
        raise InputError(f"rtol must be a number from 0 up to, but not including, 1, not {rtol!r}")
    return float(rtol), None if modes is None else arguments.count(modes, "modes", 0)
