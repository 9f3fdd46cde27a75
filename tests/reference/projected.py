"""The small least-squares problem of GMRES, min ‖g − H y‖. The C routines solve it by plane rotations."""

import numpy as np


def minimizer(H, g):
    """The y that makes ‖g − H y‖ least, with yⱼ = 0 for each column that adds nothing to those before it."""
    ranks = [0] + [np.linalg.matrix_rank(H[:, : j + 1]) for j in range(H.shape[1])]
    used, y = np.diff(ranks) > 0, np.zeros(H.shape[1], H.dtype)
    if used.any():
        y[used] = np.linalg.lstsq(H[:, used], g, rcond=None)[0]
    return y


def fold(H, G, sizes):
    """The residual norms: entry (k, i) is sizesᵢ · min ‖gᵢ − H[:, :k] y‖, for columns gᵢ of length 1."""
    leading = [H[:, :k] for k in range(H.shape[1] + 1)]
    return sizes * np.array([[np.linalg.norm(g - part @ minimizer(part, g)) for g in G.T] for part in leading])


def substitute(H, g, used, lengths, scale):
    """scale · y and ‖diag(lengths) y‖, where y is the minimizer over the first `used` columns, followed by zeros."""
    y = np.r_[minimizer(H[:, :used], g), np.zeros(H.shape[1] - used)]
    return scale * y, np.linalg.norm(lengths * y)
