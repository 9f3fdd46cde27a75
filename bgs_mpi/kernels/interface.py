"""What the panel asks of a backend."""

from typing import NamedTuple, Protocol

import numpy as np

from bgs_mpi.kernels.arithmetic import Arithmetic, Hardware, Matrix


class Update(NamedTuple):
    """V[:, target] ← (V[:, target] − V[:, against] C) R⁻¹, with C and R in u or, if `extended`, in u²."""

    target: range
    against: range
    C: Matrix
    R: Matrix | None
    extended: bool


class Kernels(Protocol):
    """Operations on the local rows V of a tall matrix, which is in Fortran order."""

    name: str
    working: Hardware
    extended: Arithmetic

    def take(self, V: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Copy X into V, unless it is V. Returns each column's largest real or imaginary part, or NaN."""

    def sweep(self, V: np.ndarray, updates: list[Update], left: range, right: range, extended: int) -> np.ndarray:
        """Run the updates, then return V[:, left]ᴴ V[:, right], ready for a sum over ranks.

        `left` neither starts nor ends after `right`. Products that involve one of the first `extended` columns of
        `right` are accurate to u², and then the whole result is in u²: double-double is indexed [i, j, part, limb].
        """

    def combine(self, V: np.ndarray, target: range, source: range, C: np.ndarray) -> None:
        """V[:, target] ← V[:, source] C. The ranges may overlap."""
