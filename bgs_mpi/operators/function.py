"""The caller's functions and LinearOperators."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from bgs_mpi.calls import arguments
from bgs_mpi.errors import InputError
from bgs_mpi.operators.faults import Faults
from bgs_mpi.operators.linear_map import LinearMap


class ComplexResult(InputError):
    """A function turned real vectors into complex ones, so the solve must start again as a complex one."""


class Function(LinearMap):
    """The caller's function of local blocks. After a failure it gives zeros, so that this rank keeps in step."""

    def __init__(self, function: Callable[[np.ndarray], Any], name: str, faults: Faults) -> None:
        self._function = _OfAnyBlock(function) if isinstance(function, LinearOperator) else function
        self._name, self._result_name, self._faults = name, f"the result of {name}", faults

    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        name = self._result_name
        try:
            # The function gets a copy, since it may write to its argument or keep it.
            result = self._faults.call(self._name, self._function, X.copy(order="F"))
            if type(result) is not np.ndarray or result.shape != X.shape or result.dtype != out.dtype:
                result = arguments.as_matrix(result, name, vector_is_column=True)
                if result.shape != X.shape:
                    raise InputError(f"{name} has shape {result.shape}, but its argument has shape {X.shape}")
                if result.dtype.kind == "c" and out.dtype.kind != "c":
                    raise ComplexResult(f"{name} is complex")
            out[...] = result
            if not self._is_finite(out):
                raise InputError(f"{name} is not finite: it holds NaN or infinity")
        except (InputError, MemoryError) as error:
            self._faults.hold(error)
            out[...] = 0

    def _is_finite(self, block: np.ndarray) -> bool:
        if block.dtype.char in "dD" and block.flags.f_contiguous:
            return bool(self.kernels.all_finite(block, block.nbytes // 8))
        return bool(np.isfinite(block).all())


class _OfAnyBlock:
    """Applies a LinearOperator that may know only 1-D vectors, only real numbers, or only single precision."""

    def __init__(self, operator: LinearOperator) -> None:
        self._operator, self._takes_blocks = operator, _has_matmat(operator)
        self._declared = np.dtype(getattr(operator, "dtype", None) or complex)
        self._may_need_single, self._needs_single = self._declared.char in "fF", False

    def __call__(self, X: np.ndarray) -> np.ndarray:
        if X.dtype.kind == "c" and self._declared.kind != "c":
            real_part = np.array(self(X.real.copy(order="F")))  # the next call may reuse the result's memory
            return real_part + 1j * self(X.imag.copy(order="F"))
        if self._may_need_single:
            # Most such operators take doubles too, and are then far more accurate.
            self._may_need_single = False
            try:
                return self._apply(X.copy(order="F"))
            except (TypeError, ValueError, RuntimeError, AssertionError):
                self._needs_single = True
        return self._apply(X.astype(self._declared, order="F") if self._needs_single else X)

    def _apply(self, X: np.ndarray) -> np.ndarray:
        if X.shape[1] == 1:
            return self._operator.matvec(X[:, 0])[:, None]
        if self._takes_blocks:
            return self._operator.matmat(X)
        return np.array([np.array(self._operator.matvec(column)) for column in X.T]).T


def _has_matmat(operator: LinearOperator) -> bool:
    """Without one of its own, SciPy's stand-in hands matvec 2-D columns, which few expect."""
    inherited = type(operator)._matmat is LinearOperator._matmat
    left_out = getattr(operator, "_CustomLinearOperator__matmat_impl", True) is None
    parts = [part for part in getattr(operator, "args", ()) if isinstance(part, LinearOperator)]
    return not inherited and not left_out and all(map(_has_matmat, parts))
