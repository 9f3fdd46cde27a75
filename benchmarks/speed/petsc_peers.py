"""SLEPc's BVOrthogonalize and PETSc's GMRES."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

import bgs_mpi as bgs
from speed.network import Traffic
from speed.race import COMM, Contender


class SlepcBasis:
    """One BV for all SLEPc contenders on a matrix. B is this rank's rows of the inner product's matrix, if any."""

    def __init__(self, X: np.ndarray, B: Any = None) -> None:
        self._X, self._n, self._B = X, X.shape[1], B
        self._bv = SLEPc.BV().create(COMM)
        self._bv.setSizes((len(X), PETSc.DECIDE), self._n)
        self._bv.setFromOptions()
        if B is not None:
            self._bv.setMatrix(matrix(B), False)
        self._R = PETSc.Mat().createDense([self._n, self._n], comm=PETSc.COMM_SELF).setUp()

    @contextmanager
    def _entries(self) -> Iterator[np.ndarray]:
        self._bv.setActiveColumns(0, self._n)
        matrix = self._bv.getMat()
        yield matrix.getDenseArray()
        self._bv.restoreMat(matrix)

    def _reset(self) -> None:
        with self._entries() as entries:
            entries[...] = self._X

    def _loss(self) -> float:
        with self._entries() as entries:
            return bgs.loss_of_orthogonality(entries, product=self._B)

    def contender(self, kind: str, s: int | None) -> Contender:
        """GS refines by itself, and CHOL runs twice. The product of its two R factors is not even timed."""
        passes, width = 1 if kind == "GS" else 2, s or self._n

        def run() -> int:
            self._bv.setOrthogonalization(block=getattr(SLEPc.BV.OrthogBlockType, kind))
            for start in range(0, self._n, width):
                self._bv.setActiveColumns(start, min(start + width, self._n))
                for _ in range(passes):
                    self._bv.orthogonalize(self._R)
            return passes * (self._n // width)

        name = f"SLEPc {kind}{' twice' * (passes - 1)}{'' if s else ', whole'}"
        return Contender(name, run, self._reset, self._loss)


def matrix(rows: Any) -> PETSc.Mat:
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=(rows.indptr, rows.indices, rows.data), comm=COMM)


def solver(name: str, A: PETSc.Mat, B: np.ndarray, options: dict[str, Any], pc: PETSc.PC | None = None) -> Contender:
    """A KSP that solves for each column of B in turn, with no preconditioner unless given one. Set-up is not timed."""
    ksp = PETSc.KSP().create(COMM)
    if pc:
        ksp.setPC(pc)
    else:
        ksp.setOperators(A)
        ksp.getPC().setType("none")
    database = PETSc.Options()
    for option, value in options.items():
        database[option] = value
    ksp.setFromOptions()
    ksp.setUp()
    for option in options:
        del database[option]
    pairs = [A.createVecs() for _ in B.T]
    for (_, b), column in zip(pairs, B.T, strict=True):
        b.array[:] = column

    def run() -> Traffic:
        iterations = 0
        for x, b in pairs:
            ksp.solve(b, x)
            iterations += ksp.getIterationNumber()
        return Traffic(collectives=iterations // options.get("ksp_bgs_step", 1), messages=iterations)

    def residual() -> float:
        contender.iterations = ksp.getIterationNumber()
        return max((b - A * x).norm() / b.norm() for x, b in pairs)

    contender = Contender(name, run, error=residual)
    return contender
