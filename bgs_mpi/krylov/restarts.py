"""The outer loop of GMRES: cycles, with the true residual recomputed and judged after each."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.krylov.cycle import RESERVED_ITERATIONS, Cycle, Plan
from bgs_mpi.krylov.iterates import Iterates, Projection
from bgs_mpi.krylov.noise import MOST_RESIDUAL
from bgs_mpi.krylov.norms import global_norms
from bgs_mpi.krylov.result import Reason
from bgs_mpi.krylov.step_length import StepLength
from bgs_mpi.operators import Faults, LinearMap, Preconditioned

# Residual norms that differ by less than this share are the same.
LEAST_GAIN = 1e-10
# Cycles that may fall short of their estimates before the best iterate has to improve again.
PATIENCE = 5
# Two iterates that differ by a larger share are not the same solution.
MOST_DRIFT = 0.1
# An iterate that grows by this factor and is no better for it has grown along a null space.
MOST_GROWTH = 100


class Options(NamedTuple):
    restart: int
    step: int
    method: str
    flexible: bool
    left: bool = False
    """Whether M acts on the left. All residuals are then M(b − Ax)."""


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


@dataclass
class Trend:
    """What the cycles of one solve have shown."""

    setbacks: int = 0
    """Cycles that fell short of their estimates, since the best iterate last improved."""
    misled: bool = False
    """Whether any has: it gained less than half of the digits that it estimated."""
    stuck: Reason | None = None


class Solver:
    """Restarted GMRES for `sides` right-hand sides at once, with a workspace that serves any number of solves.

    The constructor allocates all of it, and belongs inside an Agreement. Only solve() and iterate() are collective.
    """

    def __init__(self, rows: int, sides: int, dtype: np.dtype, options: Options, faults: Faults) -> None:
        restart, step, method, flexible, self._left = options
        if flexible and self._left:
            raise InputError("flexible GMRES needs its preconditioner on the right")
        if flexible and step > 1:
            raise InputError(
                f"flexible GMRES needs step 1, not {step}: a longer step relies on M being one linear operator"
            )
        assert step == 1 or sides == 1
        self._restart, self._step, self._faults = restart, min(step, restart, RESERVED_ITERATIONS), faults
        self._iterates = Iterates(rows, sides, dtype, self._left, faults)
        self._cycle = Cycle(self._iterates.scratch, restart, self._step, method, flexible, faults)
        self._length = StepLength(self._step)
        self._active: list[int] = []
        """The columns that a running cycle works on."""
        self._b_norms: list[float] = []
        self._last_Y: np.ndarray
        self._has_blown_up = False

    def use(
        self, A: LinearMap, M: LinearMap | None, project: Projection | None, reset_M: Callable[[], None] | None = None
    ) -> None:
        """Solve with these operators from now on. `project` takes the null space out of a block, in place.

        With `reset_M`, a product that is not finite within a long step is no error. That function is called to clear
        the failure, and the solve goes on by single steps.
        """
        left, right = (M, None) if self._left else (None, M)
        self._iterates.use(A, left, project)
        self._cycle.use(A if left is None else Preconditioned(left, A, self._iterates.scratch), right, reset_M)
        self._length = StepLength(self._step)

    def solve(self, b: np.ndarray, x: np.ndarray, monitor: Monitor, maxiter: int, x_is_zero: bool) -> Outcome:
        """Improve x in place. Without convergence it ends as the best iterate of each column."""
        self._faults.stop_asked = self._faults.stop_agreed = self._has_blown_up = False
        try:
            self._b_norms = self._iterates.start(b, x, x_is_zero)
            return self._restarts(monitor, monitor.targets(self._b_norms), maxiter)
        finally:
            self._iterates.release()

    def iterate(self, out: np.ndarray) -> None:
        """From within Monitor.judge: write the iterate that is being judged to `out`."""
        self._iterates.copy_latest(out)
        if self._active:
            out[:, self._active] = self._iterates.corrected(self._cycle, self._cycle.minimizers()[0].Y, self._active)

    def has_drifted(self, best: np.ndarray) -> bool:
        """From Monitor.judge after a cycle, for one column: whether x has left an earlier iterate, but is no better.

        That marks a singular system, whose iterates grow along the null space until rounding hides what is left of b.
        A best iterate of zero is no solution to leave.
        """
        iterates = self._iterates
        self._has_blown_up = self._has_blown_up or self._blew_up_in_cycle()
        if self._has_blown_up:
            return True
        if 2 * iterates.norms[0] < iterates.best_norms[0]:
            return False
        iterates.copy_latest(iterates.scratch)
        iterates.scratch -= best
        distance, size = global_norms([iterates.scratch[:, 0], best[:, 0]], self._faults)
        return distance > MOST_DRIFT * size > 0

    def _blew_up_in_cycle(self) -> bool:
        """The choice of the best iterate reckons with rounding alone, and misses growth that more noise hides."""
        iterates = self._iterates
        Y = self._cycle.first_within(min(iterates.norms[0], MOST_RESIDUAL * self._b_norms[0]))
        back = -self._last_Y
        back[: len(Y)] += Y
        earlier = iterates.corrected(self._cycle, back, [0])
        iterates.copy_latest(iterates.scratch)
        size, earlier_size = global_norms([iterates.scratch[:, 0], earlier[:, 0]], self._faults)
        return size > MOST_GROWTH * earlier_size

    def _restarts(self, monitor: Monitor, targets: list[float], maxiter: int) -> Outcome:
        iterates, length, trend = self._iterates, self._length, Trend()
        length.begin_solve()
        iterations = cycles = 0
        while not (reason := self._verdict(monitor, targets, iterations, maxiter) or trend.stuck):
            norms, active = iterates.norms, self._unconverged(targets)
            judge = monitor.judge if len(active) == len(norms) else partial(_judge_all, monitor, norms, active)
            budget = min(self._restart, maxiter - iterations)
            plan = Plan([norms[j] for j in active], [targets[j] for j in active], iterations, budget, length, judge)
            self._active = active
            try:
                self._cycle.run(iterates.residuals(active), plan)
            finally:
                self._active = []
            self._conclude(active, plan, trend)
            iterations, cycles = iterations + self._cycle.iterations, cycles + 1
        return Outcome(reason, iterations, cycles, iterates.best_norms, trend.misled)

    def _verdict(self, monitor: Monitor, targets: list[float], iterations: int, maxiter: int) -> Reason | None:
        norms = self._iterates.norms
        converged = monitor.judge(iterations, norms.copy(), True) or not any(norms)
        for j, norm in enumerate(norms):
            if converged or norm <= targets[j]:
                self._iterates.accept(j)
        if converged:
            return Reason.CONVERGED
        return Reason.STOPPED if self._faults.stop_agreed else Reason.MAXITER if iterations >= maxiter else None

    def _unconverged(self, targets: list[float]) -> list[int]:
        norms = self._iterates.norms
        return [j for j, norm in enumerate(norms) if norm > targets[j]] or [j for j, norm in enumerate(norms) if norm]

    def _conclude(self, active: list[int], plan: Plan, trend: Trend) -> None:
        """Apply a cycle's corrections, and learn from how the true residuals compare with its estimates."""
        iterates, cycle, length = self._iterates, self._cycle, plan.length
        bold, cautious = cycle.minimizers(plan.targets)
        self._last_Y = bold.Y
        improved = cautious is not None and iterates.consider(cycle, cautious, active, go_on=False)
        improved |= iterates.consider(cycle, bold, active, go_on=True)
        unconverged = [j for j, target in zip(active, plan.targets, strict=True) if iterates.norms[j] > target]
        improved |= iterates.reconsider(unconverged)
        gained = fell_short = False
        for j, before, estimate in zip(active, plan.norms, bold.estimates, strict=True):
            reduction = iterates.norms[j] / before
            gained |= reduction < 1 - LEAST_GAIN
            fell_short |= reduction > math.sqrt(estimate / before) + LEAST_GAIN
        trend.misled |= fell_short

        if length.longest > 1:
            error = bold.noise[0] + abs(iterates.norms[0] - bold.estimates[0])
            length.after_cycle(cycle.took_long_steps, max(bold.estimates[0], plan.targets[0]), error, not plan.done)
        if cycle.took_long_steps and not gained and (fell_short or cycle.broke_down):
            length.longest = 1
            iterates.return_to_best(active)
            return
        if cycle.took_long_steps and cycle.broke_down:
            length.longest = max(1, length.longest // 2)
        trend.setbacks = 0 if improved and gained else trend.setbacks + fell_short
        # A cycle that neither promised nor changed anything would only be repeated.
        if trend.setbacks > PATIENCE or not (gained or fell_short):
            trend.stuck = Reason.BREAKDOWN if cycle.broke_down else Reason.STAGNATION


def _judge_all(
    monitor: Monitor, norms: list[float], active: list[int], iteration: int, estimates: list[float], recomputed: bool
) -> bool:
    """Monitor.judge, given the estimates of only the active columns."""
    norms = norms.copy()
    for j, estimate in zip(active, estimates, strict=True):
        norms[j] = estimate
    return monitor.judge(iteration, norms, recomputed)
