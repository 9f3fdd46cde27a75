"""The contenders for factoring one matrix. All but Basis overwrite a copy of it, which is made outside the timing."""

from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

import bgs_mpi as bgs
from speed import blas_peers
from speed.race import Contender

if TYPE_CHECKING:
    from speed.petsc_peers import SlepcBasis

KAPPA = 1e6
"""Large enough that no contender can skip a second pass."""


class Field:
    def __init__(
        self, X: np.ndarray, order: Any = "F", loss: Callable[[np.ndarray], float] = bgs.loss_of_orthogonality
    ) -> None:
        self._X, self._loss = X, loss
        self._work = self._Q = np.empty_like(X, order=order)

    def _reset(self) -> None:
        self._Q = self._work
        self._work[...] = self._X

    def _contender(self, name: str, run: Callable[[], int]) -> Contender:
        return Contender(name, run, self._reset, lambda: self._loss(self._Q))

    def peer(self, name: str, factor_in_place: Callable[[np.ndarray], int]) -> Contender:
        return self._contender(name, lambda: factor_in_place(self._work))

    def ours(
        self, method: str, s: int | None, name: str = "", overwrite: bool = True, package: ModuleType = bgs
    ) -> Contender:
        def run() -> int:
            result = package.qr(self._work, s, method=method, overwrite=overwrite)
            self._Q = result.Q
            return result.stats.syncs

        return self._contender(name or (method if s else "qr(X)"), run)

    def basis(self, call: str, s: int, name: str = "", package: ModuleType = bgs) -> Contender:
        """`push` or `append`. The constructor is set-up, as the BV's is, but copying each block in is timed."""
        rows, n = self._X.shape
        blocks = [self._work[:, start : start + s] for start in range(0, n, s)]
        basis: Any = None

        def reset() -> None:
            nonlocal basis
            # The last basis goes first, so that the new one can have its pages.
            basis = None
            self._reset()
            basis = package.Basis(rows, capacity=n)

        def run() -> int:
            before, add = basis.stats.syncs, getattr(basis, call)
            for block in blocks:
                add(block)
            if call == "push":
                basis.flush()
            return basis.stats.syncs - before

        return Contender(name or call, run, reset, lambda: bgs.loss_of_orthogonality(basis.Q))

    @cached_property
    def _slepc(self) -> "SlepcBasis":
        # The threaded suites run where there is no SLEPc.
        from speed.petsc_peers import SlepcBasis

        return SlepcBasis(self._X)

    def slepc(self, kind: str, s: int | None) -> Contender:
        return self._slepc.contender(kind, s)

    def bcgsi_plus(self, s: int) -> Contender:
        return self._contender("BCGSI+ on BLAS", lambda: blas_peers.bcgsi_plus(self._work, s))

    def cholqr2_peers(self) -> list[Contender]:
        return [
            self._contender("CholQR2 on BLAS", lambda: blas_peers.cholqr2(self._work, invert=False)),
            self._contender("CholQR2 on BLAS, by inverses", lambda: blas_peers.cholqr2(self._work, invert=True)),
        ]

    def whole_matrix_peers(self) -> list[Contender]:
        """The last is TSQR. SLEPc's own TSQR and GS take several times as long, and are left out."""
        work, spare = self._work, np.empty_like(self._work)
        return [
            self.slepc("CHOL", None),
            *self.cholqr2_peers(),
            self._contender("shifted CholQR3 on BLAS", lambda: blas_peers.shifted_cholqr3(work)),
            self._contender("TSQR on LAPACK", lambda: blas_peers.tsqr(work, spare)),
        ]
