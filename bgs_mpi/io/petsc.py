"""PETSc's binary files: matrices and vectors, one after another, big-endian.

PETSc's own reader for Python comes only with PETSc, must be told the types, and reads all rows.
"""

import itertools
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.memory import chunks
from bgs_mpi.io.raw import RawArray, c_strides, read_exactly
from bgs_mpi.io.source import MATRIX, Source
from bgs_mpi.io.stored import Series, Shape, Stored, describe, working_type

MAT, VEC, INDEX_SET = 1211216, 1211214, 1211218
KINDS = {MAT: "Mat", VEC: "Vec", INDEX_SET: "IS"}
PETSC_SIGNATURES = tuple(kind.to_bytes(nbytes, "big") for kind in KINDS for nbytes in (4, 8))
DENSE = -1
# The file does not name its scalars. The shortest that fit win, since each further header is evidence for them.
SCALARS = tuple(map(np.dtype, (">f4", ">f8", ">c16")))


class Item(NamedTuple):
    kind: int
    shape: Shape
    entries: int
    """Of a sparse matrix, or DENSE."""
    start: int


def _read(file: BinaryIO, start: int, count: int, dtype: np.dtype) -> np.ndarray:
    file.seek(start)
    return np.frombuffer(read_exactly(file, count * dtype.itemsize), dtype).astype(dtype.newbyteorder("="))


def _items(file: BinaryIO, size: int, index: np.dtype, scalar: np.dtype) -> list[Item] | None:
    """The file's contents, if with these types one header leads to the next, and the last to the end."""
    items, place = [], 0
    while place + 2 * index.itemsize <= size:
        kind, m, *rest = _read(file, place, min(4, (size - place) // index.itemsize), index).tolist()
        if kind not in KINDS or m < 0 or (kind == MAT and (len(rest) < 2 or rest[0] < 0 or rest[1] < DENSE)):
            return None
        if kind == MAT:
            n, entries = rest
            items.append(Item(kind, (m, n), entries, place + 4 * index.itemsize))
            indices, scalars = (0, m * n) if entries == DENSE else (m + entries, entries)
        else:
            items.append(Item(kind, (m,), DENSE, place + 2 * index.itemsize))
            indices, scalars = (0, m) if kind == VEC else (m, 0)
        place = items[-1].start + indices * index.itemsize + scalars * scalar.itemsize
    return items if place == size else None


def _sparse_rows(source: Source, item: Item, index: np.dtype, scalar: np.dtype, rows: slice) -> Any:
    """The lengths of all rows come first, then all column numbers, then all values."""
    import scipy.sparse

    m, n = item.shape
    with source.path.open("rb") as file:
        before = total = 0
        for chunk in chunks(m, index.itemsize):
            lengths = _read(file, item.start + chunk.start * index.itemsize, chunk.stop - chunk.start, index)
            if lengths.min() < 0 or lengths.max() > item.entries:
                raise InputError("it is damaged: a row has an impossible length")
            before += int(lengths[: max(0, rows.start - chunk.start)].sum())
            total += int(lengths.sum())
        if total != item.entries:
            raise InputError(f"it is damaged: the header promises {item.entries} entries, and the rows have {total}")
        lengths = _read(file, item.start + rows.start * index.itemsize, rows.stop - rows.start, index)
        count = int(lengths.sum())
        source.allowance.require(count * (index.itemsize + 2 * scalar.itemsize), f"its {describe(item.shape)} matrix")
        columns = _read(file, item.start + (m + before) * index.itemsize, count, index)
        values = _read(file, item.start + (m + total) * index.itemsize + before * scalar.itemsize, count, scalar)
    if count and not 0 <= columns.min() <= columns.max() < n:
        raise InputError(f"it is damaged: an entry lies outside its {describe(item.shape)} matrix")
    return scipy.sparse.csr_matrix((values, columns, np.append(0, np.cumsum(lengths))), shape=(len(lengths), n))


def open_petsc(source: Source) -> Stored | Series:
    size = source.path.stat().st_size
    with source.path.open("rb") as file:
        head = file.read(8)
        if not head.startswith(PETSC_SIGNATURES):
            raise InputError("it does not begin as a PETSc binary matrix or vector does")
        index = np.dtype(">i8" if head.startswith(bytes(4)) else ">i4")
        for scalar in SCALARS:
            if items := _items(file, size, index, scalar):
                break
        else:
            raise InputError("it is cut off, or holds other PETSc objects than matrices, vectors and index sets")
    numbers = {kind: itertools.count(1) for kind in KINDS}
    named = {f"{KINDS[item.kind]}{next(numbers[item.kind])}": item for item in items if item.kind != INDEX_SET}

    def open_item(name: str) -> Stored:
        item = named[name]
        if item.entries == DENSE:
            return RawArray(
                source.path, item.start, scalar, item.shape, c_strides(item.shape, scalar.itemsize)
            ).stored()
        return Stored.from_sparse_rows(
            item.shape, working_type(scalar), lambda rows: _sparse_rows(source, item, index, scalar, rows)
        )

    # A system is usually saved as A and then b, and a time series as one vector after another.
    if source.name is None and "Mat1" not in named and len(named) > 1 and source.role == MATRIX:
        source = replace(source, name="Vec*")
    unlikely = [name for name, item in named.items() if (item.kind == MAT) != (source.role == MATRIX)]
    return source.choose({name: item.shape for name, item in named.items()}, open_item, unlikely)
