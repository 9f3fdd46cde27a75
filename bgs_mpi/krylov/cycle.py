"""One restart cycle of GMRES: Arnoldi's process on AM from the residuals, and the corrections that it offers."""

import math
from collections.abc import Callable
from operator import le, truediv
from typing import NamedTuple

import numpy as np

from bgs_mpi.calls.agreement import Stopped
from bgs_mpi.errors import BreakdownError, InputError
from bgs_mpi.kernels import kernels_for
from bgs_mpi.krylov.arnoldi import SETTINGS, Arnoldi
from bgs_mpi.krylov.newton import NewtonBasis
from bgs_mpi.krylov.norms import normalize
from bgs_mpi.krylov.projected import Minimizer, ProjectedProblem
from bgs_mpi.krylov.step_length import StepLength
from bgs_mpi.methods import METHODS, Auto
from bgs_mpi.methods.stream import Stream
from bgs_mpi.operators import Faults, Function, LinearMap, Preconditioned
from bgs_mpi.panel import Panel, allocate

# A huge `restart` means "never", not "reserve that much": beyond this the workspace grows as needed.
RESERVED_ITERATIONS, RESERVED_COLUMNS = 200, 2048
# So that the second step can be long, an early Ritz value serves as this many shifts.
REPEATS = 4
# Below this, a cycle's estimate goes on falling but the true residual cannot follow.
DEEPEST_REDUCTION = 1e-17
# A product with no more than this share outside the basis has nothing new. On a badly scaled matrix, a few rounding
# errors of one product are all that there is of the small entries.
NOTHING_NEW = 2.3e-16
# Residuals of norm 1 that differ by no more than this are the same.
ROUNDING = 1e-15


class Plan(NamedTuple):
    """What is asked of a cycle. The lists have an entry for each of its residuals."""

    norms: list[float]
    targets: list[float]
    done: int
    """Iterations before this cycle."""
    budget: int
    """The most that it may add."""
    length: StepLength
    judge: Callable[[int, list[float], bool], bool]
    """As Monitor.judge. It gets the estimated norms after each iteration, and may end the cycle."""


class Flexible(LinearMap):
    """AM for an M that may change. It keeps what M gave for each direction, since M cannot be asked again."""

    def __init__(self, A: LinearMap, M: LinearMap, arnoldi: Arnoldi, kept: np.ndarray) -> None:
        self._A, self._M, self._arnoldi, self.kept = A, M, arnoldi, kept

    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        done = self._arnoldi.dimensions[-1]
        kept = self.kept[:, done : done + X.shape[1]]
        self._M.apply(X, kept)
        self._A.apply(kept, out)


class Cycle:
    """The workspace of a cycle, which is made once, and its loop. Everything but the set-up is collective."""

    def __init__(
        self, scratch: np.ndarray, restart: int, step: int, method: str, flexible: bool, faults: Faults
    ) -> None:
        """`scratch` has the shape and type of the largest block of residuals, and is free during each call."""
        (rows, sides), dtype = scratch.shape, scratch.dtype
        capacity = (min(restart, RESERVED_ITERATIONS, max(1, RESERVED_COLUMNS // sides)) + 1) * sides
        self._V = V = Panel(allocate(rows, capacity, dtype), faults.comm, kernels_for("native", dtype))
        faults.comm.stats.backend = V.kernels.name
        self._stream, self._most_columns = Stream(METHODS[method](V, SETTINGS)), (restart + 1) * sides
        self._arnoldi = Arnoldi(self._stream, faults, capacity, sides * step)
        self._projected = ProjectedProblem(sides, dtype, capacity)
        self._kept = allocate(rows, capacity, dtype) if flexible else None
        self._scratch, self._step, self._faults = scratch, step, faults
        self._newton = NewtonBasis(step, REPEATS)
        self._operator: LinearMap
        self._M: LinearMap | None = None
        self._reset_M: Callable[[], None] | None = None
        self._floors: list[float] = []
        self._rate = 0.0
        """The factor by which the residual last fell in an iteration, or 0 if that is not known."""
        self.iterations = 0
        self.broke_down = False
        self.took_long_steps = False

    def use(self, A: LinearMap, M: LinearMap | None, reset_M: Callable[[], None] | None) -> None:
        """Take these operators, and forget what was learned of the last ones. `reset_M` is as for Solver.use."""
        if M is None:
            self._operator = A
        elif self._kept is None:
            self._operator = Preconditioned(A, M, self._scratch)
        else:
            self._operator = Flexible(A, M, self._arnoldi, self._kept)
        # A step beyond the Ritz values may meet a part of the spectrum that they have missed, and its vectors then
        # grow. That does no harm to a matrix, but does to a function that takes finite differences.
        self._newton = NewtonBasis(self._step, 1 if isinstance(A, Function) else REPEATS)
        self._M, self._reset_M, self._projected.operator_norm, self._rate = M, reset_M, 0.0, 0.0

    def run(self, residuals: list[np.ndarray], plan: Plan) -> None:
        arnoldi, self.iterations, self.took_long_steps = self._arnoldi, 0, False
        arnoldi.stream = self._stream
        self._attempt(residuals, plan)
        if self.broke_down and not self.iterations:
            # Dependent residuals, or an invariant subspace at once, are the end of the road for a Cholesky method.
            arnoldi.stream = Stream(Auto(self._V, SETTINGS))
            self._attempt(residuals, plan)

    def _attempt(self, residuals: list[np.ndarray], plan: Plan) -> None:
        arnoldi, tol, self.broke_down = self._arnoldi, NOTHING_NEW, False
        if len(residuals) > 1 and not plan.done:
            # Related right-hand sides have products that are dependent up to some rounding errors. Dropping those is
            # an error in A, so it must stay far below the accuracy asked for, and later cycles must be free of it.
            tol = min(max(1e-5 * min(map(truediv, plan.targets, plan.norms)), ROUNDING), 100 * ROUNDING)
        try:
            self._start(residuals, plan.norms, plan.targets)
            self._iterate(plan, tol)
        except Stopped:
            pass
        except BreakdownError as error:
            self._V.comm.record_recovery(self._V.blocks, f"the cycle ended early: {error}")
            self.broke_down = True
            arnoldi.recover()
            self.iterations = min(self.iterations, len(arnoldi.dimensions) - 1)
            self._report(plan)

    def minimizers(self, targets: list[float] | None = None) -> tuple[Minimizer, Minimizer | None]:
        """Those of ProjectedProblem, after the iterations reported so far."""
        return self._projected.minimizers(self._arnoldi, self._arnoldi.dimensions[self.iterations], targets)

    def first_within(self, norm: float) -> np.ndarray:
        """For one residual: the Y of the first iteration whose estimate is at most `norm`, or else of the last."""
        dimensions = self._arnoldi.dimensions[1 : self.iterations + 1]
        k = next((k for k in dimensions if self._projected.distances[k, 0] <= norm), dimensions[-1])
        return self._projected.minimizers(self._arnoldi, k, None)[0].Y

    def correction(self, Y: np.ndarray, out: np.ndarray) -> None:
        """out = M V Z Y."""
        if self._M is None:
            self._arnoldi.combine(Y, out)
        elif self._kept is None:
            between = self._scratch[:, : out.shape[1]]
            self._arnoldi.combine(Y, between)
            self._M.apply(between, out)
        else:
            np.matmul(Y.T, self._kept[:, : len(Y)].T, out=out.T)

    def _start(self, residuals: list[np.ndarray], norms: list[float], targets: list[float]) -> None:
        block = self._arnoldi.clear(len(norms))
        for j, norm in enumerate(norms):
            normalize(residuals[j], norm, block[:, j])
        self._projected.start(norms)
        self._floors = [DEEPEST_REDUCTION * norm for norm in norms]
        if len(norms) == 1:
            self._arnoldi.start(block)
        else:
            # A column that the others can bring well below its target needs no directions of its own.
            self._arnoldi.start(block, np.maximum(ROUNDING, np.divide(targets, norms) / 10))

    def _iterate(self, plan: Plan, tol: float) -> None:
        arnoldi, V, length, operator = self._arnoldi, self._V, plan.length, self._operator
        while (frontier := arnoldi.frontier) and (room := plan.budget + 1 - len(arnoldi.dimensions)):
            if V.width + self._step * len(frontier) > arnoldi.capacity < self._most_columns:
                self._grow()
            if length.longest == 1:
                arnoldi.expand(operator, tol)
            else:
                self._take_step(length, min(room, self._iterations_left(plan.norms[0], plan.targets[0])), tol)
            if self._report(plan):
                return
        if arnoldi.lags:
            arnoldi.finish()
            self._report(plan)

    def _take_step(self, length: StepLength, room: int, tol: float) -> None:
        arnoldi, newton = self._arnoldi, self._newton
        # Eigenvalues are dear, so look for more only while there are too few, or after a step was cut.
        if newton.learned_from < length.longest or length.was_cut:
            self._learn_shifts(length)
        s = length.choose(min(newton.reach, room))
        if s == 1:
            arnoldi.expand(self._operator, tol)
            length.after_step(1, 1)
        else:
            self.took_long_steps = True
            try:
                length.after_step(s, arnoldi.expand_by(self._operator, newton, s, length.limit))
            except InputError as error:
                if self._reset_M is None:
                    raise
                self._reset_M()
                length.give_up()
                raise BreakdownError(f"in a long step, {error}") from error

    def _report(self, plan: Plan) -> bool:
        """Pass on the estimates of all new iterations whose products lie in nearly orthonormal columns."""
        arnoldi, projected, judge = self._arnoldi, self._projected, plan.judge
        projected.update(arnoldi)
        for dimension in arnoldi.dimensions[self.iterations + 1 : -1 if arnoldi.lags else None]:
            self.iterations += 1
            estimates = projected.distances[dimension].tolist()
            if judge(plan.done + self.iterations, estimates, False):
                return True
            if estimates[0] <= self._floors[0] and all(map(le, estimates, self._floors)):
                return True
        return False

    def _learn_shifts(self, length: StepLength) -> None:
        arnoldi = self._arnoldi
        if arnoldi.dimensions[-1] >= max(1, 2 * self._newton.learned_from):
            if arnoldi.lags:
                arnoldi.finish()
            self._newton.learn(arnoldi.hessenberg())
            length.was_cut = False

    def _iterations_left(self, norm: float, target: float) -> int:
        """A guess from the rate of the last two iterations, so that no step goes on beyond convergence.

        Its further vectors would be all rounding error, on which an inner solve of a singular system fails.
        """
        k, distances = self.iterations, self._projected.distances
        now, last = distances.item(k, 0) if k else norm, min(k, 2)
        if not 0 < target < now:
            return self._step
        if last:
            self._rate = (now / distances.item(k - last, 0)) ** (1 / last)
        if not 0 < self._rate**self._step < target / now:
            return self._step
        return math.ceil(math.log(target / now, self._rate) + 0.1)

    def _grow(self) -> None:
        """Double the workspace. Running out of memory is then everybody's error, for one synchronization."""
        arnoldi, capacity = self._arnoldi, 2 * self._arnoldi.capacity
        with self._faults.agreement() as agreement:
            arnoldi.grow(capacity)
            self._projected.reserve(capacity)
            if self._kept is not None:
                kept, self._kept = self._kept, allocate(len(self._kept), capacity, self._V.dtype)
                self._kept[:, : kept.shape[1]] = kept
                if isinstance(self._operator, Flexible):
                    self._operator.kept = self._kept
            arnoldi.unread = 0
            self._projected.update(arnoldi)
        agreement.reach()
