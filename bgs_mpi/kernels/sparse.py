"""The local part of a sparse product."""

from typing import Any

import numpy as np

from bgs_mpi.kernels.libraries import address, function, load

# Diagonals need no indices and fill vector registers, which pays for this many stored zeros per entry.
MOST_FILL = 1.5


class SquareSparse:
    """A CSR matrix. Real products run in C, straight into their place; SciPy takes the others."""

    def __init__(self, matrix: Any) -> None:
        self._matrix, order = matrix, matrix.shape[0]
        self._arguments: list[Any] = []
        if matrix.dtype != np.float64 or not 0 < matrix.nnz < 2**31 or order >= 2**30:
            return
        starts, columns = (np.ascontiguousarray(indices, np.int32) for indices in (matrix.indptr, matrix.indices))
        rows = np.repeat(np.arange(order, dtype=np.int32), np.diff(starts))
        shifted_offsets = columns - rows + order
        occupied = np.zeros(2 * order, bool)
        occupied[shifted_offsets] = True
        offsets = np.flatnonzero(occupied).astype(np.int64) - order
        if len(offsets) * order <= MOST_FILL * matrix.nnz:
            places = ((np.cumsum(occupied) - 1) * order)[shifted_offsets] + rows
            self._arguments = [offsets, np.bincount(places, matrix.data, len(offsets) * order), len(offsets)]
            self._product = function(load("common"), "diagonal_product", "ppnnnpp")
        else:
            self._arguments = [starts, columns, np.ascontiguousarray(matrix.data)]
            self._product = function(load("common"), "compressed_product", "pppnnpp")

    def multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        """`out` is in Fortran order, and has the type of X."""
        if self._arguments and X.dtype == np.float64:
            X = np.asfortranarray(X)
            matrix = (address(part) if isinstance(part, np.ndarray) else part for part in self._arguments)
            self._product(*matrix, *X.shape, address(X.T), address(out.T))
        else:
            for j in range(X.shape[1]):
                out[:, j] = self._matrix @ X[:, j]
