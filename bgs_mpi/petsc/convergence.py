"""The KSP's monitors, history and convergence test, as the Monitor of our solver."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from bgs_mpi.krylov.result import Reason
from bgs_mpi.operators import Faults

Why = PETSc.KSP.ConvergedReason


class ConvergenceTest:
    """Keeps the KSP's books, and lets its test decide.

    A success on the estimate is put to the test again with the recomputed residual. If that fails, the success stands
    only where `is_at_noise_floor(estimate)` says that no residual could have passed.
    """

    def __init__(self, ksp: Any, is_at_noise_floor: Callable[[float], bool], faults: Faults) -> None:
        self._ksp, self._is_at_noise_floor, self._faults = ksp, is_at_noise_floor, faults
        self._rtol, self._atol, _, self.limit = ksp.getTolerances()
        self._logged, self._reason, self._estimate = -1, 0, 0.0
        self._is_final = False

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
            if reason_of_a_monitor := ksp.getConvergedReason():
                self._reason, self._is_final = reason_of_a_monitor, True
        if self._is_final:
            return True
        reason = call("the convergence test", ksp.callConvergenceTest, iteration, norm) or 0
        if not (recomputed and self._reason and not reason and self._is_at_noise_floor(self._estimate)):
            self._reason = reason
        self._estimate, self._is_final = norm, reason < 0
        return self._reason != 0

    def conclude(self, ending: Reason, norm: float) -> int:
        """Tell the KSP why the solve ended, and the norm of the residual that it leaves."""
        ksp, reason = self._ksp, self._reason
        if ending is not Reason.CONVERGED:
            reason = Why.DIVERGED_MAX_IT if ending is Reason.MAXITER else Why.DIVERGED_BREAKDOWN
            # A smoother asks for a number of iterations, and the rest of them would change nothing.
            if ksp.callConvergenceTest(self.limit, norm) == Why.CONVERGED_ITS:
                reason = Why.CONVERGED_ITS
        ksp.setResidualNorm(norm)
        ksp.setConvergedReason(reason or Why.CONVERGED_HAPPY_BREAKDOWN)
        return int(reason)
