"""Low-synchronization BCGSI+, plain and in mixed precision: Algorithms 3 and 4 of Oktay and Carson (2023)."""

from bgs_mpi.methods.method import Method, pythagorean_gram


class BCGSIPlusLS(Method):
    """p reductions; loses uκ² while uκ² < 1."""

    normalizes_pending = False
    mixed = False

    def push(self, X: range) -> None:
        V, U = self.V, self.pending
        if U:
            precision = V.extended if self.mixed else V.working
            # [[W, Z], [Ω, Y]] = [Q U]ᴴ[U X]
            M = V.inner(range(U.stop), range(U.start, X.stop), extended=len(U) if self.mixed else 0)
            R = V.cholesky(pythagorean_gram(M, U, precision), U, precision)
            S = self.second_pass(U, M, R, precision)
        elif X.start:
            # The paper has no flush in mid-stream. After one there is nothing to share the reduction with.
            S = V.inner(range(X.start), X)
        if X and X.start:
            V.update(X, range(X.start), S)
        self.pending = X


class BCGSIPlusLSMP(BCGSIPlusLS):
    """p reductions, in u²; loses u + u²κ(U)², where U is a block after its first projection."""

    mixed = True
