"""The Cholesky factor of a routine step of `auto`, and the tests that decide whether it may be used."""

import numpy as np


def pythagorean(M, k):
    """[W; T] for M = [W; Ω], where W has k rows, and T is upper triangular with TᴴT = Ω − WᴴW. Or else None."""
    W, omega = M[:k], M[k:]
    try:
        return np.r_[W, np.linalg.cholesky(omega - W.conj().T @ W).conj().T]
    except np.linalg.LinAlgError:
        return None


def squared_distance(M):
    """‖M − [0; I]‖² in the Frobenius norm. For M = [Q U]ᴴU, it is zero if U is orthonormal and orthogonal to Q."""
    rows, s = M.shape
    return np.linalg.norm(M - np.eye(rows, s, s - rows)) ** 2


def squared_condition(F):
    """‖DT⁻¹‖² in the Frobenius norm, where T is the triangle at the bottom of F, and D holds F's column norms."""
    return np.linalg.norm(np.diag(np.linalg.norm(F, axis=0)) @ np.linalg.inv(F[len(F) - F.shape[1] :])) ** 2


def sound_factor(M, k, s, most_distance, most_condition):
    """pythagorean(M, k) for M = [Q U X]ᴴ[U X], where Q has k columns and U has s. None unless two tests pass.

    U's columns of M have a squared distance of at most `most_distance`, and X's columns of the factor have a squared
    condition below `most_condition`.
    """
    F = pythagorean(M, k)
    if F is None or squared_distance(M[: k + s, :s]) > most_distance:
        return None
    return F if squared_condition(F[:, s:]) < most_condition else None


def scaled_eigenvalues(gram):
    """Of D⁻¹ gram D⁻¹, where D² is the diagonal of gram. They ascend."""
    lengths = np.sqrt(gram.diagonal().real)
    return np.linalg.eigvalsh(gram / np.outer(lengths, lengths))


def has_spectrum_within(gram, least, most):
    """Whether least < λ < most for all those eigenvalues λ."""
    eigenvalues = scaled_eigenvalues(gram)
    return least < eigenvalues[0] and eigenvalues[-1] < most
