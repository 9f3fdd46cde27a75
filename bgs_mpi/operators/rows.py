"""This rank's rows of a matrix, as the caller gave them."""

from typing import Any

import numpy as np
import scipy.sparse

from bgs_mpi.calls import arguments
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.kernels.sparse import MOST_COLUMNS, Compressed, sparse_kernels
from bgs_mpi.operators.linear_map import LinearMap
from bgs_mpi.operators.matrix import DenseRows, SparseRows


class CheckedRows:
    """Checked on this rank only. With `snapshot`, later changes to the caller's matrix have no effect."""

    def __init__(self, value: Any, name: str, snapshot: bool = False) -> None:
        if hasattr(value, "solve"):
            raise InputError(f"{name} is a factorization: pass {name}.solve")
        sparse = scipy.sparse.issparse(value)
        matrix = value if sparse else arguments.as_matrix(value, name)
        if matrix.ndim != 2:
            raise InputError(f"{name} must be 2-D, but has shape {matrix.shape}")
        self._name, self.shape = name, (int(matrix.shape[0]), int(matrix.shape[1]))
        if self.shape[0] > MOST_COLUMNS:
            raise InputError(f"{name} has {self.shape[0]} rows on one rank, but at most {MOST_COLUMNS} are supported")
        self.is_complex = arguments.working_dtype(matrix.dtype, name).kind == "c"
        dtype = np.dtype(complex if self.is_complex else float)
        self._rows = self._compressed(matrix, dtype) if sparse else self._dense(matrix, dtype, snapshot)

    def _compressed(self, matrix: Any, dtype: np.dtype) -> Compressed:
        if matrix.format in ("csc", "bsr"):
            self._check_before_converting(matrix)
        csr = matrix.tocsr()
        rows = _arrays_of(csr, _contiguous(csr.data, dtype))
        self._require(len(rows.starts) == self.shape[0] + 1 and rows.is_well_formed(self.shape[1]))
        self._require_finite(rows.is_finite())
        return rows

    def _check_before_converting(self, matrix: Any) -> None:
        """SciPy builds a matrix from index arrays without looking at them, and would write outside its own."""
        bound = self.shape[0] if matrix.format == "csc" else self.shape[1] // matrix.blocksize[1]
        self._require(_arrays_of(matrix, matrix.data).is_well_formed(bound))

    def _dense(self, matrix: np.ndarray, dtype: np.dtype, snapshot: bool) -> np.ndarray:
        rows = matrix.astype(dtype, copy=snapshot or not (matrix.flags.forc and matrix.flags.aligned))
        self._require_finite(sparse_kernels().all_finite(rows, rows.nbytes // 8))
        return rows

    def _require(self, well_formed: bool) -> None:
        if not well_formed:
            raise InputError(f"{self._name} has indices outside its shape {self.shape}")

    def _require_finite(self, finite: bool) -> None:
        if not finite:
            raise InputError(f"{self._name} is not finite: it holds NaN or infinity")

    def connect(self, starts: np.ndarray, comm: Communicator) -> LinearMap:
        """Collective. Rank r holds the rows starts[r]:starts[r + 1]."""
        if self.shape[1] != starts[-1]:
            raise InputError(
                f"{self._name} must be square, but has {self.shape[1]} columns and {starts[-1]} rows in all; "
                "each rank passes only its own rows"
            )
        if isinstance(self._rows, Compressed):
            return SparseRows(self._rows, starts, comm)
        return DenseRows(self._rows, starts, comm)


def _arrays_of(matrix: Any, values: np.ndarray) -> Compressed:
    index_type = np.int32 if matrix.indices.dtype == np.int32 else np.int64
    return Compressed(_contiguous(matrix.indptr, np.int64), _contiguous(matrix.indices, index_type), values)


def _contiguous(array: np.ndarray, dtype: Any) -> np.ndarray:
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()
