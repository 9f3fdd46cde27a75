"""Block classical Gram-Schmidt, once and twice: Algorithms 1 and 2 of Oktay and Carson (2023)."""

from bgs_mpi.methods.method import Method


class BCGS(Method):
    """2p − 1 reductions; the loss can exceed uκ²."""

    def push(self, X: range) -> None:
        Q = range(X.start)
        if Q:
            self.V.update(X, Q, self.V.inner(Q, X))
        self.intra(self.V, X)


class BCGSIPlus(BCGS):
    """4p − 3 reductions; loses u while uκ < 1."""

    def push(self, X: range) -> None:
        super().push(X)
        if X.start:
            super().push(X)
