"""Low-synchronization BCGSI+, plain and in mixed precision: Algorithms 3 and 4 of Oktay and Carson (2023)."""

from bgs_mpi.methods.method import Method, State
from bgs_mpi.panel import through


class BCGSIPlusLS(Method):
    """p reductions; loses uκ², and can break down well before uκ² reaches 1."""

    state = State.PROJECTED
    guards_numpy = True
    mixed = False

    def push(self, X: range) -> None:
        V, (Q, U), s = self.V, self.before(X), len(self.pending)
        precision = V.extended if self.mixed else V.working
        if U:
            M = V.inner(through(Q, U), through(U, X), s if self.mixed else 0)  # [[W, Z], [Ω, Y]]
            F = V.pythagorean(M, U, precision)  # [[W, Z], [T, P]]
            V.update(U, Q, F[:, :s], precision)  # Qₖ = (U − QW)T⁻¹
            if X:
                V.update(X, through(Q, U), F[:, s:])  # the next U is X − [Q Qₖ][Z; P], in u
        elif Q:
            # The paper has no flush in mid-stream. After one, there is nothing to share this reduction with.
            V.update(X, Q, V.inner(Q, X))
        self.pending = X

    def first_products(self, width: int) -> int:
        return self.V.width * (len(self.pending) + width)


class BCGSIPlusLSMP(BCGSIPlusLS):
    """p reductions, in u²; loses u + u²κ(U)², where U is a block after its first projection."""

    mixed = True
