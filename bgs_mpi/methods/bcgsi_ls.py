"""Low-synchronization BCGSI+, plain and in mixed precision: Algorithms 3 and 4 of Oktay and Carson (2023)."""

from bgs_mpi.methods.method import Method


class BCGSIPlusLS(Method):
    """p reductions; loses uκ² while uκ² < 1."""

    normalizes_pending = False
    mixed = False

    def push(self, X: range) -> None:
        V, U, s = self.V, self.pending, len(self.pending)
        precision = V.extended if self.mixed else V.working
        if U:
            # [[W, Z], [Ω, Y]] = [Q U]ᴴ[U X]
            M = V.inner(range(U.stop), range(U.start, X.stop), extended=s if self.mixed else 0)
            # [[W, Z], [R, P]], with RᴴR = Ω − WᴴW and P = R⁻ᴴ(Y − WᴴZ)
            F = V.pythagorean(M, U, precision)
            # Qₖ = (U − QW)R⁻¹
            V.update(U, range(U.start), F[:, :s], precision)
            if X:
                # The next U is X − [Q Qₖ][Z; P], in u.
                V.update(X, range(U.stop), precision.rounded(F[:, s:]))
        elif X.start:
            # The paper has no flush in mid-stream. After one, there is nothing to share this reduction with.
            V.update(X, range(X.start), V.inner(range(X.start), X))
        self.pending = X


class BCGSIPlusLSMP(BCGSIPlusLS):
    """p reductions, in u²; loses u + u²κ(U)², where U is a block after its first projection."""

    mixed = True
