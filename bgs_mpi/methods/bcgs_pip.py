"""Block classical Gram-Schmidt with the Pythagorean inner product, once and twice (Carson et al., 2021 and 2025)."""

from bgs_mpi.methods.method import Method, pythagorean_gram


class BCGSPIP(Method):
    """p reductions; loses uκ² while uκ² < 1."""

    def push(self, X: range) -> None:
        V, Q = self.V, range(X.start)
        if not Q:
            self.intra(V, X)
            return
        M = V.inner(range(X.stop), X)  # [S; XᴴX] = [Q X]ᴴX
        T = V.cholesky(pythagorean_gram(M, X, V.working), X)
        V.update(X, Q, M[: len(Q)], T)


class BCGSPIPIPlus(BCGSPIP):
    """2p − 1 reductions; loses u while uκ² < 1."""

    def push(self, X: range) -> None:
        super().push(X)
        if X.start:
            super().push(X)
