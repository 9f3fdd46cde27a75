"""Block classical Gram-Schmidt with the Pythagorean inner product, once and twice (Carson et al., 2021 and 2025)."""

from bgs_mpi.methods.method import Method
from bgs_mpi.panel import through


class BCGSPIP(Method):
    """p reductions; loses uκ² while uκ² < 1."""

    def push(self, X: range) -> None:
        V, Q = self.V, range(X.start)
        if not Q:
            self.intra(V, X)
            return
        M = V.inner(through(Q, X), X)  # [S; G] = [Q X]ᴴX
        V.update(X, Q, V.pythagorean(M, X))  # TᴴT = G − SᴴS, and X ← (X − QS)T⁻¹


class BCGSPIPIPlus(BCGSPIP):
    """2p − 1 reductions; loses u while uκ² < 1."""

    def push(self, X: range) -> None:
        super().push(X)
        if X.start:
            super().push(X)
