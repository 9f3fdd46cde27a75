"""A KSP's solve, on our solver and with PETSc's bookkeeping."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from bgs_mpi.calls.agreement import allocate_together
from bgs_mpi.calls.prologue import Clock, plain_numpy
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.krylov import noise
from bgs_mpi.krylov.diagnosis import is_nonlinear
from bgs_mpi.krylov.restarts import Solver
from bgs_mpi.operators import Faults
from bgs_mpi.petsc.c_interface import failure_of, identity, set_failure
from bgs_mpi.petsc.convergence import ConvergenceTest, Why
from bgs_mpi.petsc.options import Settings
from bgs_mpi.petsc.products import Product, Vectors, may_be_callers_code


class Workspace:
    """What lasts from one solve to the next: the basis, and while the operators stay the same, the Newton shifts."""

    def __init__(self, A: Any, settings: Settings, left: bool, comm: Communicator) -> None:
        rows, columns = A.getLocalSize()
        if rows != columns:
            raise InputError(f"the matrix must be square and split alike both ways, but has {rows} × {columns} here")
        self.comm, self.made_for = comm, (settings, left)
        self._settings, self._left, self._faults = settings, left, Faults(comm)
        self.solver = Solver(rows, 1, np.dtype(PETSc.ScalarType), settings.for_solver(left), self._faults)
        self._vectors = Vectors()
        self._A, self._inverse, self._projector = (
            Product(name, self._vectors, self._faults)
            for name in ("the matrix", "the preconditioner", "the null space")
        )
        self._M: Product | None = None
        self._system: tuple[Any, ...] = ()
        self._by_differences = self._excuses_noise = False
        self._pc: Any = None

    @property
    def solving(self) -> bool:
        return self._pc is not None

    def destroy(self) -> None:
        self._vectors.destroy()
        del self.solver  # It refers back to this object, so the basis would wait for Python's garbage collector.

    def solve(self, ksp: Any, b: Any, x: Any, transposed: bool) -> None:
        self._faults.first, self._excuses_noise = None, not self._settings.strict
        with self._operators_of(ksp, x, transposed), Clock(self.comm), plain_numpy(), x as entries:
            B, X = b.getArray(readonly=True)[:, None], entries[:, None]
            test = ConvergenceTest(ksp, partial(self._is_at_noise_floor, B, X), self._faults)
            if failure_of(self._pc):  # The first norm then tells the other ranks.
                B = np.full_like(B, np.inf)
            try:
                outcome = self.solver.solve(B, X, test, test.limit, not ksp.getInitialGuessNonzero())
            except InputError:
                self._report_not_finite(ksp, X)
                return
            if self._faults.first:  # It came after the last reduction, so no other rank waits.
                raise self._faults.first
            if test.conclude(outcome.reason, outcome.norms[0]) < 0 and outcome.misled:
                self._diagnose(B)

    @contextmanager
    def _operators_of(self, ksp: Any, x: Any, transposed: bool) -> Iterator[None]:
        """Point the solver at the KSP's operators. What it has learned of them holds until they change."""
        (A, P), pc = ksp.getOperators(), ksp.getPC()
        null = A.getTransposeNullSpace() if transposed else A.getNullSpace()
        system = (identity(A), identity(P), identity(pc)[0], pc.getType(), bool(null), transposed)
        if system != self._system:
            self._vectors.fit(x, for_callers_code=may_be_callers_code(A) or may_be_callers_code(pc))
            self._M = None if pc.getType() == "none" and not (null and self._left) else self._inverse
            project = (lambda X: self._projector.apply(X, X)) if null else None
            self.solver.use(self._A, self._M, project, lambda: set_failure(self._pc, 0))
            self._system, self._by_differences = system, A.getType() == "mffd"
        precondition = pc.applyTranspose if transposed else pc.apply

        def precondition_and_project(given: Any, out: Any) -> None:
            precondition(given, out)
            null.remove(out)

        self._A.function = A.multTranspose if transposed else A.mult
        # On the left, a part in the null space would be a residual that no x can remove.
        self._inverse.function = precondition_and_project if null and self._left else precondition
        self._projector.function, self._pc = lambda _, out: null.remove(out), pc
        try:
            yield
        finally:
            self._A.function = self._inverse.function = self._projector.function = self._pc = None

    def _is_at_noise_floor(self, b: np.ndarray, best: np.ndarray, estimate: float) -> bool:
        if not self._excuses_noise or self.solver.has_drifted(best):
            return False
        work = allocate_together(len(b), noise.COLUMNS, b.dtype, self.comm)
        self.solver.iterate(work[:, :1])
        sample = noise.measure(self._A, self._M, b, work, self._faults)
        self._excuses_noise = sample.leaves_a_solution(self._by_differences)
        return self._excuses_noise and sample.explains_residual(estimate, self._left, self._by_differences)

    def _report_not_finite(self, ksp: Any, x: np.ndarray) -> None:
        """As in PETSc, a failed preconditioner leaves x infinite, for the programs that never read the reason."""
        if failure := max(self.comm.allgather(failure_of(self._pc)), key=abs):
            set_failure(self._pc, failure)
            x[...] = np.inf
        ksp.setResidualNorm(math.inf)
        ksp.setConvergedReason(Why.DIVERGED_PCSETUP_FAILED if failure else Why.DIVERGED_NANORINF)

    def _diagnose(self, like: np.ndarray) -> None:
        if self._M is None or self._settings.flexible:
            return
        if is_nonlinear(self._M, like, self._faults) and self.comm.rank == 0:
            warnings.warn("the preconditioner changes or is not linear: pass -ksp_bgs_flexible", stacklevel=1)
