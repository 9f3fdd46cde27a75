"""A, M and B in one form, whether they came as matrices or as functions."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from bgs_mpi.calls import arguments
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.operators.faults import Faults
from bgs_mpi.operators.function import Function
from bgs_mpi.operators.linear_map import LinearMap
from bgs_mpi.operators.matrix import DenseRows, SparseRows


def _is_well_formed(rows: Any) -> bool:
    """SciPy builds a matrix from index arrays without looking at them."""
    inside = rows.indices.min(initial=0) >= 0 and rows.indices.max(initial=-1) < rows.shape[1]
    return bool(inside and (np.diff(rows.indptr) >= 0).all())


class Given:
    """An operator as the caller gave it, checked on this rank only."""

    def __init__(self, value: Any, name: str, local_rows: int) -> None:
        self._name, self._value = name, value
        self.order: int | None = None
        """The order of a matrix; None for a function."""
        if callable(value):
            self.is_complex = isinstance(value, LinearOperator) and np.dtype(getattr(value, "dtype", None)).kind == "c"
            if isinstance(value, LinearOperator) and value.shape != (local_rows, local_rows):
                raise InputError(
                    f"{name} is a LinearOperator of shape {value.shape}, but must map this rank's {local_rows} rows "
                    "to as many. Pass rows of a matrix as they are"
                )
            return
        if hasattr(value, "solve"):
            raise InputError(f"{name} is a factorization: pass {name}.solve")
        sparse = scipy.sparse.issparse(value)
        rows = value if sparse else arguments.as_matrix(value, name)
        if rows.ndim != 2 or rows.shape[0] != local_rows:
            raise InputError(f"{name} has shape {rows.shape}, but b has {local_rows} rows")
        dtype = np.result_type(arguments.working_dtype(rows.dtype, name), np.float64)
        self._value = scipy.sparse.csr_array(rows, dtype=dtype) if sparse else rows.astype(dtype, copy=False)
        if sparse and not _is_well_formed(self._value):
            raise InputError(f"{name} has indices outside its shape {rows.shape}")
        if not np.isfinite(self._value.data if sparse else self._value).all():
            raise InputError(f"{name} is not finite: it holds NaN or infinity")
        self.is_complex, self.order = dtype.kind == "c", rows.shape[1]

    @property
    def needs_starts(self) -> bool:
        return self.order is not None

    def describe(self) -> str:
        return "a function" if self.order is None else f"a matrix with {self.order} columns"

    def connect(self, starts: np.ndarray | None, comm: Communicator, faults: Faults) -> LinearMap:
        """Collective. Rank r holds the rows starts[r]:starts[r + 1]."""
        if self.order is None:
            return Function(self._value, self._name, faults)
        assert starts is not None
        if self.order != starts[-1]:
            raise InputError(
                f"{self._name} must be square, but has {self.order} columns and {starts[-1]} rows in all; "
                "each rank passes only its own rows"
            )
        return (SparseRows if scipy.sparse.issparse(self._value) else DenseRows)(self._value, starts, comm)
