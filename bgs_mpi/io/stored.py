"""What a reader answers with: an array in a file, from which any box can be fetched."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.conventions import Variable
from bgs_mpi.io.memory import Allowance

Shape = tuple[int, ...]
Box = tuple[slice, ...]
"""A run of indices, with its start and stop given, on each axis."""
Fill = Callable[[Box, np.ndarray], None]
WORKING_TYPES = ("float32", "float64", "complex64", "complex128")


def describe(shape: Shape) -> str:
    return " x ".join(map(str, shape)) or "scalar"


def extents(box: Box) -> Shape:
    return tuple(run.stop - run.start for run in box)


def working_type(stored: np.dtype) -> np.dtype:
    """The type in which to compute on entries stored as `stored`. Nothing is cast down."""
    if stored.kind in "biu":
        return np.dtype(np.float64)
    if stored.name in WORKING_TYPES:
        return np.dtype(stored.name)
    if stored.hasobject:
        raise InputError("it holds pickled Python objects, which are never loaded. Save a plain numeric array")
    raise InputError(f"its entries have type {stored}; supported are {', '.join(WORKING_TYPES)}, integers and booleans")


def boxes(shape: Shape, start: int, stop: int) -> Iterator[Box]:
    """The entries from `start` to `stop` of a flattened array, as a ragged head, whole slabs and a ragged tail."""
    if not shape:
        yield ()
        return
    slab = math.prod(shape[1:])
    cuts = {start, stop, min(stop, -(-start // slab) * slab), max(start, stop // slab * slab)}
    for first, last in itertools.pairwise(sorted(cuts)):
        index, offset = divmod(first, slab)
        count = max(1, (last - first) // slab)
        for inner in boxes(shape[1:], offset, offset + (last - first) // count):
            yield slice(index, index + count), *inner


class ReadAhead:
    """A `fill` for a file that every read scans whole.

    A stream asks for one box after another along an axis. So from the second box on, those that follow it are read
    with it and held, up to `most` entries. hold(box, axis) reads a box, and gives a `fill` for parts of it.
    """

    def __init__(self, fill: Fill, hold: Callable[[Box, int], Fill], shape: Shape, most: int) -> None:
        self._fill, self._hold, self._shape, self._most = fill, hold, shape, most
        self._latest: Box = ()
        self._held: tuple[Box, Fill] | None = None

    def __call__(self, box: Box, out: np.ndarray) -> None:
        moved = [axis for axis, run in enumerate(self._latest) if run != box[axis]]
        self._latest = box
        if self._held and any(a.start < b.start or a.stop > b.stop for a, b in zip(box, self._held[0], strict=True)):
            self._held = None
        if self._held is None and len(moved) == 1:
            axis, run = moved[0], box[moved[0]]
            stop = min(self._shape[axis], run.start + (run.stop - run.start) * max(1, self._most // out.size))
            wide = (*box[:axis], slice(run.start, stop), *box[axis + 1 :])
            self._held = wide, self._hold(wide, axis)
        if self._held is None:
            self._fill(box, out)
        else:
            wide, fill = self._held
            fill(tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, wide, strict=True)), out)


def _densify(matrix: Any, out: np.ndarray) -> None:
    entries = matrix.tocoo()
    entries.sum_duplicates()
    out[...] = 0
    out[(entries.row, entries.col)[: out.ndim]] = entries.data


@dataclass
class Stored:
    """An array in a file, of which perhaps only the header has been read."""

    shape: Shape
    dtype: np.dtype
    """The working type."""
    fill: Fill
    """Copies a box that is not empty into an array of the box's shape."""
    sparse_rows: Callable[[slice], Any] | None = None
    """If the file keeps the matrix sparse: gives a run of rows as a SciPy CSR matrix."""
    names: list[str] | None = None
    """Of the columns, where the file has them."""
    numbers: list[int] | None = None
    """Of the columns in a table, from 1, since some may have been left out or reordered."""
    variable: Variable | None = None
    """If it is a netCDF variable."""
    omits_zeros: bool = False
    """Whether a small file may stand for any number of entries."""

    def __post_init__(self) -> None:
        self.shape = tuple(map(int, self.shape))
        if not self.shape:
            raise InputError("it holds a 0-D array (scalar), not a matrix or vector")
        if min(self.shape) < 1:
            raise InputError(f"its matrix is empty ({describe(self.shape)})")

    def split(self, axis: int | None) -> tuple[Shape, int]:
        """The shape of a snapshot, and their number, if `axis` counts them. None makes the whole array one."""
        if axis is None:
            return self.shape, 1
        if not -len(self.shape) <= axis < len(self.shape):
            raise InputError(f"its array is {describe(self.shape)}, which has no axis {axis} (counted from 0)")
        axis %= len(self.shape)
        return self.shape[:axis] + self.shape[axis + 1 :], self.shape[axis]

    def fill_columns(self, axis: int | None, rows: slice, columns: slice, out: np.ndarray) -> None:
        """Copy part of the matrix of flattened snapshots into `out`, whose columns are contiguous."""
        if not out.size:
            return
        top = 0
        for box in boxes(self.split(axis)[0], rows.start, rows.stop):
            height = math.prod(extents(box))
            # Splitting a contiguous axis always gives a view.
            snapshots = out[top : top + height].T.reshape(out.shape[1], *extents(box))
            if axis is None:
                self.fill(box, snapshots[0])
            else:
                place = axis % len(self.shape)
                self.fill((*box[:place], columns, *box[place:]), np.moveaxis(snapshots, 0, place))
            top += height

    @classmethod
    def from_array(cls, array: np.ndarray) -> "Stored":
        return cls(array.shape, working_type(array.dtype), lambda box, out: np.copyto(out, array[box]))

    @classmethod
    def from_sparse_rows(cls, shape: Shape, dtype: np.dtype, sparse_rows: Callable[[slice], Any]) -> "Stored":
        """A vector's rows are those of a matrix with one column."""

        def part(box: Box) -> Any:
            rows = sparse_rows(box[0])
            return rows[:, box[1]] if len(box) == 2 else rows

        def hold(wide: Box, axis: int) -> Fill:
            held = part(wide).tocsc() if axis else part(wide)
            return lambda box, out: _densify(held[box], out)

        fill = ReadAhead(lambda box, out: _densify(part(box), out), hold, shape, math.prod(shape))
        return cls(shape, dtype, fill, sparse_rows, omits_zeros=True)

    @classmethod
    def from_sparse(cls, matrix: Any, allowance: Allowance) -> "Stored":
        import scipy.sparse

        # SciPy's compiled loops trust the indices, and crash on those of a damaged file.
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        dtype = working_type(matrix.dtype)

        def sparse_rows(rows: slice) -> Any:
            allowance.require(8 * matrix.shape[0], f"the row index of its {describe(matrix.shape)} matrix")
            return scipy.sparse.csr_matrix(matrix.reshape(matrix.shape[0], -1), dtype=dtype)[rows]

        return cls.from_sparse_rows(matrix.shape, dtype, sparse_rows)


Series = dict[str, Callable[[], Stored]]
"""Several arrays of one file that are to be snapshots: their names, in order, and how to open each."""
