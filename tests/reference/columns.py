"""Copying and measuring tall columns, and entering new ones in R."""

from fractions import Fraction

import numpy as np


def squared_norms_extended(V):
    """Σᵢ |vᵢⱼ|² for each column j, as exact rationals."""
    return [sum(Fraction(part) ** 2 for part in np.r_[column.real, column.imag].tolist()) for column in V.T]


def load_block(V, X, start, least, most):
    """V with X in its columns from `start` on. None if X does not fit, or if a column needs scaling.

    A column needs none if least ≤ maxᵢ max(|Re xᵢ|, |Im xᵢ|) < most.
    """
    stop, sizes = start + X.shape[1], np.maximum(abs(X.real), abs(X.imag)).max(axis=0)
    if len(X) != len(V) or stop > V.shape[1] or not ((least <= sizes) & (sizes < most)).all():
        return None
    return np.c_[V[:, :start], X, V[:, stop:]]


def follow(R, row, count, column):
    """R with R[row + i, column + i] = 1 for i < count, or None if R is too small."""
    if row + count > R.shape[0] or column + count > R.shape[1]:
        return None
    R = R.copy()
    R[row + np.arange(count), column + np.arange(count)] = 1
    return R


def narrow_in_place(doubles):
    """Each number, rounded to the nearest in single precision."""
    return doubles.astype(np.float32)
