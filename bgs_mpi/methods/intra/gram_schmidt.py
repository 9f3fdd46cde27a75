"""Gram-Schmidt a column at a time."""

from bgs_mpi.methods.intra.cholesky import cholqr
from bgs_mpi.panel import NOTHING, Panel


def cgs(V: Panel, X: range) -> None:
    """Classical: 2s − 1 reductions."""
    for j in range(len(X)):
        Q, x = X[:j], X[j : j + 1]
        if Q:
            V.update(x, Q, V.inner(Q, x))
        cholqr(V, x)


def mgs(V: Panel, X: range) -> None:
    """Modified: s reductions, as a column's norm travels with its products with the later columns."""
    for j in range(len(X)):
        x, later = X[j : j + 1], X[j + 1 :]
        products = V.inner(x, X[j:])
        norm = V.pythagorean(products[:, :1], x)
        V.update(x, NOTHING, norm)
        if later:
            V.update(later, x, products[:, 1:] / norm)
