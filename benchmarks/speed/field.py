"""The contenders for factoring one matrix. All but Basis overwrite a copy of it, which is made outside the timing."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

import bgs_mpi as bgs
from speed import blas_peers
from speed.petsc_peers import SlepcBasis
from speed.race import Contender


class Field:
    def __init__(self, X: np.ndarray, order: Any = "F") -> None:
        self._X = X
        self._work = self._Q = np.empty_like(X, order=order)

    def _contender(self, name: str, run: Callable[[], int]) -> Contender:
        def reset() -> None:
            self._Q = self._work
            self._work[...] = self._X

        return Contender(name, run, reset, lambda: bgs.loss_of_orthogonality(self._Q))

    def ours(self, method: str, s: int | None, name: str = "", overwrite: bool = True) -> Contender:
        def run() -> int:
            result = bgs.qr(self._work, s, method=method, overwrite=overwrite)
            self._Q = result.Q
            return result.stats.syncs

        return self._contender(name or (method if s else "qr(X)"), run)

    def appending(self, s: int) -> Contender:
        """Includes allocating the basis and copying each block into it."""

        def run() -> int:
            rows, n = self._X.shape
            basis = bgs.Basis(rows, capacity=n)
            for start in range(0, n, s):
                basis.append(self._work[:, start : start + s])
            self._Q = basis.Q
            return basis.stats.syncs

        return self._contender("Basis.append", run)

    @cached_property
    def _slepc(self) -> SlepcBasis:
        return SlepcBasis(self._X)

    def slepc(self, kind: str, s: int | None) -> Contender:
        return self._slepc.contender(kind, s)

    def bcgsi_plus(self, s: int) -> Contender:
        return self._contender("BCGSI+ on BLAS", lambda: blas_peers.bcgsi_plus(self._work, s))

    def whole_matrix_peers(self) -> list[Contender]:
        work, spare = self._work, np.empty_like(self._work)
        return [
            *(self.slepc(kind, None) for kind in ("CHOL", "TSQR", "GS")),
            self._contender("CholQR2 on BLAS", lambda: blas_peers.cholqr2(work, invert=False)),
            self._contender("CholQR2 on BLAS, by inverses", lambda: blas_peers.cholqr2(work, invert=True)),
            self._contender("shifted CholQR3 on BLAS", lambda: blas_peers.shifted_cholqr3(work)),
            self._contender("TSQR on LAPACK", lambda: blas_peers.tsqr(work, spare)),
        ]
