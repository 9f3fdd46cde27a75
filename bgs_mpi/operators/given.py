"""A and M in one form, whether they came as matrices or as functions."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.calls.threads import blas_threads_of_caller
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import Error, InputError
from bgs_mpi.operators.matrix import DenseRows, SparseRows


class Operator(Protocol):
    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        """Write this rank's rows of the product with the block X to `out`. Collective."""


class ComplexResult(InputError):
    """A function turned real vectors into complex ones, so the solve must start again as a complex one."""


class Faults:
    """Holds the first failure of the caller's code on this rank, until the next reduction can tell all ranks."""

    def __init__(self, comm: Communicator) -> None:
        self._comm = comm
        self.first: Error | None = None

    def call(self, name: str, function: Callable[..., Any], *values: Any) -> Any:
        try:
            with blas_threads_of_caller():
                return function(*values)
        except Exception as cause:
            error = Error(f"{name} raised {type(cause).__name__}: {cause}")
            error.__cause__ = cause
            self.first = self.first or error
            return None

    def agreement(self) -> Agreement:
        agreement = Agreement(self._comm)
        agreement.problem = self.first
        return agreement


class Function:
    """The caller's function of local blocks. After a failure it gives zeros, so that this rank keeps in step."""

    def __init__(self, function: Any, name: str, faults: Faults) -> None:
        self._function, self._name, self._faults = function, name, faults

    def _evaluate(self, X: np.ndarray) -> Any:
        if isinstance(self._function, LinearOperator) and X.shape[1] == 1:
            return self._function.matvec(X[:, 0])
        return self._function(X)

    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        name = f"the result of {self._name}"
        # The function gets a copy, since it may write to its argument or keep it.
        result = self._faults.call(self._name, self._evaluate, X.copy(order="F"))
        try:
            result = arguments.as_matrix(result, name, vector_is_column=True)
            if result.shape != X.shape:
                raise InputError(f"{name} has shape {result.shape}, but its argument has shape {X.shape}")
            if result.dtype.kind == "c" and out.dtype.kind != "c":
                raise ComplexResult(f"{name} is complex")
            if not np.isfinite(result).all():
                raise InputError(f"{name} is not finite: it holds NaN or infinity")
            out[...] = result
        except InputError as error:
            self._faults.first = self._faults.first or error
            out[...] = 0


def _is_well_formed(rows: Any) -> bool:
    """SciPy builds a matrix from index arrays without looking at them."""
    inside = rows.indices.min(initial=0) >= 0 and rows.indices.max(initial=-1) < rows.shape[1]
    return bool(inside and (np.diff(rows.indptr) >= 0).all())


class Given:
    """An operator as the caller gave it, checked on this rank only."""

    def __init__(self, value: Any, name: str, local_rows: int) -> None:
        self._name, self._value = name, value
        self.columns: int | None = None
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
        self.is_complex, self.columns = dtype.kind == "c", rows.shape[1]

    def describe(self) -> str:
        return "a function" if self.columns is None else f"a matrix with {self.columns} columns"

    def connect(self, starts: np.ndarray, comm: Communicator, faults: Faults) -> Operator:
        """Collective. Rank r holds the rows starts[r]:starts[r + 1]."""
        if self.columns is None:
            return Function(self._value, self._name, faults)
        if self.columns != starts[-1]:
            raise InputError(
                f"{self._name} must be square, but has {self.columns} columns and {starts[-1]} rows in all; "
                "each rank passes only its own rows"
            )
        return (SparseRows if scipy.sparse.issparse(self._value) else DenseRows)(self._value, starts, comm)


class Preconditioned:
    """The product AM."""

    def __init__(self, A: Operator, M: Operator) -> None:
        self._A, self._M = A, M

    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        self._A.apply(product(self._M, X), out)


def product(operator: Operator, X: np.ndarray) -> np.ndarray:
    out = np.empty(X.shape, X.dtype, order="F")
    operator.apply(X, out)
    return out
