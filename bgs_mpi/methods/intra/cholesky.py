"""Cholesky QR and its variants."""

import numpy as np

from bgs_mpi.panel import NOTHING, Panel


def cholqr(V: Panel, X: range) -> None:
    """One reduction; loses uκ²."""
    V.update(X, NOTHING, V.pythagorean(V.inner(X, X), X))


def cholqr2(V: Panel, X: range) -> None:
    """Two reductions; loses u while uκ² < 1."""
    cholqr(V, X)
    cholqr(V, X)


def shifted_cholqr3(V: Panel, X: range) -> None:
    """Three reductions; loses u while uκ is well below 1 (Fukaya et al., 2020)."""
    G = V.inner(X, X)
    # Their shift allows for an error of mu in each product. Ours are compensated, so the m is left out, and
    # each column is shifted by its own norm.
    shift = 11 * (len(X) + 1) * V.eps * G.diagonal()
    V.update(X, NOTHING, V.pythagorean(G + np.diag(shift), X))
    cholqr2(V, X)


def cholqr_mp(V: Panel, X: range) -> None:
    """One reduction, with the Gram matrix, its factor and the solve in u²; loses u + u²κ²."""
    V.update(X, NOTHING, V.pythagorean(V.inner(X, X, extended=len(X)), X, V.extended), V.extended)
