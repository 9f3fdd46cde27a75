"""One restart cycle of GMRES.

The operator is applied to search directions Z, which are whatever the panel holds at that moment, finished or not.
The panel tracks Z and AZ through all later updates, so the cycle can minimize ‖r − AZy‖ in coordinates.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bgs_mpi.errors import BreakdownError
from bgs_mpi.kernels import squared_norms
from bgs_mpi.krylov.newton import NewtonBasis, power_of_two_near
from bgs_mpi.methods.stream import Stream
from bgs_mpi.operators import Faults, LinearMap
from bgs_mpi.panel import NOTHING, scaling
from bgs_mpi.panel.dependence import Span
from bgs_mpi.stats import Recovery

ROUNDING = 1e-15
# Rounding errors in AZ reach the residual magnified by κ(Z). Restarts mend what stays below this.
WORST_DIRECTIONS = 1e7


class Step(NamedTuple):
    """With K the tracked vectors in `columns` of R, unscaled: Z is the first B.shape[1] of them, and AZ = KB."""

    columns: range
    exponents: np.ndarray
    B: np.ndarray
    rows: int
    """The width of the panel after this step."""
    iterations: int


class Cycle:
    """Collective throughout."""

    def __init__(self, stream: Stream, operator: LinearMap, newton: NewtonBasis, faults: Faults) -> None:
        self._stream, self._method, self._V = stream, stream.method, stream.V
        self._operator, self._newton, self._faults = operator, newton, faults
        self._steps: list[Step] = []
        self._estimated = 0
        self._unit = 1.0  # AZ is held in multiples of this, so that its squares stay in range
        self.iterations = 0
        self.estimates = np.ones(1)
        self.broke_down = False

    def run(self, r: np.ndarray, targets: np.ndarray, budget: int, report: Callable[[np.ndarray], None]) -> np.ndarray:
        """Return the correction for residuals r of norm 1. `report` gets the estimated norms after each iteration."""
        V, stream = self._V, self._stream
        self._targets, self._report, self._done = targets, report, False
        # What is dropped from a product is an error in A, so it must stay far below the accuracy asked for.
        self._nothing_new = float(np.clip(1e-5 * targets.min(), ROUNDING, 100 * ROUNDING))
        try:
            stream.restart(r, self._faults.agreement())
            # A column that the others can bring well below its target needs no directions of its own.
            frontier = self._settle(0, np.maximum(ROUNDING, targets / 10))
            self._span = Span(np.eye(V.width, dtype=V.dtype))
            while frontier and not self._done and (room := budget - sum(step.iterations for step in self._steps)):
                frontier = self._extend(frontier, min(self._newton.length(), room))
                self._estimate()
            if not self._method.normalizes_pending:
                stream.flush()
        except BreakdownError as error:
            V.comm.stats.recoveries.append(Recovery(V.blocks, f"the cycle ended early: {error}"))
            self.broke_down = True
            self._steps = [step for step in self._steps if step.columns.stop <= V.tracked]
        self._estimate()
        if not self._steps:
            return np.zeros_like(r)
        Z, AZ = self._coordinates(self._steps)
        if self._newton.wants_to_learn(Z.shape[1], cycle_ends=True):
            self._newton.learn(Z, AZ, self._unit)
        lengths = np.sqrt(squared_norms(Z))
        y = _least_squares(AZ / lengths, V.R[:, : r.shape[1]])
        return V.combination((Z / lengths) @ (y / self._unit))

    def _settle(self, start: int, tol: float | np.ndarray) -> range:
        """Make the last block fit to apply the operator to, and return what is left of it."""
        method = self._method
        if method.reveals_doubt:
            # Finishing later would magnify the rounding errors of the next product by the block's condition number.
            unfit = not self._stream.is_surely_independent(tol)
        else:
            unfit = self._newton.longest > 1 and not method.normalizes_pending
        if unfit:
            self._stream.flush()
        self._dependent = [] if method.pending else self._stream.drop_dependent(start, tol)
        return range(start, self._V.width)

    def _extend(self, frontier: range, s: int) -> range:
        """Take s products from the frontier, orthogonalize them, and return the next frontier."""
        V, width = self._V, len(frontier)
        products, directions = V.vacant(s * width), V.columns(frontier)
        if s == 1:
            self._operator.apply(directions, products)
            B = np.eye(2 * width, width, -width)
        else:
            B = self._newton.generate(self._operator, directions, products)
        raw = bool(self._method.pending) and not self._method.normalizes_pending
        tracked, start = V.track(frontier), V.width
        exponents = self._stream.push(products, self._faults.agreement(), "the product with the operator")
        if raw:
            # The product was with U = QR. Without this the blocks' condition numbers would compound.
            V.update(self._method.pending, NOTHING, V.R[frontier.start : frontier.stop, tracked.start : tracked.stop])
        block = self._settle(start, self._nothing_new)
        step = Step(range(tracked.start, V.tracked), np.pad(exponents, (width, 0)), B, V.width, s)
        if not self._steps:
            self._unit = power_of_two_near(np.abs(self._coordinates([step])[1]).max())
        if s > 1:
            step = self._shortened(step, start)
            block = range(start, V.width)[-1:] if V.width == start + step.iterations else range(0)
        self._steps.append(step)
        if self._newton.wants_to_learn(start - 1 + step.iterations, cycle_ends=False):
            self._newton.learn(*self._coordinates(self._steps), self._unit)
        return block

    def _shortened(self, step: Step, start: int) -> Step:
        """Cut an s-step block where its directions, with all earlier ones, become ill-conditioned."""
        independent = min(self._dependent, default=step.iterations)
        usable = min(step.iterations, independent + 1)
        dimension = start - 1 + usable
        Z = self._coordinates([*self._steps, step])[0][:dimension, :dimension]
        last_columns = np.eye(dimension, usable, usable - dimension)
        inverse = self._V.working.solve(Z / np.sqrt(squared_norms(Z)), last_columns)
        degenerate = np.flatnonzero(~(squared_norms(inverse) < WORST_DIRECTIONS**2) | (not Z.diagonal().all()))
        s = max(1, int(degenerate.min(initial=usable)))
        if s == step.iterations:
            return step
        if s < usable:
            self._newton.step = s
        columns = step.columns[: s + 1]
        self._stream.rewind(start + min(s, independent), columns.stop)
        return Step(columns, step.exponents[: s + 1], step.B[: s + 1, :s], self._V.width, s)

    def _coordinates(self, steps: list[Step]) -> tuple[np.ndarray, np.ndarray]:
        """Z and AZ / unit in terms of the panel's columns."""
        tracked = [
            scaling.restored(self._V.R[:, step.columns.start : step.columns.stop], step.exponents) for step in steps
        ]
        Z = np.hstack([K[:, : step.B.shape[1]] for K, step in zip(tracked, steps, strict=True)])
        return Z, np.hstack([K @ (step.B / self._unit) for K, step in zip(tracked, steps, strict=True)])

    def _estimate(self) -> None:
        """Report the iterations whose products now lie in nearly orthonormal columns."""
        lag = bool(self._method.pending) and not self._method.normalizes_pending
        for step in self._steps[self._estimated : len(self._steps) - lag]:
            self._estimated += 1
            r, AZ = self._V.R[: step.rows, : len(self._targets)], self._coordinates([step])[1][: step.rows]
            for columns in np.hsplit(AZ, step.iterations):
                self._span, _ = self._span.extended(columns, ROUNDING)
                norms = self._span.distances(r)
                self.estimates = norms
                self._done = bool((norms <= self._targets).all())
                self.iterations += 1
                self._report(norms)


def _least_squares(H: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Minimize ‖g − Hy‖, where g and the directions that H is the product with have columns of norm 1."""
    Q, R = scipy.linalg.qr(H, mode="economic", check_finite=False)
    if R.diagonal().all():
        y = scipy.linalg.solve_triangular(R, Q.conj().T @ g, check_finite=False)
        if ROUNDING * np.abs(H).max() * np.abs(y).max() < 0.1:
            return y
    # The operator is singular on this space, and such a y would be all rounding error.
    return np.linalg.lstsq(H, g, rcond=100 * ROUNDING)[0]
