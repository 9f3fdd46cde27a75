"""PETSc's binary files: matrices and vectors, one after another, big-endian.

PETSc's own reader for Python comes only with PETSc, must be told the types, and reads all rows.
"""

import itertools
import math
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.memory import chunks
from bgs_mpi.io.petsc_scalars import remark_on_type
from bgs_mpi.io.raw import RawArray, c_strides, read_exactly
from bgs_mpi.io.source import MATRIX, Source, listing
from bgs_mpi.io.stored import WORKING_TYPES, Series, Shape, Stored, describe, working_type

MAT, VEC, INDEX_SET = 1211216, 1211214, 1211218
KINDS = {MAT: "Mat", VEC: "Vec", INDEX_SET: "IS"}
PETSC_SIGNATURES = tuple(kind.to_bytes(nbytes, "big") for kind in KINDS for nbytes in (4, 8))
DENSE = -1
SCALARS = {name: np.dtype(name).newbyteorder(">") for name in WORKING_TYPES}
SAMPLED_VALUES = 4096


class Item(NamedTuple):
    kind: int
    shape: Shape
    entries: int
    """Of a sparse matrix, or DENSE."""
    start: int
    values_start: int
    scalar: np.dtype

    @property
    def values(self) -> int:
        return 0 if self.kind == INDEX_SET else math.prod(self.shape) if self.entries == DENSE else self.entries

    @property
    def end(self) -> int:
        return self.values_start + self.values * self.scalar.itemsize


def _read(file: BinaryIO, start: int, count: int, dtype: np.dtype) -> np.ndarray:
    file.seek(start)
    return np.frombuffer(read_exactly(file, count * dtype.itemsize), dtype).astype(dtype.newbyteorder("="))


def _items(file: BinaryIO, size: int, index: np.dtype, scalar: np.dtype) -> list[Item] | None:
    """The file's contents, if with these types one header leads to the next, and the last to the end."""

    def starts_an_item(place: int) -> bool:
        return place == size or (place + index.itemsize < size and _read(file, place, 1, index).item() in KINDS)

    items: list[Item] = []
    shape: Shape
    place = 0
    while place + 2 * index.itemsize <= size:
        kind, m, *rest = _read(file, place, min(4, (size - place) // index.itemsize), index).tolist()
        if kind not in KINDS or m < 0 or (kind == MAT and (len(rest) < 2 or rest[0] < 0 or rest[1] < DENSE)):
            return None
        if kind == MAT:
            n, entries = rest
            shape, start, indices = (m, n), place + 4 * index.itemsize, 0 if entries == DENSE else m + entries
        else:
            shape, entries, start, indices = (m,), DENSE, place + 2 * index.itemsize, m * (kind == INDEX_SET)
        item = Item(kind, shape, entries, start, start + indices * index.itemsize, scalar)
        # A file that was written for a complex build may hold real vectors too, but does not begin with one.
        if kind == VEC and scalar.kind == "c" and items and m:
            real = item._replace(scalar=np.dtype(f">f{scalar.itemsize // 2}"))
            item = real if starts_an_item(real.end) else item
        items.append(item)
        place = item.end
    return items if place == size else None


def _contents(source: Source, file: BinaryIO, index: np.dtype, named: str | None) -> list[Item]:
    """The file does not name its scalars. Each header that a type leads to is evidence for it."""
    size = source.path.stat().st_size
    readings = [_items(file, size, index, SCALARS[name]) or [] for name in ([named] if named else SCALARS)]
    items = max(readings, key=lambda items: (len(items), -len({item.scalar for item in items})))
    if not items:
        other = (
            f"does not hold {named} entries" if named else "holds other objects than matrices, vectors and index sets"
        )
        raise InputError(f"it is cut off, or {other}")
    scalar = items[0].scalar
    complex_items = [item for item in items if item.scalar == scalar]
    if complex_items == items[:-1]:
        source.doubt(f"read it as {scalar.name} with a real vector at its end; check that it is not cut off")
    elif complex_items == items and not named:
        sample = [_read(file, item.values_start, min(item.values, SAMPLED_VALUES), scalar) for item in items[:8]]
        remark_on_type(source, np.concatenate(sample))
    return items


def _sparse_rows(source: Source, item: Item, index: np.dtype, rows: slice) -> Any:
    """The lengths of all rows come first, then all column numbers, then all values."""
    import scipy.sparse

    (m, n), scalar = item.shape, item.scalar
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
        values = _read(file, item.values_start + before * scalar.itemsize, count, scalar)
    if count and not 0 <= columns.min() <= columns.max() < n:
        raise InputError(f"it is damaged: an entry lies outside its {describe(item.shape)} matrix")
    return scipy.sparse.csr_matrix((values, columns, np.append(0, np.cumsum(lengths))), shape=(len(lengths), n))


def open_petsc(source: Source) -> Stored | Series:
    words = source.name.split(",") if source.name else []
    named_type = next((word for word in words if word in SCALARS), None)
    source = replace(source, name=",".join(word for word in words if word != named_type) or None)
    with source.path.open("rb") as file:
        head = file.read(8)
        if not head.startswith(PETSC_SIGNATURES):
            raise InputError("it does not begin as a PETSc binary matrix or vector does")
        index = np.dtype(">i8" if head.startswith(bytes(4)) else ">i4")
        items = _contents(source, file, index, named_type)
    numbers = {kind: itertools.count(1) for kind in KINDS}
    named = {f"{KINDS[item.kind]}{next(numbers[item.kind])}": item for item in items if item.kind != INDEX_SET}
    real = [name for name, item in named.items() if item.scalar != items[0].scalar]
    if source.name is None and 0 < len(real) < sum(item.kind == VEC for item in items):
        source.notes.append(f"skipped {listing(real)} (real vectors among complex ones)")
        named = {name: item for name, item in named.items() if item.scalar == items[0].scalar}

    def open_item(name: str) -> Stored:
        item, scalar = named[name], named[name].scalar
        if item.entries == DENSE:
            return RawArray(
                source.path, item.start, scalar, item.shape, c_strides(item.shape, scalar.itemsize)
            ).stored()
        return Stored.from_sparse_rows(
            item.shape, working_type(scalar), lambda rows: _sparse_rows(source, item, index, rows)
        )

    # A system is usually saved as A and then b, and a time series as one vector after another.
    if source.name is None and "Mat1" not in named and len(named) > 1 and source.role == MATRIX:
        source = replace(source, name="Vec*")
    unlikely = {name for name, item in named.items() if (item.kind == MAT) != (source.role == MATRIX)}
    return source.choose({name: item.shape for name, item in named.items()}, open_item, unlikely)
