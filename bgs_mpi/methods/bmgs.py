"""Block modified Gram-Schmidt."""

from bgs_mpi.methods.method import Method


class BMGS(Method):
    """p(p + 1)/2 reductions; loses uκ."""

    def push(self, X: range) -> None:
        for Q_j in self.V.blocks_before(X):
            self.V.update(X, Q_j, self.V.inner(Q_j, X))
        self.intra(self.V, X)

    def first_products(self, width: int) -> int:
        V = self.V
        earlier = V.blocks_before(range(V.width - 1, V.width)) if V.width else []
        return (len(earlier[0]) if earlier else V.width or width) * width
