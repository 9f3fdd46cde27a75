"""The outer loop of GMRES: cycles, with the true residual recomputed and judged after each."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg

from bgs_mpi.errors import InputError
from bgs_mpi.krylov.cycle import Cycle
from bgs_mpi.krylov.newton import NewtonBasis
from bgs_mpi.krylov.result import GMRESResult, Reason
from bgs_mpi.methods import METHODS, Auto
from bgs_mpi.methods.intra import householder
from bgs_mpi.methods.method import Settings
from bgs_mpi.methods.stream import Stream
from bgs_mpi.operators import Faults, LinearMap, Preconditioned, product
from bgs_mpi.panel import Panel

LEAST_GAIN = 1e-10
# Below this, a cycle's estimate goes on falling but the true residual cannot follow.
DEEPEST_REDUCTION = 1e-17
SPREAD = 2.0**600


@dataclass(frozen=True)
class Controls:
    rtol: np.ndarray
    atol: np.ndarray
    restart: int
    maxiter: int
    step: int
    method: str
    callback: Callable[[int, np.ndarray], object] | None


class RestartedGMRES:
    """Collective throughout."""

    def __init__(self, V: Panel, A: LinearMap, M: LinearMap | None, controls: Controls, faults: Faults) -> None:
        self._V, self._A, self._M, self._controls, self._faults = V, A, M, controls, faults
        self._operator = A if M is None else Preconditioned(A, M)
        self._newton = NewtonBasis(controls.step)
        settings = Settings(householder, drop=True)
        self._stream, self._rescue = Stream(METHODS[controls.method](V, settings)), Stream(Auto(V, settings))
        self._cycles = 0

    def solve(self, b: np.ndarray, guess: np.ndarray | None, groups: np.ndarray) -> GMRESResult:
        """Each row of `groups` lists columns of b that are solved for together."""
        self._start(np.asfortranarray(b, self._V.dtype), guess)
        reasons = [self._solve_together(columns) for columns in groups]
        reason = next((reason for reason in reasons if reason is not Reason.CONVERGED), Reason.CONVERGED)
        length = max(map(len, self._histories))
        return GMRESResult(
            x=self._x,
            converged=reason is Reason.CONVERGED,
            reason=reason,
            iterations=length - 1,
            cycles=self._cycles,
            residuals=self._norms / self._b_norms,
            history=np.array([column + column[-1:] * (length - len(column)) for column in self._histories]).T,
            stats=self._V.comm.stats,
        )

    def _start(self, b: np.ndarray, guess: np.ndarray | None) -> None:
        self._b = b
        self._x = np.zeros_like(b, order="F") if guess is None else np.array(guess, b.dtype, order="F")
        self._r = b.copy(order="F") if guess is None else np.asfortranarray(b - product(self._A, self._x))
        b_norms, self._norms = np.split(self._global_norms([*b.T, *self._r.T]), 2)
        zero = b_norms == 0
        self._x[:, zero] = self._norms[zero] = 0
        self._b_norms = np.where(zero, 1, b_norms)
        self._targets = np.maximum(self._controls.rtol * b_norms, self._controls.atol)
        self._histories = [[residual] for residual in (self._norms / self._b_norms).tolist()]

    def _solve_together(self, columns: np.ndarray) -> Reason:
        controls, newton = self._controls, self._newton
        iterations, stuck = 0, None
        while len(active := columns[self._norms[columns] > self._targets[columns]]):
            if iterations >= controls.maxiter:
                return Reason.MAXITER
            if stuck:
                return stuck
            budget = min(controls.restart, controls.maxiter - iterations)
            cycle, correction = self._cycle(self._stream, active, budget)
            if cycle.broke_down and not cycle.iterations:
                # Dependent residuals, or an invariant subspace at once: the end of the road for a Cholesky method.
                cycle, correction = self._cycle(self._rescue, active, budget)
            iterations += cycle.iterations
            self._cycles += 1
            reductions = self._try(active, correction)
            if newton.longest > 1 and (reductions > np.sqrt(cycle.estimates) + LEAST_GAIN).any():
                newton.longest //= 2  # the basis kept less than half of the digits that it promised
            elif not (reductions < 1 - LEAST_GAIN).any():
                stuck = Reason.BREAKDOWN if cycle.broke_down else Reason.STAGNATION
            newton.step = min(newton.longest, 2 * newton.step)
        return Reason.CONVERGED

    def _cycle(self, stream: Stream, active: np.ndarray, budget: int) -> tuple[Cycle, np.ndarray]:
        cycle, norms = Cycle(stream, self._operator, self._newton, self._faults), self._norms[active]
        r = _columns(self._r, active) / norms
        targets = np.maximum(self._targets[active] / norms, DEEPEST_REDUCTION)
        correction = cycle.run(r, targets, budget, partial(self._report, active))
        correction *= norms
        return cycle, correction

    def _report(self, active: np.ndarray, reductions: np.ndarray) -> None:
        residuals = self._norms / self._b_norms
        residuals[active] *= reductions
        for j in active:
            self._histories[j].append(float(residuals[j]))
        if self._controls.callback is not None and self._faults.first is None:
            self._faults.call("the callback", self._controls.callback, len(self._histories[active[0]]) - 1, residuals)

    def _try(self, active: np.ndarray, correction: np.ndarray) -> np.ndarray:
        """Keep the correction in the columns that it does not make worse. Returns the new norms over the old."""
        x = correction if self._M is None else product(self._M, correction)
        x += _columns(self._x, active)
        r = product(self._A, x)
        np.subtract(_columns(self._b, active), r, out=r)
        norms, before = self._global_norms(r.T), self._norms[active]
        for i, j in enumerate(active):
            if norms[i] <= before[i]:
                self._x[:, j], self._r[:, j], self._norms[j] = x[:, i], r[:, i], norms[i]
            self._histories[j][-1] = float(self._norms[j] / self._b_norms[j])
        return norms / before

    def _global_norms(self, columns: Iterable[np.ndarray]) -> np.ndarray:
        """One synchronization, which also tells of faults. Squares travel at three scales, of which one is in range."""
        local = np.array([scipy.linalg.norm(column, check_finite=False) if len(column) else 0.0 for column in columns])
        self._faults.agreement().ride()
        small, plain, large = np.sqrt(self._V.comm.sum(np.array([local * SPREAD, local, local / SPREAD]) ** 2))
        norms = np.where(plain < 1e-120, small / SPREAD, np.where(plain > 1e120, large * SPREAD, plain))
        if not np.isfinite(norms).all():
            raise InputError("the norm of b, or of the residual, overflows: scale the problem so that b and x fit")
        return norms


def _columns(block: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return block if len(chosen) == block.shape[1] else block.T[chosen].T
