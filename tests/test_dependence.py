"""Dependent columns of large triangles, against the way they were built."""

import numpy as np
import pytest
from checks import DTYPES, G, limit, loss

from bgs_mpi.panel.dependence import Span, echelon, thresholds_of

PATTERNS = {
    "low rank": range(10, 150),
    "one early": [1],
    "first": [0, 1],
    "every other": range(1, 150, 2),
    "a long run": range(5, 90),
    "all": range(150),
}


def triangle(dependent, dtype):
    """R of a matrix in which just these columns are combinations of earlier ones."""
    X = G(400, 150, dtype=np.result_type(dtype, np.float64))
    for j in dependent:
        independent = np.setdiff1d(np.arange(j), dependent)
        X[:, j] = X[:, independent] @ G(len(independent), 1, j, X.dtype)[:, 0]
    return np.linalg.qr(X, mode="r").astype(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("pattern", PATTERNS)
def test_at_once_and_in_blocks(pattern, dtype):
    expected, tol = list(PATTERNS[pattern]), 10 * limit(dtype)
    R = triangle(expected, dtype)
    H, E, dependent = echelon(R, thresholds_of(R, tol))
    assert dependent == expected
    assert H.dtype == E.dtype == dtype and loss(H) <= limit(dtype)
    assert (np.linalg.norm(R - H @ E, axis=0) <= limit(dtype) * np.linalg.norm(R, axis=0)).all()
    pivots = np.delete(E, expected, axis=1)
    assert not np.tril(pivots, -1).any() and (pivots.diagonal().real > 0).all() and not pivots.diagonal().imag.any()
    for width in (1, 50):
        span, found = Span.empty(R.dtype), []
        for start in range(0, 150, width):
            span, dependent = span.extended(R[: start + width, start : start + width], tol)
            found += [start + j for j in dependent]
        assert found == expected


@pytest.mark.parametrize("pattern", ["low rank", "one early"])
def test_the_span_is_far_smaller_than_a_square(pattern):
    span, _ = Span.empty(np.dtype(float)).extended(triangle(PATTERNS[pattern], float), 1e-13)
    assert sum(group.W.size for group in span.groups) <= (0 if pattern == "low rank" else 150 * 33)
