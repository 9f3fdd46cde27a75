"""Matrix Market files, streamed so that each rank keeps only its own rows.

The numbers are parsed by numpy.loadtxt. scipy.io.mmread would take 1.5D+02 for 1.5, and 1,5 for 1, without a word.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.source import Source
from bgs_mpi.io.stored import Box, Stored, describe
from bgs_mpi.io.text import is_gzip, open_text, plain, quoted, with_e_exponents

BANNER = "%%MatrixMarket"
NUMBERS_PER_VALUE = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
MIRRORS: dict[str, Any] = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conj,
}
KEYWORDS = (("matrix", "vector"), ("coordinate", "array"), tuple(NUMBERS_PER_VALUE), tuple(MIRRORS))
LINES_PER_BATCH = 50_000
BEST_GZIP_RATIO = 1032

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass
class Header:
    shape: tuple[int, ...]
    coordinate: bool
    field: str
    symmetry: str
    entries: int
    lines: int

    @property
    def indices(self) -> int:
        return len(self.shape) if self.coordinate else 0

    @property
    def width(self) -> int:
        return self.indices + NUMBERS_PER_VALUE[self.field]


def _banner_words(line: str) -> list[str]:
    return plain(line).lower().replace("%", " ").split()


def has_banner(source: Source) -> bool:
    with open_text(source.path) as file:
        return _banner_words(file.read(4096))[:1] == ["matrixmarket"]


def _content(line: str) -> str:
    return plain(line).partition("%")[0].strip()


def _read_header(file: TextIO) -> Header:
    lines = ((number, line) for number, line in enumerate(file, 1) if plain(line).strip())
    number, banner = next(lines, (1, ""))
    words = _banner_words(banner)
    if len(words) != 5 or words[0] != "matrixmarket":
        raise InputError(f"line {number} must be like '{BANNER} matrix coordinate real general', not {quoted(banner)}")
    for word, allowed in zip(words[1:], KEYWORDS, strict=True):
        if word not in allowed:
            raise InputError(f"line {number} says {word!r} where one of {', '.join(allowed)} belongs")
    _, kind, layout, field, symmetry = words
    coordinate = layout == "coordinate"
    if field == "pattern" and not coordinate:
        raise InputError(f"line {number}: a pattern needs the coordinate layout, not array")

    number, line = next(((number, line) for number, line in lines if _content(line)), (0, ""))
    if not line:
        raise InputError("it ends before the line that gives the sizes")
    expected = ["rows", *["columns"] * (kind == "matrix"), *["entries"] * coordinate]
    sizes = _content(line).split()
    if len(sizes) != len(expected) or not all(size.isdecimal() for size in sizes):
        raise InputError(f"line {number} must give the numbers of {', '.join(expected)}, not {quoted(line)}")
    shape = tuple(map(int, sizes[: len(sizes) - coordinate]))
    if symmetry != "general" and shape != (shape[0], shape[0]):
        raise InputError(f"line {number}: a {symmetry} matrix must be square, not {describe(shape)}")
    triangle = shape[0] * (shape[0] + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    entries = int(sizes[-1]) if coordinate else math.prod(shape) if symmetry == "general" else triangle
    return Header(shape, coordinate, field, symmetry, entries, number)


def _parse(lines: list[str], width: int) -> np.ndarray | None:
    """A table with a row for each line that is not blank or a comment, or None if a line is wrong."""
    if not any(map(_content, lines)):
        return np.empty((0, width))
    try:
        table = np.loadtxt(with_e_exponents(plain("".join(lines))).split("\n"), comments="%", ndmin=2)
    except ValueError:
        return None
    return table if table.shape[1] == width and np.isfinite(table).all() else None


@dataclass
class Batch:
    """Consecutive lines of entries."""

    lines: list[str]
    first_line: int

    def numbered(self) -> list[tuple[int, str]]:
        return [(number, line) for number, line in enumerate(self.lines, self.first_line) if _content(line)]

    def refuse(self, wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            number, line = self.numbered()[wrong.argmax()]
            raise InputError(f"line {number}, {quoted(line)}: {cause}")

    def table(self, width: int) -> np.ndarray:
        table = _parse(self.lines, width)
        if table is None:
            number, line = next((number, line) for number, line in self.numbered() if _parse([line], width) is None)
            expected = "one finite number" if width == 1 else f"{width} finite numbers, separated by spaces"
            raise InputError(f"line {number}, {quoted(line)}: by the header, an entry is {expected}")
        return table


def _array_positions(header: Header, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The array layout lists column after column: all of it, or the part from the diagonal down, or below it."""
    m = header.shape[0]
    if header.symmetry == "general":
        return places % m, places // m
    tops = np.arange(m) + (header.symmetry == "skew-symmetric")
    ends = np.cumsum(m - tops)
    columns = np.searchsorted(ends, places, side="right")
    return m - (ends[columns] - places), columns


def _coordinate_positions(header: Header, batch: Batch, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    indices = table[:, : header.indices]
    outside = (indices < 1) | (indices > np.array(header.shape, float)) | (indices != np.floor(indices))
    batch.refuse(outside.any(axis=1), f"not a position in a {describe(header.shape)} matrix, counted from 1")
    positions = indices.astype(np.int64) - 1
    return positions[:, 0], positions[:, 1] if header.indices == 2 else np.zeros(len(table), np.int64)


def _values(header: Header, table: np.ndarray) -> np.ndarray:
    if header.field == "pattern":
        return np.ones(len(table))
    return table[:, -2] + 1j * table[:, -1] if header.field == "complex" else table[:, -1]


def _entries(source: Source) -> Iterator[Entries]:
    """Rows, columns and values of all entries, batch by batch, mirror images included."""
    with open_text(source.path) as file:
        header = _read_header(file)
        mirror, triangle = MIRRORS[header.symmetry], 0
        count, first_line = 0, header.lines + 1
        while lines := list(itertools.islice(file, LINES_PER_BATCH)):
            batch = Batch(lines, first_line)
            table = batch.table(header.width)
            places = np.arange(count, count + len(table))
            count, first_line = count + len(table), first_line + len(lines)
            batch.refuse(places >= header.entries, f"the header promises only {header.entries} entries")
            if not lines[-1].endswith("\n") and _content(lines[-1]) and count == header.entries:
                source.notes.append(f"the last line, {quoted(lines[-1])}, has no line end; check that it is whole")
            values = _values(header, table)
            i, j = (
                _coordinate_positions(header, batch, table) if header.coordinate else _array_positions(header, places)
            )
            yield i, j, values
            if mirror is not None:
                side = np.sign(i - j)
                triangle = triangle or next(iter(side[side != 0]), 0)
                batch.refuse(side * triangle < 0, f"a {header.symmetry} file lists one triangle, and this has both")
                batch.refuse((side == 0) & (mirror(values) != values), f"not a {header.symmetry} matrix's diagonal")
                yield j[side != 0], i[side != 0], mirror(values[side != 0])
    if count < header.entries:
        raise InputError(f"it is cut off: the header promises {header.entries} entries, and the file holds {count}")


def _own_entries(source: Source, rows: slice) -> Iterator[Entries]:
    for i, j, values in _entries(source):
        own = (rows.start <= i) & (i < rows.stop)
        yield i[own] - rows.start, j[own], values[own]


def open_matrix_market(source: Source) -> Stored:
    source.refuse_name()
    with open_text(source.path) as file:
        header = _read_header(file)
    size = source.path.stat().st_size
    if 2 * header.width * header.entries > size * (BEST_GZIP_RATIO if is_gzip(source.path) else 1):
        raise InputError(f"it is cut off: the header promises {header.entries} entries, and the file has {size} bytes")

    def fill(box: Box, out: np.ndarray) -> None:
        columns = box[1] if len(box) == 2 else slice(0, 1)
        out[...] = 0
        for i, j, values in _own_entries(source, box[0]):
            own = (columns.start <= j) & (j < columns.stop)
            out[(i[own], j[own] - columns.start)[: len(box)]] = values[own]

    def read_sparse(rows: slice) -> Any:
        import scipy.sparse

        height = rows.stop - rows.start
        # Two indices and a value for each entry, as read, joined and compressed.
        needed = 8 * height + 64 * header.entries * height // header.shape[0]
        source.allowance.require(needed, f"its {describe(header.shape)} matrix with {header.entries} entries")
        none = (np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        i, j, values = map(np.concatenate, zip(none, *_own_entries(source, rows), strict=True))
        local = scipy.sparse.csr_matrix((values, (i, j)), shape=(height, math.prod(header.shape[1:])), dtype=dtype)
        if local.nnz < len(values):
            source.notes.append("added up entries that are listed more than once")
        return local

    dtype = np.dtype(complex if header.field == "complex" else float)
    if header.coordinate:
        return Stored.from_sparse_rows(header.shape, dtype, read_sparse)
    return Stored(header.shape, dtype, fill)
