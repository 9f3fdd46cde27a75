"""A, M and B in one form, whether they came as matrices, Operators or functions."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from bgs_mpi.errors import InputError
from bgs_mpi.operators.faults import Faults
from bgs_mpi.operators.function import Function
from bgs_mpi.operators.linear_map import LinearMap
from bgs_mpi.operators.operator import Operator
from bgs_mpi.operators.rows import CheckedRows


class Given:
    """An operator as the caller gave it, checked on this rank only. The ranks must agree on describe()."""

    def __init__(self, value: Any, name: str, local_rows: int) -> None:
        self._name, self._value, self._local_rows = name, value, local_rows
        self.order: int | None = None
        """Of the whole matrix; None for a function."""
        if callable(value):
            self.is_complex = isinstance(value, LinearOperator) and np.dtype(getattr(value, "dtype", None)).kind == "c"
            if isinstance(value, LinearOperator) and value.shape != (local_rows, local_rows):
                raise InputError(
                    f"{name} is a LinearOperator of shape {value.shape}, but must map this rank's {local_rows} rows "
                    "to as many. Pass rows of a matrix as they are"
                )
            return
        if isinstance(value, Operator):
            self.is_complex = value.dtype.kind == "c"
        else:
            self._value = CheckedRows(value, name)
            self.is_complex = self._value.is_complex
        rows, self.order = self._value.shape
        if rows != local_rows:
            raise InputError(f"{name} has shape {self._value.shape}, but the vectors have {local_rows} rows")

    def describe(self) -> str:
        if isinstance(self._value, Operator):
            return self._value._name
        return "a function" if self.order is None else f"a matrix with {self.order} columns"

    def _connect(self, starts: np.ndarray | None, faults: Faults) -> LinearMap:
        comm = faults.comm
        if isinstance(self._value, CheckedRows):
            assert starts is not None
            return self._value.connect(starts, comm)
        if not isinstance(self._value, Operator):
            return Function(self._value, self._name, faults)
        if not comm.has_ranks_of(self._value._comm):
            raise InputError(f"{self._name} is an Operator on another communicator, or on one that has been freed")
        return self._value._map.for_call(comm, faults)


def connect(given: list[Given], faults: Faults) -> list[LinearMap]:
    """Collective. Only a matrix that is not planned yet needs to know how the rows are split."""
    unplanned = any(isinstance(each._value, CheckedRows) for each in given)
    starts = faults.comm.starts(given[0]._local_rows) if unplanned else None
    return [each._connect(starts, faults) for each in given]
