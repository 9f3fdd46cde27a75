"""A distributed matrix that is checked and planned once."""

import itertools
import zlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.prologue import public_call
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.operators.faults import Faults
from bgs_mpi.operators.linear_map import LinearMap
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
        self._comm = comm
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
        with public_call("Operator @ X", self._comm.raw) as agreement:
            with agreement:
                block = arguments.as_matrix(X, "X", vector_is_column=True)
                if len(block) != self.shape[0]:
                    raise InputError(f"X has {len(block)} rows, but the Operator has {self.shape[0]} on this rank")
                block = np.require(block, np.result_type(block, self.dtype), ["F", "A"])
                if not np.isfinite(block).all():
                    raise InputError("X is not finite: it holds NaN or infinity")
                agreement.facts |= {"A": self._name, "the columns of X": block.shape[1], "the type": block.dtype.char}
                out = np.empty_like(block, order="F")
            agreement.reach()
            self._map.for_call(agreement.comm, Faults(agreement.comm)).apply(block, out)
        return out[:, 0] if np.ndim(X) == 1 else out


def operator_of(linear_map: LinearMap, local_rows: int, is_complex: bool, comm: Communicator) -> Operator:
    """An Operator whose products a LinearMap forms. Collective."""
    operator = Operator.__new__(Operator)
    operator._share(local_rows, is_complex, comm)
    operator._map = linear_map
    return operator
