"""A KSP's solve, on our solver and with PETSc's bookkeeping."""

import math
import warnings
from typing import Any

import numpy as np
from petsc4py import PETSc

from bgs_mpi.calls.prologue import Clock, plain_numpy
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.krylov.diagnosis import is_nonlinear
from bgs_mpi.krylov.restarts import Options, Solver
from bgs_mpi.krylov.result import Reason
from bgs_mpi.operators import Faults, LinearMap
from bgs_mpi.petsc.products import Product, Vectors, is_callers_code

_Why = PETSc.KSP.ConvergedReason


class Workspace:
    """What lasts from one solve to the next: the basis, and while the operators stay the same, the Newton shifts."""

    def __init__(self, A: Any, options: Options, comm: Communicator) -> None:
        rows, columns = A.getLocalSize()
        if rows != columns:
            raise InputError(f"the matrix must be square and split alike both ways, but has {rows} × {columns} here")
        self.comm, self.solving = comm, False
        self._faults, self._flexible = Faults(comm), options.flexible
        self.solver = Solver(rows, 1, np.dtype(PETSc.ScalarType), options, self._faults)
        self._system: tuple[Any, ...] = ()
        self._M: LinearMap | None = None

    def solve(self, ksp: Any, b: Any, x: Any, transposed: bool) -> None:
        self._follow(ksp, x, transposed)
        judge = Judge(ksp, self._faults)
        self._faults.first, self.solving = None, True
        try:
            with Clock(self.comm), plain_numpy(), x as entries:
                columns = b.getArray(readonly=True)[:, None], entries[:, None]
                outcome = self.solver.solve(*columns, judge, judge.limit, not ksp.getInitialGuessNonzero())
        except InputError:
            # NaN or overflow. PETSc's test tells whether a failed preconditioner is behind it.
            ksp.setResidualNorm(math.inf)
            ksp.setConvergedReason(min(ksp.callConvergenceTest(ksp.its, math.inf), 0) or _Why.DIVERGED_NANORINF)
            return
        finally:
            self.solving = False
        if self._faults.first:  # It came after the last reduction, so no other rank waits.
            raise self._faults.first
        if judge.verdict(outcome.reason, outcome.norms[0]) < 0 and outcome.misled and not self._flexible:
            self._diagnose(columns[0])

    def _diagnose(self, like: np.ndarray) -> None:
        with plain_numpy():
            changes = self._M is not None and is_nonlinear(self._M, like, self._faults)
        if changes and self.comm.rank == 0:
            warnings.warn("the preconditioner changes or is not linear: pass -ksp_bgs_flexible", stacklevel=1)

    def _follow(self, ksp: Any, x: Any, transposed: bool) -> None:
        """Point the solver at the KSP's operators, if they have changed."""
        (A, P), pc = ksp.getOperators(), ksp.getPC()
        null = A.getTransposeNullSpace() if transposed else A.getNullSpace()
        system = (A, A.stateGet(), P, P.stateGet(), pc, pc.getType(), null, transposed)
        if system == self._system:
            return
        vectors = Vectors(x, for_callers_code=is_callers_code(A) or is_callers_code(pc))
        product = Product("the matrix", A.multTranspose if transposed else A.mult, vectors, self._faults)
        inverse = Product("the preconditioner", pc.applyTranspose if transposed else pc.apply, vectors, self._faults)
        project = (lambda X: vectors.lend(lambda _, out: null.remove(out), X, X)) if null else None
        self._M, self._system = None if pc.getType() == "none" else inverse, system
        self.solver.use(product, self._M, project)


class Judge:
    """Keeps the KSP's books, and lets its convergence test decide."""

    def __init__(self, ksp: Any, faults: Faults) -> None:
        self._ksp, self._faults = ksp, faults
        self._rtol, self._atol, _, self.limit = ksp.getTolerances()
        self._logged, self._reason = -1, 0

    def targets(self, b_norms: list[float]) -> list[float]:
        return [max(self._rtol * b_norms[0], self._atol)]

    def judge(self, iteration: int, norms: list[float], recomputed: bool) -> bool:
        ksp, call, (norm,) = self._ksp, self._faults.call, norms
        ksp.setResidualNorm(norm)
        if iteration > self._logged:
            self._logged = iteration
            ksp.setIterationNumber(iteration)
            ksp.logConvergenceHistory(norm)
            call("a monitor", ksp.monitor, iteration, norm)
        # Convergence is confirmed on the recomputed residual, but divergence stands.
        if self._reason >= 0:
            self._reason = call("the convergence test", ksp.callConvergenceTest, iteration, norm) or 0
        return self._reason != 0

    def verdict(self, ending: Reason, norm: float) -> int:
        """Tell the KSP why the solve ended, and the norm of the residual that it leaves."""
        ksp, reason = self._ksp, self._reason
        if ending is not Reason.CONVERGED:
            reason = _Why.DIVERGED_MAX_IT if ending is Reason.MAXITER else _Why.DIVERGED_BREAKDOWN
            # A smoother asks for a number of iterations, and the rest of them would change nothing.
            if ksp.callConvergenceTest(self.limit, norm) == _Why.CONVERGED_ITS:
                reason = _Why.CONVERGED_ITS
        ksp.setResidualNorm(norm)
        ksp.setConvergedReason(reason or _Why.CONVERGED_HAPPY_BREAKDOWN)
        return int(reason)
