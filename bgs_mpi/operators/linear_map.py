"""What the solvers and inner products see of an operator."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.kernels.sparse import SparseKernels, sparse_kernels
from bgs_mpi.operators.faults import Faults


class LinearMap(ABC):
    """A square operator on row-distributed vectors. Its products are collective.

    Blocks are this rank's rows: 2-D, in Fortran order, and of one type within a call. `out` overlaps no other.
    """

    @abstractmethod
    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        """out = A X."""

    def apply_shifted(
        self,
        x: np.ndarray,
        out: np.ndarray,
        shift: complex,
        scale: float,
        previous: np.ndarray | None,
        weight: float,
        shifted: np.ndarray | None = None,
    ) -> None:
        """out = scale·(A x − shift·shifted − weight·previous), for single columns of float64 or complex128.

        `shifted` is x unless given. `previous` may be None. The shift is real if the columns are.
        """
        self.apply(x, out)
        shifted, imaginary_shift = x if shifted is None else shifted, shift.imag if out.itemsize == 16 else 0.0
        self.kernels.shift_product(out, out.nbytes // 8, shifted, shift.real, imaginary_shift, previous, weight, scale)

    def for_call(self, comm: Communicator, faults: Faults) -> "LinearMap":
        """For a map that outlives a call: one that counts its messages in comm's stats, and reports to `faults`."""
        return self

    @cached_property
    def kernels(self) -> SparseKernels:
        return sparse_kernels()


class Preconditioned(LinearMap):
    """The product AM. `workspace` has room for M's result on the widest block."""

    def __init__(self, A: LinearMap, M: LinearMap, workspace: np.ndarray) -> None:
        self._A, self._M = A, M
        self._workspace = self._between = workspace

    def _precondition(self, X: np.ndarray) -> np.ndarray:
        if self._between.shape != X.shape:
            self._between = self._workspace[:, : X.shape[1]]
        self._M.apply(X, self._between)
        return self._between

    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        self._A.apply(self._precondition(X), out)

    def apply_shifted(
        self,
        x: np.ndarray,
        out: np.ndarray,
        shift: complex,
        scale: float,
        previous: np.ndarray | None,
        weight: float,
        shifted: np.ndarray | None = None,
    ) -> None:
        shifted = x if shifted is None else shifted
        self._A.apply_shifted(self._precondition(x), out, shift, scale, previous, weight, shifted)
