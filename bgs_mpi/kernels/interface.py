"""What the panel asks of a backend."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from bgs_mpi.kernels.arithmetic import Arithmetic, Hardware, Matrix


class Store(Protocol):
    """Works on the local rows V of a tall matrix, and on its coordinates R. It holds the updates that are still due."""

    def attach(self, V: np.ndarray, R: np.ndarray) -> None:
        """V is in Fortran order, and R in C order."""

    def reserve(self, columns: int, width: int) -> int:
        """Prepare for sweeps over that many columns, with updates and products of that width.

        Returns the bytes that they will still allocate as they go.
        """

    @property
    def load(self) -> Callable[[np.ndarray, int, float, float], int]:
        """(X, start, least, most): copy X, of V's type, to V from that column on, and return its width.

        That is if the backend can do it quickly, and the largest entry of each column is within the bounds. Else 0.
        """

    @property
    def follow(self) -> Callable[[int, int, int], int]:
        """(row, count, column): put that many ones on a diagonal of R from there. Returns 0 if R is too small."""

    def queue(self, target: range, against: range, F: Matrix, extended: bool, first: int, last: int) -> None:
        """V[:, target] ← (V[:, target] − V[:, against] C) T⁻¹, where F is [C; T], or just C if T is the identity.

        T has zeros below its diagonal. With a T, `against` is empty or ends where `target` starts. With `extended`, F
        and the arithmetic are in u²; without, an F in u² is rounded. The columns first:last of R change at once, to
        the same bits on every rank, so that VR stays as it was.
        """

    def finish(self) -> None:
        """Run the queued updates. The calls below do so too."""

    def sweep(self, left: range, right: range, extended: int, out: np.ndarray) -> None:
        """Write V[:, left]ᴴ V[:, right] to the doubles `out`, indexed [i, j, part, limb], ready for a sum over ranks.

        `left` neither starts nor ends after `right`. Products that involve one of the first `extended` columns of
        `right` are accurate to u². For that, the columns of `left` that come before `right` must be this rank's parts
        of unit vectors.
        """

    def try_sweep(self, block: range, most_square: float, out: np.ndarray, refused: np.ndarray) -> None:
        """The same in u, for V[:, block]ᴴ V[:, block], with queued updates that may do harm.

        If they take a squared column norm beyond `most_square`, some rows may stay as they were, and are marked in
        `refused`. Each of the few runs of rows that do change keeps to that bound.
        """

    def products_with(self, left: range, W: np.ndarray, out: np.ndarray) -> None:
        """The same in u, for V[:, left]ᴴ W. V and W are in Fortran order."""

    def combine(self, target: range | np.ndarray, source: range, C: np.ndarray) -> None:
        """Write V[:, source] C to any columns of V, or to a matrix in Fortran order. R does not change."""


class Kernels(Protocol):
    """A backend for one working type."""

    name: str

    @property
    def working(self) -> Hardware: ...

    @property
    def extended(self) -> Arithmetic: ...

    def take(self, V: np.ndarray, X: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
        """Copy X into V, unless it is V. Returns each column's largest real or imaginary part, or NaN, in `sizes`."""

    def fold(self, folded: np.ndarray, V: np.ndarray, weights: np.ndarray) -> None:
        """Row i of `folded` becomes the sum of V's rows i, i + len(folded), ..., each times its real weight."""

    def store(self) -> Store: ...
