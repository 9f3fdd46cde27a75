"""What the panel asks of a backend."""

from typing import Any, Protocol

import numpy as np

from bgs_mpi.kernels.arithmetic import Arithmetic, Hardware, Matrix

Update = Any
"""An update in the form that its backend keeps it in."""


class Kernels(Protocol):
    """Operations on the local rows V of a tall matrix, which is in Fortran order, or a run of rows of such."""

    name: str
    working: Hardware
    extended: Arithmetic

    def take(self, V: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Copy X into V, unless it is V. Returns each column's largest real or imaginary part, or NaN."""

    def prepare(self, target: range, against: range, F: Matrix, extended: bool, live: range) -> Update:
        """V[:, target] ← (V[:, target] − V[:, against] C) T⁻¹, where F is [C; T], or just C if T is the identity.

        With a T, `against` is empty or ends where `target` starts.
        With `extended`, F and the arithmetic are in u². The target's rows of R are zero outside the columns `live`.
        """

    def mirror(self, R: np.ndarray, updates: list[Update]) -> None:
        """Change R, which is in C order, so that the updates leave VR as it was. The same bits on every rank."""

    def sweep(self, V: np.ndarray, updates: list[Update], left: range, right: range, extended: int) -> np.ndarray:
        """Run the updates, then return V[:, left]ᴴ V[:, right], ready for a sum over ranks.

        `left` neither starts nor ends after `right`. Products that involve one of the first `extended` columns of
        `right` are accurate to u², and then the whole result is in u²: double-double is indexed [i, j, part, limb].
        For that, the columns of `left` that come before `right` must be this rank's parts of unit vectors.
        """

    def combine(self, V: np.ndarray, target: range, source: range, C: np.ndarray) -> None:
        """V[:, target] ← V[:, source] C. The ranges may overlap."""
