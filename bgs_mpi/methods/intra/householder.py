"""TSQR: Householder QR of each rank's rows, then of pairs of triangles up a tree."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from bgs_mpi.comm.communicator import Split
from bgs_mpi.panel import Panel


def _factor_in_place(block: np.ndarray) -> np.ndarray:
    """Overwrite the first min(rows, s) columns with Q, and return R, which has that many rows."""
    height, workspace = min(block.shape), 64 * block.shape[1]
    if height == 0:
        return block[:0].copy()
    geqrf, orgqr = get_lapack_funcs(("geqrf", "orgqr"), dtype=block.dtype)
    reflectors, tau, _, _ = geqrf(block, lwork=workspace, overwrite_a=True)
    R = np.triu(reflectors[:height])
    Q, _, _ = orgqr(reflectors[:, :height], tau, lwork=workspace, overwrite_a=True)
    if not np.may_share_memory(Q, block):
        block[:, :height] = Q
    return R


def _merge(upper: np.ndarray, lower: np.ndarray) -> tuple[np.ndarray, Split]:
    # Short triangles keep their true height: Q could put weight on rows of padding, which do not exist.
    stacked = np.asfortranarray(np.vstack([upper, lower]))
    R = _factor_in_place(stacked)
    Q = stacked[:, : len(R)]
    return R, lambda share: (Q[: len(upper)] @ share, Q[len(upper) :] @ share)


def _signs(R: np.ndarray) -> np.ndarray:
    """The diagonal matrix that makes R's diagonal, which LAPACK leaves real, non-negative."""
    return np.diag(np.where(R.diagonal().real < 0, -1, 1).astype(R.dtype))


def householder(V: Panel, X: range) -> None:
    """One tree; loses u whatever the block."""
    leaf = _factor_in_place(V.columns(X))
    R, share = V.comm.tree(leaf, _merge, _signs)
    if len(R) < len(X):
        raise V.breakdown(X, f"it has {len(X)} columns but only {len(R)} rows")
    if not np.isfinite(R).all():
        raise V.breakdown(X, "it is not finite")
    V.recombine(X, X[: len(leaf)], share, _signs(R) @ R @ V.rows_of_R(X))
