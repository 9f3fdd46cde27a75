"""Lagged BCGSI+ with a Pythagorean second pass and a normalized first one (Carson and Ma, arXiv:2411.07077)."""

import numpy as np

from bgs_mpi.methods.method import Method
from bgs_mpi.panel import through


class BCGSIPlusP1S(Method):
    """p + 1 reductions; loses u while uκ² < 1."""

    def push(self, X: range) -> None:
        V, (Q, U), s = self.V, self.before(X), len(self.pending)
        if X.start == 0:
            self.intra(V, X)
            return
        M = V.inner(through(Q, X), through(U, X))
        if U:
            # As in BCGSI+LS. It also turns UᴴX into QₖᴴX.
            M[: U.stop] = V.pythagorean(M[: U.stop], U)
            V.update(U, Q, M[: U.stop, :s])
        self.pending = X
        if X:
            self.first_pass(X, M[:, s:])

    def first_pass(self, X: range, M: np.ndarray) -> None:
        """M is [S; G] = [Q X]ᴴX."""
        self.V.update(X, range(X.start), self.V.pythagorean(M, X))


class BCGSIPlusP2S(BCGSIPlusP1S):
    """2p reductions; loses u while uκ < 1."""

    def first_pass(self, X: range, M: np.ndarray) -> None:
        self.V.update(X, range(X.start), M[: X.start])
        self.intra(self.V, X)
