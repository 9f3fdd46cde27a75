"""A distributed matrix that is checked and planned once."""

import itertools
import zlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.calls.prologue import plain_numpy, public_call
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.operators.faults import Faults
from bgs_mpi.operators.linear_map import LinearMap
from bgs_mpi.operators.matrix import DenseRows, SparseRows
from bgs_mpi.operators.rows import CheckedRows

_serial_numbers = itertools.count()


class Operator:
    """A square matrix distributed by rows, checked and planned once for many products and solves. Collective.

    It is accepted wherever a matrix of rows is, on the same communicator and with the same split of the rows.
    It holds a copy: later changes to `rows` have no effect.

    Parameters
    ----------
    rows : sparse matrix or array_like, (local rows, order)
        This rank's rows, real or complex, with global column numbers. Rank 0 has the first rows, rank 1 the next.
    comm : mpi4py communicator, optional
        By default, all ranks.

    Attributes
    ----------
    shape : (int, int)
        That of `rows`.
    dtype : numpy.dtype
        float64 or complex128.

    Raises
    ------
    InputError
        On every rank, if any rank's rows are unusable, or together they are not square.

    Examples
    --------
    >>> import numpy as np, scipy.sparse, bgs_mpi as bgs
    >>> mine = bgs.local_rows(1000)
    >>> A = bgs.Operator(scipy.sparse.diags([-1.0, 4, -1], [-1, 0, 1], (1000, 1000), "csr")[mine])
    >>> b = A @ np.ones(A.shape[0])
    >>> bgs.gmres(A, b).converged
    True
    """

    __array_ufunc__ = None  # NumPy would take an Operator for a scalar in X @ A

    def __init__(self, rows: Any, comm: Any = None) -> None:
        with public_call("Operator", comm) as agreement:
            with agreement:
                if callable(rows) or isinstance(rows, Operator):
                    raise InputError(f"an Operator is made of a sparse or dense matrix, not of a {type(rows).__name__}")
                checked = CheckedRows(rows, "the matrix", snapshot=True)
                agreement.facts |= {
                    "the matrix's columns": checked.shape[1],
                    "whether it is complex": checked.is_complex,
                }
            agreement.reach()
            starts = self._share(checked.shape[0], checked.is_complex, agreement.comm)
            self._map = checked.connect(starts, agreement.comm)

    def _share(self, local_rows: int, is_complex: bool, comm: Communicator) -> np.ndarray:
        """Returns where each rank's rows start."""
        everyone = comm.allgather((local_rows, next(_serial_numbers)))
        starts = np.cumsum([0, *(count for count, _ in everyone)])
        self.shape, self.dtype = (local_rows, int(starts[-1])), np.dtype(complex if is_complex else float)
        self._comm, self._last_agreement = comm, Agreement(comm)
        # The same on all ranks, so that they notice if they are given different Operators.
        self._name = f"Operator {zlib.crc32(repr(everyone).encode()):08x} of order {starts[-1]}"
        return starts

    def __repr__(self) -> str:
        return f"<{self._name}, {self.dtype}, with {self.shape[0]} rows on this rank>"

    def __matmul__(self, X: ArrayLike) -> np.ndarray:
        """The product with a vector or a block. Collective: the ranks synchronize once, to check X.

        Parameters
        ----------
        X : array_like, (local rows,) or (local rows, columns)
            This rank's rows.

        Returns
        -------
        ndarray
            This rank's rows of the product, in the shape of X, as float64 or complex128.

        Raises
        ------
        InputError
            On every rank, if any rank's X has the wrong shape or is not finite.
        """
        comm = self._comm
        if comm.raw is not None and not comm.raw:
            raise InputError("the Operator's communicator has been freed")
        try:
            block = self._checked(X)
            out = np.empty_like(block, order="F")
            agreement = self._agreement(block.shape[1], block.dtype)
        except Exception as error:
            agreement = Agreement(comm)
            agreement.hold(error)
        agreement.ride()
        comm.settle()
        if isinstance(self._map, SparseRows):
            self._map.apply(block, out)
        else:
            faults = Faults(comm)
            with plain_numpy():
                self._map.for_call(comm, faults).apply(block, out)
            if not isinstance(self._map, DenseRows):  # foreign code, which may have failed on some rank
                faults.agreement().reach()
        return out[:, 0] if np.ndim(X) == 1 else out

    def _checked(self, X: ArrayLike) -> np.ndarray:
        block = arguments.as_matrix(X, "X", vector_is_column=True)
        if len(block) != self.shape[0]:
            raise InputError(f"X has {len(block)} rows, but the Operator has {self.shape[0]} on this rank")
        block = np.asfortranarray(block, complex if block.dtype.kind == "c" else self.dtype)
        if not self._map.kernels.all_finite(block, block.nbytes // 8):
            raise InputError("X is not finite: it holds NaN or infinity")
        return block if block.flags.aligned else block.copy("F")

    def _agreement(self, width: int, dtype: np.dtype) -> Agreement:
        """The last one again if it fits, since it has its header ready."""
        facts = {"the call": "A @ X", "A": self._name, "the columns of X": width, "the type of X": dtype}
        if self._last_agreement.facts != facts:
            self._last_agreement = Agreement(self._comm)
            self._last_agreement.facts = facts
        return self._last_agreement


def operator_of(linear_map: LinearMap, local_rows: int, is_complex: bool, comm: Communicator) -> Operator:
    """An Operator whose products a LinearMap forms. Collective."""
    operator = Operator.__new__(Operator)
    operator._share(local_rows, is_complex, comm)
    operator._map = linear_map
    return operator
