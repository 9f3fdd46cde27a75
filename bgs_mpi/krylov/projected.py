"""The small least-squares problem of GMRES. With r = Vg and A V Z = V H, ‖r − A V Z y‖ = ‖g − H y‖."""

from typing import NamedTuple

import numpy as np

from bgs_mpi.kernels.krylov import krylov_routines
from bgs_mpi.krylov.arnoldi import Arnoldi

EPS = float(np.finfo(float).eps)


class Minimizer(NamedTuple):
    """A column of Y for each residual, and what to expect of it."""

    Y: np.ndarray
    estimates: list[float]
    """The norms of the new residuals, in exact arithmetic."""
    noise: list[float]
    """eps·‖A‖·‖correction‖: how far rounding may move them. On a badly scaled matrix it does far less."""


class ProjectedProblem:
    """Plane rotations take H to a triangle T, and g to G, a few columns at a time. Nothing here communicates."""

    def __init__(self, sides: int, dtype: np.dtype, capacity: int) -> None:
        self._routines, self._parts = krylov_routines(), 2 if dtype.kind == "c" else 1
        self._sides, self._dtype = sides, dtype
        self._sizes = np.empty(sides)
        self.operator_norm = 0.0
        """The most that the operator has stretched a direction, in any cycle."""
        self.reserve(capacity)

    def reserve(self, capacity: int) -> None:
        """Make room for this many directions. All columns of H must then be folded in again."""
        self._T = np.empty((capacity, capacity), self._dtype, order="F")
        self._cosines = np.empty((capacity, capacity), order="F")
        self._shapes, self._lengths = np.empty((capacity, 3), np.int64), np.empty(capacity)
        self._G = np.empty((capacity, self._sides), self._dtype, order="F")
        self._all_distances = np.empty((capacity + 1, self._sides))
        self.distances = self._all_distances[:, : len(self._sizes)]
        """Row k holds the norms of the least residuals with k directions."""

    def start(self, norms: list[float]) -> None:
        """The residuals have these norms, and were scaled to 1 to start the Arnoldi process."""
        self._sizes = np.array(norms)
        self.distances = self._all_distances[:, : len(norms)]

    def update(self, arnoldi: Arnoldi) -> None:
        """Fold in the columns of H that are new or have changed, at O(k) operations each."""
        columns = range(arnoldi.unread, arnoldi.dimensions[-1])
        self._routines.fold(
            self._T, self._cosines, self._shapes, self._G, self.distances,
            arnoldi.H, columns, arnoldi.V.R, self._sizes, self._parts,
        )  # fmt: skip
        arnoldi.unread = columns.stop

    def minimizers(self, arnoldi: Arnoldi, k: int, targets: list[float] | None) -> tuple[Minimizer, Minimizer | None]:
        """The minimizer over k directions, and a cautious one if that may be mostly rounding error.

        The cautious one uses as many leading directions as make estimate + noise least. Whether a large y means a
        singular operator or just a badly scaled one cannot be told from H. The true residual must decide.
        """
        rows = arnoldi.V.width
        stretch = self._routines.measure(self._lengths, arnoldi.Z[:rows, :k], arnoldi.H[:rows, :k], self._parts)
        self.operator_norm = max(self.operator_norm, stretch)
        bold = Minimizer(np.empty((k, len(self._sizes)), self._dtype, "F"), [], [])
        cautious, differ = Minimizer(np.empty_like(bold.Y), [], []), False
        for side, distances in enumerate(self.distances[: k + 1].T.tolist()):
            most, noise = k, self._substitute(bold.Y, side, k)
            while most and not noise < distances[0] / EPS:  # such a correction would leave nothing of x
                most -= 1
                noise = self._substitute(bold.Y, side, most)
            safest, bound = most, distances[most] + noise
            for used in range(most - 1, -1, -1):
                if distances[used] >= bound:
                    break
                its_bound = distances[used] + self._substitute(cautious.Y, side, used)
                if its_bound < bound:
                    safest, bound = used, its_bound
            if safest < most and targets is not None and bound <= targets[side]:  # no need to be bold
                most, noise = safest, self._substitute(bold.Y, side, safest)
            bold.estimates.append(distances[most])
            bold.noise.append(noise)
            cautious.estimates.append(distances[safest])
            cautious.noise.append(self._substitute(cautious.Y, side, safest))
            differ |= 2 * cautious.noise[-1] < noise
        return bold, cautious if differ else None

    def _substitute(self, Y: np.ndarray, side: int, used: int) -> float:
        """Solve T y = G in the first directions. Returns the noise."""
        substitute, norm = self._routines.substitute, self._sizes.item(side)
        size = substitute(Y, self._T, self._shapes, self._G, self._lengths, side, used, norm, self._parts)
        return self.operator_norm * size * EPS * norm
