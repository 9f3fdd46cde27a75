"""The small matrices of Arnoldi's process, A V Z = V H, where the columns of V Z are the search directions."""

import numpy as np
from scipy.linalg import norm, solve_triangular


def read_steps(K, count, recurrence=None, exponents=None):
    """The columns of Z and of H for one step, which made `count` products.

    K holds the coordinates in V of the vectors that the step began with, and then those of the vectors that it made,
    which were divided by 2**exponents. The directions are the first vectors, and A K[:, :count] = K B. So

        Z = K[:, :count],    H = K B.

    For plain products, B = [0; I]. For a Newton basis, row j of `recurrence` is (w, θ, γ) in

        A kⱼ = w kⱼ₋₁ + θ kⱼ + γ kⱼ₊₁.
    """
    given = K.shape[1] - count
    if exponents is not None:
        K = K * np.r_[np.ones(given), 2.0 ** exponents[:count]]
    B = np.eye(given + count, count, -given, dtype=K.dtype)
    if recurrence is not None:
        w, theta, gamma = recurrence[:count].T
        B = B * gamma + np.eye(count + 1, count) * theta + np.eye(count + 1, count, 1) * w
    return K[:, :count], K @ B


def divide_by_triangle(H, Z):
    """H Z⁻¹ for an upper triangular Z. This is the Hessenberg matrix of A in the basis V."""
    return solve_triangular(Z, H.T, trans="T").T


def combine_directions(Z, Y):
    """Z Y: the coordinates in V of the combinations Y of the directions."""
    return Z @ Y


def measure(Z, H):
    """The lengths ‖zⱼ‖, and the largest finite ‖hⱼ‖ / ‖zⱼ‖, which is a lower bound on ‖A‖."""
    lengths, images = (np.array([norm(column, check_finite=False) for column in A.T]) for A in (Z, H))
    with np.errstate(all="ignore"):
        gains = images / lengths
    return lengths, gains[np.isfinite(gains)].max(initial=0)


def inverse_growth(K, known=()):
    """The solution t of tᵀK = eᵀ for an upper triangular K, where |eⱼ| = 1. Its first entries may be known.

    As in LINPACK's condition estimate, each eⱼ is chosen to make |tⱼ| as large as it can be:

        σ = Σ tᵢ Kᵢⱼ over i < j,    eⱼ = −σ / |σ|, or 1 if σ = 0,    tⱼ = (eⱼ − σ) / Kⱼⱼ.

    Then |tⱼ| is a lower bound on the 1-norm of column j of K⁻¹.
    """
    t = np.r_[known, np.zeros(len(K) - len(known), K.dtype)]
    for j in range(len(known), len(K)):
        sigma = t[:j] @ K[:j, j]
        t[j] = ((-sigma / abs(sigma) if sigma else 1) - sigma) / K[j, j]
    return t


def sound_vectors(known, K, limit, block_limit, is_shifted):
    """How many leading columns of a new block of directions to keep, and t for all directions up to there.

    K holds the block's coordinates in V, and so ends in a triangle. `known` is t for the directions before it. With
    the columns scaled to length 1, the block is cut before the first column for which |tⱼ| reaches `limit`, or for
    which the same estimate for the triangle alone reaches `block_limit`. After a shifted Cholesky factorization, a
    column with nothing above its diagonal stands for a zero vector, and cuts the block too.
    """
    start = len(known)
    with np.errstate(all="ignore"):
        unit = K / [norm(column, check_finite=False) for column in K.T]
        t = inverse_growth(np.c_[np.eye(len(K), start), unit], known)
        is_sound = (abs(t[start:]) < limit) & (abs(inverse_growth(unit[start:])) < block_limit)
    if is_shifted:
        is_sound &= np.triu(K, 1 - start).any(axis=0)
    kept = [*is_sound, False].index(False)
    return kept, t[: start + kept]
