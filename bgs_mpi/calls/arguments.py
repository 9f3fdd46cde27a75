"""Local checks of what callers pass. They raise on this rank only; agreement.py spreads the news."""

import math
import sys
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse

from bgs_mpi.errors import InputError

SUPPORTED = "float32, float64, complex64, complex128, integers and booleans"


def working_dtype(dtype: Any, name: str) -> np.dtype:
    """The type in which data of this type is processed. Nothing is ever cast down."""
    try:
        dtype = np.dtype(dtype)
    except (TypeError, ValueError):
        raise InputError(f"{dtype!r} is not a dtype; supported are {SUPPORTED}") from None
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.char not in "fdFD":
        raise InputError(f"{name} has dtype {dtype.name}; supported are {SUPPORTED}")
    return np.dtype(dtype.char)


def as_matrix(value: Any, name: str, vector_is_column: bool = False) -> np.ndarray:
    """A two-dimensional array of a supported type, without a copy if value is one."""
    if type(value) is not np.ndarray:
        if value is None:
            raise InputError(f"{name} is None, not an array")
        if scipy.sparse.issparse(value):
            raise InputError(f"{name} is sparse, but must be dense: pass {name}.toarray()")
        if np.ma.is_masked(value):
            raise InputError(f"{name} has masked entries: fill or remove them")
        try:
            array = np.asarray(value)
            value = _numbers_of_frame(value) if array.dtype == object and _is_from_pandas(value) else array
        except Exception as error:
            raise InputError(f"{name} is not an array of numbers: {error}") from None
    working_dtype(value.dtype, name)
    if value.ndim == 1 and vector_is_column:
        return value[:, None]
    if value.ndim != 2:
        wanted = "1-D or 2-D" if vector_is_column else "2-D"
        raise InputError(f"{name} must be a {wanted} array, but is {value.ndim}-D, of shape {value.shape}")
    return value


def as_block(value: Any, rows: int, dtype: np.dtype, owner: str) -> np.ndarray:
    """Further columns, or one as a vector, for an object with these local rows and this working type."""
    block = as_matrix(value, "the block", vector_is_column=True)
    if len(block) != rows:
        raise InputError(f"the block has {len(block)} rows, but the {owner} has {rows}")
    if block.dtype != dtype and not np.can_cast(working_dtype(block.dtype, "the block"), dtype):
        raise InputError(f"the block has dtype {block.dtype}, which a {dtype} {owner} could only cast down")
    return block


def _is_from_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def _numbers_of_frame(frame: Any) -> np.ndarray:
    """pandas makes objects of a frame that mixes booleans or nullable types with numbers. Missing values become NaN."""
    dtypes = []
    for label, dtype in frame.dtypes.items() if frame.ndim == 2 else [(frame.name, frame.dtype)]:
        if dtype.kind not in "biufc":
            raise TypeError(f"column {label!r} has dtype {dtype}")
        dtypes.append(getattr(dtype, "numpy_dtype", dtype))
    return frame.to_numpy(working_dtype(np.result_type(*dtypes), "the frame"), na_value=np.nan)


def require_finite(sizes: np.ndarray, name: str) -> None:
    """Refuse a matrix by the sizes that Kernels.take found."""
    if not all(map(math.isfinite, sizes.tolist())):
        raise InputError(f"{name} is not finite: column {np.argmin(np.isfinite(sizes))} holds NaN or infinity")


def finite_columns(value: Any, name: str) -> np.ndarray:
    """A vector or a block, as a matrix."""
    columns = as_matrix(value, name, vector_is_column=True)
    if not np.isfinite(columns).all():
        require_finite(np.where(np.isfinite(columns).all(axis=0), 0, np.inf), name)
    return columns


def choice(value: Any, name: str, valid: Collection[str]) -> str:
    if not isinstance(value, str) or value.lower() not in valid:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(valid)}")
    return value.lower()


def count(value: Any, name: str, least: int) -> int:
    if not isinstance(value, (int, Integral)) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def rank_tolerance(tol: Any, dtype: np.dtype) -> float:
    """The default is some hundred rounding errors, which is what forming a low-rank product leaves behind."""
    if tol is None:
        return 1e-13 if dtype.char in "dD" else 2e-5
    if not isinstance(tol, Real) or not 0 <= float(tol) < 1:
        raise InputError(f"tol must be a number from 0 up to, but not including, 1, not {tol!r}")
    return float(tol)
