"""The outer loop of GMRES: cycles, with the true residual recomputed and judged after each."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.krylov.cycle import Cycle
from bgs_mpi.krylov.iterates import Iterates, Projection
from bgs_mpi.krylov.result import Reason
from bgs_mpi.krylov.step_length import StepLength
from bgs_mpi.operators import Faults, LinearMap

# Residual norms that differ by less than this share are the same.
LEAST_GAIN = 1e-10
# Cycles that may make things worse before the best iterate has to improve again.
PATIENCE = 5


class Options(NamedTuple):
    restart: int
    step: int
    method: str
    flexible: bool


class Monitor(Protocol):
    """Follows a solve and decides when it has converged, alike on all ranks. Norms are absolute, one per column."""

    def targets(self, b_norms: list[float]) -> list[float]:
        """The norms to aim for. A column that has reached its own gets no more directions while others have not."""

    def judge(self, iteration: int, norms: list[float], recomputed: bool) -> bool:
        """Whether these norms will do. For estimates, that ends the cycle, and for recomputed norms the solve.

        Recomputed norms come for iteration 0, and once more for the last iteration of each cycle.
        """


class Outcome(NamedTuple):
    reason: Reason
    iterations: int
    cycles: int
    norms: list[float]
    """Of the true residuals of x."""
    misled: bool
    """Whether some cycle gained less than half of the digits that it estimated."""


class Solver:
    """Restarted GMRES for `sides` right-hand sides at once, with a workspace that serves any number of solves.

    The constructor allocates all of it, and belongs inside an Agreement. Only solve() and iterate() are collective.
    """

    def __init__(
        self, rows: int, sides: int, dtype: np.dtype, options: Options, comm: Communicator, faults: Faults
    ) -> None:
        restart, step, method, flexible = options
        if flexible and step > 1:
            raise InputError(
                f"flexible GMRES needs step 1, not {step}: a longer step relies on M being one linear operator"
            )
        assert comm is faults.comm and (step == 1 or sides == 1)
        self._restart, self._step, self._faults = restart, min(step, restart), faults
        self._iterates = Iterates(rows, sides, np.dtype(dtype), faults)
        self._cycle = Cycle(self._iterates.scratch, restart, self._step, method, flexible, faults)
        self._active: list[int] = []
        self._in_cycle = False

    def use(self, A: LinearMap, M: LinearMap | None, project: Projection | None = None) -> None:
        """Solve with these operators from now on. `project` takes the null space out of a block, in place."""
        self._iterates.use(A, project)
        self._cycle.use(A, M)

    def solve(self, b: np.ndarray, x: np.ndarray, monitor: Monitor, maxiter: int, x_is_zero: bool) -> Outcome:
        """Improve x in place. Without convergence it ends as the best iterate of each column."""
        self._faults.stop_asked = self._faults.stop_agreed = False
        try:
            return self._restarts(monitor, monitor.targets(self._iterates.start(b, x, x_is_zero)), maxiter)
        finally:
            self._iterates.release()

    def iterate(self, out: np.ndarray) -> None:
        """From within Monitor.judge: write the iterate that is being judged to `out`."""
        self._iterates.copy_latest(out)
        if self._in_cycle:
            out[:, self._active] = self._iterates.corrected(self._cycle, self._cycle.minimizers()[0].Y, self._active)

    def _restarts(self, monitor: Monitor, targets: list[float], maxiter: int) -> Outcome:
        iterates, cycle, length = self._iterates, self._cycle, StepLength(self._step)
        iterations = cycles = setbacks = 0
        misled, stuck = False, None
        while True:
            norms = iterates.norms
            converged = monitor.judge(iterations, norms.copy(), True) or not any(norms)
            for j, norm in enumerate(norms):
                if converged or norm <= targets[j]:
                    iterates.accept(j)
            reason = (
                Reason.CONVERGED if converged
                else Reason.STOPPED if self._faults.stop_agreed
                else Reason.MAXITER if iterations >= maxiter
                else stuck
            )  # fmt: skip
            if reason is not None:
                return Outcome(reason, iterations, cycles, iterates.best_norms, misled)

            active = [j for j, norm in enumerate(norms) if norm > targets[j]] or [j for j, n in enumerate(norms) if n]
            before = [norms[j] for j in active]
            self._run_cycle(active, targets, iterations, min(self._restart, maxiter - iterations), length, monitor)
            iterations, cycles = iterations + cycle.iterations, cycles + 1
            bold, cautious = cycle.minimizers()
            improved = cautious is not None and iterates.consider(cycle, cautious, active, go_on=False)
            improved |= iterates.consider(cycle, bold, active, go_on=True)

            actual = [iterates.norms[j] / norm for j, norm in zip(active, before, strict=True)]
            promised = [estimate / norm for estimate, norm in zip(bold.estimates, before, strict=True)]
            fell_short = any(got > math.sqrt(hoped) + LEAST_GAIN for got, hoped in zip(actual, promised, strict=True))
            gained = min(actual) < 1 - LEAST_GAIN
            misled |= fell_short
            if length.longest > 1:
                error = bold.noise[0] + abs(iterates.norms[0] - bold.estimates[0])
                length.after_cycle(cycle.took_long_steps, max(bold.estimates[0], targets[0]), error)
            if cycle.took_long_steps and (cycle.broke_down or (fell_short and not gained)):
                length.longest = length.longest // 2 if gained else 1
                if not gained:
                    iterates.return_to_best(active)
            elif gained:
                setbacks = 0 if improved else setbacks
            else:
                # A cycle that neither promised nor changed anything would only be repeated.
                setbacks += 1 if fell_short else PATIENCE + 1
                if setbacks > PATIENCE:
                    stuck = Reason.BREAKDOWN if cycle.broke_down else Reason.STAGNATION

    def _run_cycle(
        self, active: list[int], targets: list[float], done: int, budget: int, length: StepLength, monitor: Monitor
    ) -> None:
        cycle, norms = self._cycle, self._iterates.norms

        def is_enough(estimates: list[float]) -> bool:
            if len(estimates) < len(norms):
                of_active, estimates = estimates, norms.copy()
                for j, estimate in zip(active, of_active, strict=True):
                    estimates[j] = estimate
            return monitor.judge(done + cycle.iterations, estimates, False)

        self._active, self._in_cycle = active, True
        try:
            sizes, aims = [norms[j] for j in active], [targets[j] for j in active]
            cycle.run(self._iterates.residuals(active), sizes, aims, budget, length, is_enough, is_first=not done)
        finally:
            self._in_cycle = False
