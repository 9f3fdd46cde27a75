"""The iterate that GMRES goes on from, and the best one so far, both judged by their true residuals."""

from collections.abc import Callable

import numpy as np

from bgs_mpi.krylov.cycle import Cycle
from bgs_mpi.krylov.norms import global_norms
from bgs_mpi.krylov.projected import Minimizer
from bgs_mpi.operators import Faults, LinearMap
from bgs_mpi.panel import allocate

Projection = Callable[[np.ndarray], object]

# No power of two, so that all rounding errors come out differently.
OTHER_SCALE = 0.7
# One sample of a rounding error may be this much smaller than another.
SAFETY = 16


class Iterates:
    """The solve always goes on from the latest iterate: on a badly scaled system, a worse one often leads further.

    The caller's x holds the best. Each iterate carries a doubt: the noise of the corrections that made it, and what
    their residuals missed their estimates by. The best has the least score, which is ‖r‖ + doubt. A correction that
    may be all rounding error, as on a singular system, is believed only if it meets the tolerance, or if it halves
    the true residual and a second evaluation of that residual agrees.

    With a preconditioner on the left, a residual is M(b − Ax), and the norms of b are those of Mb. Otherwise neither
    A nor M is ever given a column that is zero on all ranks. All methods but the set-up are collective.
    """

    def __init__(self, rows: int, sides: int, dtype: np.dtype, left: bool, faults: Faults) -> None:
        self._faults = faults
        self._latest, self._r = allocate(rows, sides, dtype), allocate(rows, sides, dtype)
        self._trial, self.scratch = allocate(rows, sides, dtype), allocate(rows, sides, dtype)
        self._unpreconditioned = allocate(rows, sides if left else 0, dtype)
        self._b = self._x = self._r
        self._A: LinearMap
        self._left: LinearMap | None = None
        self._project: Projection | None = None
        self.norms: list[float] = []
        """Of the latest iterate's residuals."""
        self.best_norms: list[float] = []
        self._doubts: list[float] = []
        self._best_doubts: list[float] = []

    def use(self, A: LinearMap, left: LinearMap | None, project: Projection | None) -> None:
        self._A, self._left, self._project = A, left, project

    def start(self, b: np.ndarray, x: np.ndarray, x_is_zero: bool) -> list[float]:
        """Returns the norms of b. Where one is zero, so is x."""
        self._b, self._x, sides = b, x, b.shape[1]
        self._r[...], self._latest[...] = b, 0 if x_is_zero else x
        self._precondition(self._r)
        norms = self._global_norms([*self._r.T] if x_is_zero else [*self._r.T, *self._latest.T])
        self.norms, b_norms = norms[:sides], norms[:sides]
        if not x_is_zero:
            self._latest[:, [j for j in range(sides) if not b_norms[j]]] = 0
            self._recompute([j for j in range(sides) if b_norms[j] and norms[sides + j]])
        x[...] = self._latest
        self.best_norms, self._doubts, self._best_doubts = self.norms.copy(), [0.0] * sides, [0.0] * sides
        return b_norms

    def release(self) -> None:
        """Let go of the caller's arrays."""
        self._b = self._x = self._r

    def copy_latest(self, out: np.ndarray) -> None:
        out[...] = self._latest

    def residuals(self, columns: list[int]) -> list[np.ndarray]:
        return [self._r[:, j] for j in columns]

    def corrected(self, cycle: Cycle, Y: np.ndarray, columns: list[int]) -> np.ndarray:
        """These columns of the latest iterate, with the cycle's corrections. Valid until the next call."""
        trial = self._trial[:, : len(columns)]
        cycle.correction(Y, trial)
        for i, j in enumerate(columns):
            trial[:, i] += self._latest[:, j]
        return trial

    def consider(self, cycle: Cycle, minimizer: Minimizer, active: list[int], go_on: bool) -> bool:
        """Try the cycle's corrections, and with `go_on` make them the latest. Returns whether the best improved."""
        moved = [i for i, y in enumerate(minimizer.Y.T.tolist()) if any(y)]
        columns, improved = [active[i] for i in moved], False
        if not moved:
            self._global_norms([])  # a fault or a wish to stop must still be heard
            return False
        Y = minimizer.Y if len(moved) == len(active) else minimizer.Y[:, moved]
        trial = self.corrected(cycle, Y, columns)
        norms = self._residual_norms(trial, columns, keep=go_on)
        for i, j, norm, x in zip(moved, columns, norms, trial.T, strict=True):
            doubt = self._doubts[j] + minimizer.noise[i] + abs(norm - minimizer.estimates[i])
            if norm + doubt < self._best_score(j):
                self._keep(j, x, norm, doubt)
                improved = True
            if go_on:
                self._latest[:, j], self.norms[j], self._doubts[j] = x, norm, doubt
        return improved

    def reconsider(self, columns: list[int]) -> bool:
        """Give the latest iterate a second chance where it has halved the residual but is in doubt.

        The doubt is a bound from ‖A‖‖x‖. What rounding really does shows when A meets x at another scale.
        """
        hopeful = [j for j in columns if 2 * self.norms[j] < self._best_score(j) and self.norms[j] < self.best_norms[j]]
        if not hopeful:
            return False
        X, errors, improved = self._trial[:, : len(hopeful)], self.scratch[:, : len(hopeful)], False
        for j, x in zip(hopeful, X.T, strict=True):
            np.multiply(self._latest[:, j], OTHER_SCALE, out=x)
        self._A.apply(X, errors)
        errors /= OTHER_SCALE
        for j, error in zip(hopeful, errors.T, strict=True):
            error -= self._b[:, j]
        self._precondition(errors)
        for j, error in zip(hopeful, errors.T, strict=True):
            error += self._r[:, j]
        for j, error in zip(hopeful, self._global_norms([*errors.T]), strict=True):
            score = 2 * self.norms[j] + SAFETY * error
            if score < self._best_score(j):
                self._doubts[j] = score - self.norms[j]
                self._keep(j, self._latest[:, j], self.norms[j], self._doubts[j])
                improved = True
        return improved

    def accept(self, j: int) -> None:
        """The latest iterate is good enough in this column, whatever the doubt."""
        if self.best_norms[j] != self.norms[j]:
            self._keep(j, self._latest[:, j], self.norms[j], self._doubts[j])

    def return_to_best(self, columns: list[int]) -> None:
        for j in columns:
            self._latest[:, j], self._doubts[j], self._r[:, j] = self._x[:, j], self._best_doubts[j], self._b[:, j]
            self._precondition(self._r[:, j : j + 1])
            self.norms[j] = self.best_norms[j]
        sizes = self._global_norms([self._latest[:, j] for j in columns])
        self._recompute([j for j, size in zip(columns, sizes, strict=True) if size])

    def _keep(self, j: int, x: np.ndarray, norm: float, doubt: float) -> None:
        self._x[:, j], self.best_norms[j], self._best_doubts[j] = x, norm, doubt

    def _best_score(self, j: int) -> float:
        return self.best_norms[j] + self._best_doubts[j]

    def _recompute(self, columns: list[int]) -> None:
        if columns:
            trial = self._trial[:, : len(columns)]
            for i, j in enumerate(columns):
                trial[:, i] = self._latest[:, j]
            for i, (j, norm) in enumerate(zip(columns, self._residual_norms(trial, columns, keep=True), strict=True)):
                self._latest[:, j], self.norms[j] = trial[:, i], norm

    def _residual_norms(self, X: np.ndarray, columns: list[int], keep: bool) -> list[float]:
        """The residuals' norms for these columns of b, after X has lost its part in the null space."""
        if self._project is not None:
            self._project(X)
        AX = self.scratch[:, : len(columns)]
        self._A.apply(X, AX)
        residuals = [
            np.subtract(self._b[:, j], AX[:, i], self._r[:, j] if keep else AX[:, i]) for i, j in enumerate(columns)
        ]
        for residual in residuals:
            self._precondition(residual[:, None])
        return self._global_norms(residuals)

    def _precondition(self, block: np.ndarray) -> None:
        """Apply the left preconditioner in place, if there is one."""
        if self._left is not None:
            given = self._unpreconditioned[:, : block.shape[1]]
            given[...] = block
            self._left.apply(given, block)

    def _global_norms(self, vectors: list[np.ndarray]) -> list[float]:
        return global_norms(vectors, self._faults)
