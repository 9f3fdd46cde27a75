"""Lagged BCGSI+ with a Pythagorean second pass and a normalized first one (Carson and Ma, arXiv:2411.07077)."""

import numpy as np

from bgs_mpi.methods.method import Method, pythagorean_gram


class BCGSIPlusP1S(Method):
    """p + 1 reductions; loses u while uκ² < 1."""

    def push(self, X: range) -> None:
        V, U = self.V, self.pending
        if X.start == 0:
            self.intra(V, X)
            return
        M = V.inner(range(X.stop), range(X.start - len(U), X.stop))  # [Q U X]ᴴ[U X]
        S, G = M[: X.start], M[X.start :, len(U) :]
        if U:
            S = self.second_pass(U, M, V.cholesky(pythagorean_gram(M, U, V.working), U), V.working)
        self.pending = X
        if X:
            self.first_pass(X, S, G)

    def first_pass(self, X: range, S: np.ndarray, G: np.ndarray) -> None:
        V = self.V
        V.update(X, range(X.start), S, V.cholesky(V.working.downdate(G, S, S), X))


class BCGSIPlusP2S(BCGSIPlusP1S):
    """2p reductions; loses u while uκ < 1."""

    def first_pass(self, X: range, S: np.ndarray, G: np.ndarray) -> None:
        self.V.update(X, range(X.start), S)
        self.intra(self.V, X)
