"""One call of gmres: its right-hand sides, together or in turn, and their result."""

from operator import le
from typing import NamedTuple

import numpy as np

from bgs_mpi.krylov.diagnosis import PLAINLY_WRONG, is_nonlinear
from bgs_mpi.krylov.nullspace import NullSpace
from bgs_mpi.krylov.progress import Callback, Progress
from bgs_mpi.krylov.restarts import Options, Outcome, Solver
from bgs_mpi.krylov.result import GMRESResult, Reason
from bgs_mpi.operators import Faults, Function, LinearMap


class Problem(NamedTuple):
    b: np.ndarray
    guess: np.ndarray | None
    null_vectors: np.ndarray | None
    rtol: list[float]
    atol: list[float]
    callback: Callback | None
    options: Options


class Solve:
    """The constructor allocates all that is tall, and belongs inside an Agreement. The rest is collective."""

    def __init__(self, problem: Problem, dtype: np.dtype, faults: Faults) -> None:
        self._problem, self._faults = problem, faults
        b, guess, null_vectors = problem[:3]
        rows, sides = b.shape
        together = max(sides, 1) if problem.options.step == 1 else 1
        self._groups = [slice(first, first + together) for first in range(0, sides, together)]
        self._solver = Solver(rows, together, dtype, problem.options, faults)
        self._x = np.empty(b.shape, dtype, order="F") if guess is None else np.array(guess, dtype, order="F")
        self._nullspace = None if null_vectors is None else NullSpace(null_vectors, dtype, faults)
        self._reachable = b if null_vectors is None else np.array(b, dtype, order="F")
        self._unreachable = [0.0] * sides
        """The norms of b − reachable."""
        self._latest = np.empty(sides)
        self._is_inconsistent = False

    def run(self, maxiter: int, as_vector: bool, A: LinearMap, M: LinearMap | None = None) -> GMRESResult:
        nullspace = self._nullspace
        if nullspace is not None and self._groups:
            nullspace.connect(A)
            if nullspace.is_left:
                self._unreachable = nullspace.project(self._reachable)
        self._solver.use(A, M, None if nullspace is None else nullspace.project)
        for columns in self._groups[1:]:
            self._solve(columns, 0)  # the callback sees the columns that are still waiting too
        outcomes, histories, stopped = [], [], False
        for columns in self._groups:
            outcome, history = self._solve(columns, 0 if stopped else maxiter)
            if stopped and outcome.reason is Reason.MAXITER:
                outcome = outcome._replace(reason=Reason.STOPPED)
            stopped |= self._faults.stop_agreed
            outcomes.append(outcome)
            histories.append(history)

        failures = [outcome.reason for outcome in outcomes if outcome.reason is not Reason.CONVERGED]
        reason = Reason.CONVERGED if not failures else Reason.STOPPED if stopped else failures[0]
        history = np.empty((max(map(len, histories), default=1), len(self._latest)))
        for columns, part in zip(self._groups, histories, strict=True):
            history[: len(part), columns], history[len(part) :, columns] = part, part[-1]
        misled = any(outcome.misled for outcome in outcomes)
        return GMRESResult(
            x=self._x[:, 0] if as_vector else self._x,
            converged=not failures,
            reason=reason,
            iterations=len(history) - 1,
            cycles=sum(outcome.cycles for outcome in outcomes),
            residuals=self._latest,
            history=history,
            stats=self._faults.comm.stats,
            diagnosis=self._diagnosis(A, M, misled) if failures and not stopped else "",
        )

    def _solve(self, columns: slice, maxiter: int) -> tuple[Outcome, np.ndarray]:
        problem, x = self._problem, self._x[:, columns]
        progress = self._progress(columns, self._unreachable)
        outcome = self._solver.solve(self._reachable[:, columns], x, progress, maxiter, problem.guess is None)
        if any(self._unreachable[columns]):
            # It is the residual of b itself that counts.
            stopped, check = self._faults.stop_agreed, self._progress(columns, [0.0] * len(self._latest))
            outcome = outcome._replace(norms=self._solver.solve(problem.b[:, columns], x, check, 0, False).norms)
            self._faults.stop_agreed = stopped
            self._is_inconsistent |= not all(map(le, self._unreachable[columns], progress.tolerances))
            if outcome.reason is Reason.CONVERGED and not all(map(le, outcome.norms, progress.tolerances)):
                outcome = outcome._replace(reason=Reason.STAGNATION)
        return outcome, progress.history(outcome.norms)

    def _progress(self, columns: slice, unreachable: list[float]) -> Progress:
        problem = self._problem
        return Progress(columns, problem.rtol, problem.atol, unreachable, self._latest, problem.callback, self._faults)

    def _diagnosis(self, A: LinearMap, M: LinearMap | None, misled: bool) -> str:
        nullspace = self._nullspace
        if nullspace is not None and nullspace.defect > PLAINLY_WRONG:
            return "A does not map the vectors of nullspace to zero"
        if misled:
            remedies = {"A": "GMRES needs a linear A", "M": "pass flexible=True, with step 1"}
            for name, operator in (("A", A), ("M", None if self._problem.options.flexible else M)):
                if isinstance(operator, Function) and is_nonlinear(operator, self._x, self._faults):
                    diagnosis = f"{name} changes from call to call, or is not linear: {remedies[name]}"
                    self._faults.comm.record_recovery(0, diagnosis)
                    return diagnosis
        if self._is_inconsistent:
            return "b has a part along nullspace, above the tolerance, that no x can meet; x solves for the rest"
        return ""
