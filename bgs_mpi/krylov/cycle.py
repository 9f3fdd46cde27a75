"""One restart cycle of GMRES: Arnoldi's process on AM from the residuals, and the corrections that it offers."""

import math
from collections.abc import Callable
from operator import le, truediv

import numpy as np

from bgs_mpi.errors import BreakdownError
from bgs_mpi.kernels import kernels_for
from bgs_mpi.krylov.arnoldi import Arnoldi
from bgs_mpi.krylov.newton import NewtonBasis
from bgs_mpi.krylov.projected import Minimizer, ProjectedProblem
from bgs_mpi.krylov.step_length import StepLength
from bgs_mpi.methods import METHODS, Auto
from bgs_mpi.methods.intra import householder
from bgs_mpi.methods.method import Settings
from bgs_mpi.methods.stream import Stream
from bgs_mpi.operators import Faults, LinearMap, Preconditioned, Stopped
from bgs_mpi.panel import Panel, allocate

# A huge `restart` means "never", not "reserve that much": beyond this many iterations the workspace grows as needed.
RESERVED_ITERATIONS = 200
# Below this, a cycle's estimate goes on falling but the true residual cannot follow.
DEEPEST_REDUCTION = 1e-17
# A product with no more than this share outside the basis has nothing new. On a badly scaled matrix, a few rounding
# errors of one product are all that there is of the small entries.
NOTHING_NEW = 2.3e-16
# Residuals of norm 1 that differ by no more than this are the same.
ROUNDING = 1e-15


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

    def __init__(self, scratch: np.ndarray, restart: int, step: int, method: str, flexible: bool, faults: Faults):
        """`scratch` has the shape and type of the largest block of residuals, and is free during each call."""
        (rows, sides), dtype = scratch.shape, scratch.dtype
        capacity = (min(restart, max(step, RESERVED_ITERATIONS)) + 1) * sides
        self._V = V = Panel(allocate(rows, capacity, dtype), faults.comm, kernels_for("native", dtype))
        faults.comm.stats.backend = V.kernels.name
        settings = Settings(householder, drop=True)
        self._stream, self._rescue = Stream(METHODS[method](V, settings)), Stream(Auto(V, settings))
        self._arnoldi = Arnoldi(self._stream, faults, capacity, sides * step)
        self._projected = ProjectedProblem(sides, dtype, capacity)
        self._kept = allocate(rows, capacity, dtype) if flexible else None
        self._scratch, self._step, self._faults = scratch, step, faults
        self._newton = NewtonBasis(step)
        self._operator: LinearMap
        self._M: LinearMap | None = None
        self._floors: list[float] = []
        self.iterations = 0
        self.broke_down = False
        self.took_long_steps = False

    def use(self, A: LinearMap, M: LinearMap | None) -> None:
        """Take these operators, and forget what was learned of the last ones."""
        if M is None:
            self._operator = A
        elif self._kept is None:
            self._operator = Preconditioned(A, M, self._scratch)
        else:
            self._operator = Flexible(A, M, self._arnoldi, self._kept)
        self._M, self._newton, self._projected.operator_norm = M, NewtonBasis(self._step), 0.0

    def run(
        self,
        residuals: list[np.ndarray],
        norms: list[float],
        targets: list[float],
        budget: int,
        length: StepLength,
        is_enough: Callable[[list[float]], bool],
        is_first: bool,
    ) -> None:
        """Take up to `budget` iterations. `is_enough` gets the estimated norms after each, and may end the cycle."""
        arnoldi, self.iterations, self.took_long_steps = self._arnoldi, 0, False
        # Related right-hand sides have products that are dependent up to some rounding errors. Dropping those is an
        # error in A, so it must stay far below the accuracy asked for, and later cycles must be able to mend it.
        wanted = min(map(truediv, targets, norms))
        tol = min(max(1e-5 * wanted, ROUNDING), 100 * ROUNDING) if is_first and len(norms) > 1 else NOTHING_NEW
        # Dependent residuals, or an invariant subspace at once, are the end of the road for a Cholesky method.
        for arnoldi.stream in (self._stream, self._rescue):
            self.broke_down = False
            try:
                self._start(residuals, norms, targets)
                self._iterate(targets[0], tol, budget, length, is_enough)
            except Stopped:
                pass
            except BreakdownError as error:
                self._V.comm.record_recovery(self._V.blocks, f"the cycle ended early: {error}")
                self.broke_down = True
                arnoldi.recover()
                self.iterations = min(self.iterations, len(arnoldi.dimensions) - 1)
                self._report(is_enough)
            if self.iterations or not self.broke_down:
                return

    def minimizers(self) -> tuple[Minimizer, Minimizer | None]:
        """Those of ProjectedProblem, after the iterations reported so far."""
        return self._projected.minimizers(self._arnoldi, self._arnoldi.dimensions[self.iterations])

    def correction(self, Y: np.ndarray, out: np.ndarray) -> None:
        """out = M V Z Y."""
        if self._M is not None and self._kept is not None:
            np.matmul(Y.T, self._kept[:, : len(Y)].T, out=out.T)
            return
        C = self._arnoldi.Z[: min(len(Y) + self._scratch.shape[1], self._V.width), : len(Y)] @ Y
        if self._M is None:
            self._V.combination(C, out)
        else:
            self._M.apply(self._V.combination(C, self._scratch[:, : out.shape[1]]), out)

    def _start(self, residuals: list[np.ndarray], norms: list[float], targets: list[float]) -> None:
        block = self._arnoldi.clear(len(norms))
        for j, norm in enumerate(norms):
            np.divide(residuals[j], norm, out=block[:, j])
        self._projected.start(norms)
        self._floors = [DEEPEST_REDUCTION * norm for norm in norms]
        if len(norms) == 1:
            self._arnoldi.start(block)
        else:
            # A column that the others can bring well below its target needs no directions of its own.
            self._arnoldi.start(block, np.maximum(ROUNDING, np.divide(targets, norms) / 10))

    def _iterate(
        self,
        target: float,
        tol: float,
        budget: int,
        length: StepLength,
        is_enough: Callable[[list[float]], bool],
    ) -> None:
        arnoldi, newton = self._arnoldi, self._newton
        while arnoldi.frontier and (room := budget + 1 - len(arnoldi.dimensions)):
            s = 1
            if length.longest > 1:
                self._learn_shifts(length)
                s = length.choose(newton.learned_from, min(room, self._iterations_left(target)))
            if self._V.width + s * len(arnoldi.frontier) > arnoldi.capacity:
                self._grow()
            if s == 1:
                arnoldi.expand(self._operator, tol)
                length.after_step(1, 1)
            else:
                self.took_long_steps = True
                length.after_step(s, arnoldi.expand_by(self._operator, newton, s, length.limit))
            if self._report(is_enough):
                return
        arnoldi.finish_if_lagging()
        self._report(is_enough)

    def _report(self, is_enough: Callable[[list[float]], bool]) -> bool:
        """Pass on the estimates of all new iterations whose products lie in nearly orthonormal columns."""
        arnoldi, projected = self._arnoldi, self._projected
        projected.update(arnoldi)
        for dimension in arnoldi.dimensions[self.iterations + 1 : len(arnoldi.dimensions) - arnoldi.lags]:
            self.iterations += 1
            estimates = projected.distances[dimension].tolist()
            if is_enough(estimates) or all(map(le, estimates, self._floors)):
                return True
        return False

    def _learn_shifts(self, length: StepLength) -> None:
        """Eigenvalues are dear, so look for more only while there are too few, or a step was cut."""
        k, known = self._arnoldi.dimensions[-1], self._newton.learned_from
        if k >= max(1, 2 * known) and (known < length.longest or length.was_cut):
            self._arnoldi.finish_if_lagging()
            self._newton.learn(self._arnoldi.hessenberg()[:k])
            length.was_cut = False

    def _iterations_left(self, target: float) -> int:
        """A generous guess from the latest rate, so that the last step does not take products for nothing."""
        k, distances = self.iterations, self._projected.distances
        if k >= 2 and 0 < target < (now := distances.item(k, 0)) < (before := distances.item(k - 2, 0)) * 0.99:
            return math.ceil(2.4 * (math.log(now) - math.log(target)) / math.log(before / now) + 0.3)
        return self._step

    def _grow(self) -> None:
        """Double the workspace. Running out of memory is then everybody's error, for one synchronization."""
        arnoldi, capacity = self._arnoldi, 2 * self._arnoldi.capacity
        with self._faults.agreement() as agreement:
            arnoldi.grow(capacity)
            self._projected.reserve(capacity)
            if self._kept is not None:
                kept, self._kept = self._kept, allocate(len(self._kept), capacity, self._V.dtype)
                self._kept[:, : kept.shape[1]] = kept
            if isinstance(self._operator, Flexible) and self._kept is not None:
                self._operator.kept = self._kept
            arnoldi.unread = 0
            self._projected.update(arnoldi)
        agreement.reach()
