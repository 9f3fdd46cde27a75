"""SLEPc's BVOrthogonalize and PETSc's GMRES."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

import bgs_mpi as bgs
from speed.race import COMM, Contender

# PETSc counts its own reductions.
_reductions = ctypes.c_double.in_dll(ctypes.CDLL(PETSc.__file__), "petsc_allreduce_ct")


def versions() -> str:
    return "SLEPc {}.{}.{}, PETSc {}.{}.{}".format(*SLEPc.Sys.getVersion(), *PETSc.Sys.getVersion())


class SlepcBasis:
    """One BV for all SLEPc contenders on a matrix."""

    def __init__(self, X: np.ndarray) -> None:
        self._X, self._n = X, X.shape[1]
        self._bv = SLEPc.BV().create(COMM)
        self._bv.setSizes((len(X), PETSc.DECIDE), self._n)
        self._bv.setFromOptions()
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
            return bgs.loss_of_orthogonality(entries)

    def contender(self, kind: str, s: int | None) -> Contender:
        """GS refines by itself; CHOL and TSQR run twice. The product of their two R factors is not even timed."""
        passes, width = 1 if kind == "GS" else 2, s or self._n

        def run() -> int:
            before, starts = _reductions.value, range(0, self._n, width)
            self._bv.setOrthogonalization(block=getattr(SLEPc.BV.OrthogBlockType, kind))
            for start in starts:
                self._bv.setActiveColumns(start, min(start + width, self._n))
                for _ in range(passes):
                    self._bv.orthogonalize(self._R)
            trees = passes * len(starts) if kind == "TSQR" else 0
            return int(_reductions.value - before) + trees

        name = f"SLEPc {kind}{' twice' * (passes - 1)}{'' if s else ', whole'}"
        return Contender(name, run, self._reset, self._loss)


def gmres(name: str, A: Any, B: np.ndarray, rtol: float, maxiter: int, refine: bool) -> Contender:
    """Unpreconditioned GMRES(60) on each column of B in turn. Assembly and set-up are not timed."""
    size = (A.shape[0], A.shape[1])
    matrix = PETSc.Mat().createAIJ((size, size), csr=(A.indptr, A.indices, A.data), comm=COMM)
    options = PETSc.Options()
    options["ksp_gmres_cgs_refinement_type"] = "refine_always" if refine else "refine_never"
    solver = PETSc.KSP().create(COMM)
    solver.setOperators(matrix)
    solver.setType("gmres")
    solver.getPC().setType("none")
    solver.setGMRESRestart(60)
    solver.setTolerances(rtol=rtol, atol=0, max_it=maxiter)
    solver.setFromOptions()
    pairs = [matrix.createVecs() for _ in B.T]
    for (_, b), column in zip(pairs, B.T, strict=True):
        b.array[:] = column

    def run() -> int:
        before = _reductions.value
        for x, b in pairs:
            solver.solve(b, x)
        return int(_reductions.value - before)

    def residual() -> float:
        return max((b - matrix * x).norm() / b.norm() for x, b in pairs)

    return Contender(name, run, lambda: None, residual)
