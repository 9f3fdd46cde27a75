"""The file behind --product: the matrix of an inner product, or weights for the points of the snapshots' grid."""

import math
from typing import Any

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.failures import escaped, naming
from bgs_mpi.io.reading import MatrixFile
from bgs_mpi.io.source import Doubt
from bgs_mpi.io.stored import Shape, Stored, describe
from bgs_mpi.io.together import on_every_rank


def _long_axes(shape: Shape) -> list[int]:
    return [axis for axis, size in enumerate(shape) if size > 1]


def _axes_on_grid(weights: Stored, grid: Shape, dimensions: list[str]) -> list[int] | None:
    """For each axis of the weights that is longer than 1, the axis of the grid along which it lies."""
    own = _long_axes(weights.shape)
    sizes = [weights.shape[axis] for axis in own]
    names = [weights.variable.dimensions[axis] for axis in own] if weights.variable else []
    if names and len(set(names)) == len(names) and all(dimensions.count(name) == 1 for name in names):
        choices = [[dimensions.index(name) for name in names]]
    elif len(weights.shape) == 1:
        # NumPy would lay the weights of a square grid's latitudes along its longitudes.
        choices = [[grid.index(size)] for size in sizes if grid.count(size) == 1]
    else:
        choices = [_long_axes(grid), [axis + len(grid) - len(weights.shape) for axis in own]]
    return next((axes for axes in choices if axes and min(axes) >= 0 and [grid[k] for k in axes] == sizes), None)


def _whole(stored: Stored) -> np.ndarray:
    array = np.empty(stored.shape, stored.dtype)
    stored.fill(tuple(slice(0, size) for size in stored.shape), array)
    return array


class Product:
    """This rank's rows of the matrix, or its weights. Opening and methods are collective."""

    def __init__(self, argument: str, snapshots: MatrixFile, decimal: str | None, header: int | None) -> None:
        self._snapshots, self._comm, m = snapshots, snapshots.comm, snapshots.shape[0]
        self._file = file = MatrixFile(argument, self._comm, decimal=decimal, header=header, holds="weights")
        self._notes: list[str] = []
        self.is_matrix = file.shape == (m, m) and m > 1
        self.values: Any = file.read() if self.is_matrix else self._weights()
        nonzeros = (self.values != 0).sum(axis=1) if self.is_matrix else self.values
        self.weightless = np.asarray(nonzeros).ravel() == 0

    def notes(self) -> list[str]:
        return self._file.notes() + self._notes

    def _weights(self) -> np.ndarray:
        file, stored = self._file, self._file.array
        m, grid, dimensions = self._snapshots.shape[0], self._snapshots.grid, self._snapshots.dimensions
        file.flatten()
        file.keep_missing()
        axes = _axes_on_grid(stored, grid, dimensions) if stored else None
        if stored and axes:
            self._compare_coordinates(stored, axes)
        is_flat = min(len(_long_axes(grid)), len(_long_axes(file.grid))) <= 1
        if file.shape == (m, 1) and (is_flat or axes == _long_axes(grid)):
            return file.read_dense()[:, 0]
        if stored is None or axes is None:
            on_grid = f", or an array that fits their grid of {describe(grid)}," * (len(_long_axes(grid)) > 1)
            is_ambiguous = len(file.grid) == 1 and grid.count(file.grid[0]) > 1
            hint = ". Several axes have that length, so save it in a shape such as (n, 1) or (1, n)" * is_ambiguous
            raise InputError(
                f"{file.label} is {describe(stored.shape if stored else file.shape)}, but snapshots of {m} entries "
                f"need a {m} x {m} matrix or {m} weights{on_grid} for --product" + hint
            )
        along = ", ".join(dimensions[axis] if dimensions else f"axis {axis}" for axis in axes)
        self._notes.append(escaped(f"{file.label}: laid its weights along {along} of the grid of {describe(grid)}"))

        @naming(file.label)
        def own_rows() -> np.ndarray:
            file.allowance.require(math.prod(stored.shape) * stored.dtype.itemsize, "reading its weights")
            weights = _whole(stored).squeeze().transpose(np.argsort(axes))
            weights = weights.reshape([size if axis in axes else 1 for axis, size in enumerate(grid)])
            return np.broadcast_to(weights, grid).flat[self._snapshots.rows]

        return on_every_rank(self._comm, own_rows)

    def _compare_coordinates(self, weights: Stored, axes: list[int]) -> None:
        grid = self._snapshots.parts[0].axes(self._snapshots.axis)
        if not grid or not weights.variable:
            return
        for own, axis in zip(_long_axes(weights.shape), axes, strict=True):
            if (along := weights.variable.axes[own]).contradicts(grid[axis]):
                doubt = f"its {along.name} differs from that of the snapshots, and the weights were matched by position"
                self._notes.append(Doubt(escaped(f"{self._file.label}: {doubt}")))

    def on_points(self, kept: np.ndarray) -> Any:
        """The product for snapshots that hold only these of this rank's rows."""
        if not self.is_matrix:
            return on_every_rank(self._comm, lambda: self._checked_weights(kept))
        if all(self._comm.allgather(kept.all())):
            return self.values
        columns = np.flatnonzero(np.concatenate(self._comm.allgather(kept)))
        return on_every_rank(self._comm, lambda: self.values[np.flatnonzero(kept)][:, columns])

    def _checked_weights(self, kept: np.ndarray) -> np.ndarray:
        if (wrong := kept & ~(np.isfinite(self.values) & (self.values.real >= 0))).any():
            row = int(wrong.argmax())
            point = [int(k) for k in np.unravel_index(self._snapshots.rows.start + row, self._snapshots.grid or (1,))]
            raise InputError(
                f"{self._file.label}: the weight of the point {point} (counted from 0) is {self.values[row]}. "
                "Where the snapshots have values, a weight must be finite and not negative. "
                "Set it to 0 to leave the point out, or if it is negative by rounding, as the cosine at a pole can be"
            )
        return self.values[kept]
