"""Matrix Market files, streamed so that each rank keeps only its own rows.

scipy.io.mmread takes 1.5D+02 for 1.5, and 1,5 for 1, without a word. So it gets only batches that are shown to be
plain, and the slower numpy.loadtxt gets the others.
"""

import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.source import Source
from bgs_mpi.io.stored import Box, Fill, ReadAhead, Stored, describe, extents
from bgs_mpi.io.text import batches, open_text, plain, quoted, require_room, with_e_exponents

BANNER = "%%MatrixMarket"
NUMBERS_PER_VALUE = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
MIRRORS: dict[str, Any] = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conj,
}
KEYWORDS = (("matrix", "vector"), ("coordinate", "array"), tuple(NUMBERS_PER_VALUE), tuple(MIRRORS))
# Enough for the threads of SciPy's parser, which take 2 MB each.
LINES_PER_BATCH = 400_000
# Of a rank's memory.
READ_AHEAD_SHARE = 0.25
SIGNATURE = re.compile(r"(?:[^\S\n]*(?:[%#].*)?\n)*?[^\S\n]*%*[^\S\n]*MatrixMarket\s", re.IGNORECASE)

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]
Parsed = tuple[list[np.ndarray], np.ndarray]
"""The indices of some lines, from 0, and their values."""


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
    return line.lower().replace("%", " ").split()


def _content(line: str) -> str:
    return line.partition("%")[0].strip()


def _read_header(file: TextIO) -> Header:
    lines = ((number, line) for number, line in enumerate(map(plain, file), 1) if line.strip())
    starts = ((number, line) for number, line in lines if SIGNATURE.match(line) or line.lstrip()[0] not in "%#")
    number, banner = next(starts, (1, ""))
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
    if len(sizes) != len(expected) or not all(size.isdecimal() and len(size) <= 18 for size in sizes):
        raise InputError(f"line {number} must give the numbers of {', '.join(expected)}, not {quoted(line)}")
    shape = tuple(map(int, sizes[: len(sizes) - coordinate]))
    if symmetry != "general" and shape != (shape[0], shape[0]):
        raise InputError(f"line {number}: a {symmetry} matrix must be square, not {describe(shape)}")
    triangle = shape[0] * (shape[0] + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    entries = int(sizes[-1]) if coordinate else math.prod(shape) if symmetry == "general" else triangle
    return Header(shape, coordinate, field, symmetry, entries, number)


def _parse_plain(text: str, header: Header) -> Parsed | None:
    import scipy.io

    from bgs_mpi.kernels.text import count_plain_lines

    # Before 1.12, SciPy's parser is the slower one.
    if np.lib.NumpyVersion(scipy.__version__) < "1.12.0" or header.indices == 1:
        return None
    if not (count := count_plain_lines(data := text.encode(), header.indices, header.width)):
        return None
    field = header.field if header.field in ("complex", "pattern") else "real"
    layout, sizes = ("coordinate", (*header.shape, count)) if header.coordinate else ("array", (count, 1))
    start = f"{BANNER} matrix {layout} {field} general\n{' '.join(map(str, sizes))}\n"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that its sparse type is to change
            read = scipy.io.mmread(io.BytesIO(start.encode() + data))
    except (ValueError, OverflowError):
        return None
    values = read.data if header.coordinate else read[:, 0]
    return ([read.row, read.col] if header.coordinate else [], values) if np.isfinite(values).all() else None


def _table(lines: list[str], widths: tuple[int, ...]) -> np.ndarray | None:
    """A row for each line that is not blank or a comment, or None if a line is wrong."""
    if not any(map(_content, lines)):
        return np.empty((0, widths[0]))
    try:
        table = np.loadtxt(lines, comments="%", ndmin=2)
    except ValueError:
        return None
    return table if table.shape[1] in widths and np.isfinite(table).all() else None


@dataclass
class Batch:
    """Consecutive lines of entries."""

    first_line: int
    text: str

    def numbered(self) -> list[tuple[int, str]]:
        return [(number, line) for number, line in enumerate(self.text.split("\n"), self.first_line) if _content(line)]

    def refuse(self, wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            number, line = self.numbered()[wrong.argmax()]
            raise InputError(f"line {number}, {quoted(line)}: {cause}")

    def table(self, header: Header) -> np.ndarray:
        # Some writers put a 1 after each position of a pattern.
        widths = (header.width, header.width + 1) if header.field == "pattern" else (header.width,)
        if (table := _table(self.text.split("\n"), widths)) is not None:
            return table
        if (table := _table(with_e_exponents(self.text).split("\n"), widths)) is not None:
            return table
        lines = (line for line in self.numbered() if _table([with_e_exponents(line[1])], widths[:1]) is None)
        number, line = next(lines)
        expected = "one finite number" if header.width == 1 else f"{header.width} finite numbers, separated by spaces"
        raise InputError(f"line {number}, {quoted(line)}: by the header, an entry is {expected}")

    def parse(self, header: Header) -> Parsed:
        if (parsed := _parse_plain(self.text, header)) is not None:
            return parsed
        table = self.table(header)
        indices, values = table[:, : header.indices], table[:, header.indices :]
        outside = (indices < 1) | (indices > np.array(header.shape[: header.indices], float)) | (indices % 1 != 0)
        self.refuse(outside.any(axis=1), f"not a position in a {describe(header.shape)} matrix, counted from 1")
        positions = list(indices.T.astype(np.int64) - 1)
        if header.field == "pattern":
            self.refuse(
                (values != 1).any(axis=1), "a pattern has no values. If they are meant, write real in the header"
            )
            return positions, np.ones(len(table))
        return positions, values[:, 0] + 1j * values[:, 1] if header.field == "complex" else values[:, 0]


def _array_positions(header: Header, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The array layout lists column after column: all of it, or the part from the diagonal down, or below it."""
    m = header.shape[0]
    if header.symmetry == "general":
        return places % m, places // m
    tops = np.arange(m) + (header.symmetry == "skew-symmetric")
    ends = np.cumsum(m - tops)
    columns = np.searchsorted(ends, places, side="right")
    return m - (ends[columns] - places), columns


def _entries(source: Source) -> Iterator[Entries]:
    """Rows, columns and values of all entries, batch by batch, mirror images included."""
    with open_text(source.path) as file:
        header = _read_header(file)
        mirror, triangle = MIRRORS[header.symmetry], 0
        count = 0
        for batch in itertools.starmap(Batch, batches(source, file, LINES_PER_BATCH, header.lines + 1)):
            positions, values = batch.parse(header)
            places = np.arange(count, count + len(values))
            count += len(values)
            batch.refuse(places >= header.entries, f"the header promises only {header.entries} entries")
            if not batch.text.endswith("\n") and len(values) and count == header.entries:
                source.doubt(f"the last line, {quoted(batch.text)}, has no line end; check that it is whole")
            i, j = [*positions, np.zeros_like(places)][:2] if header.coordinate else _array_positions(header, places)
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
        yield (i - rows.start, j, values) if own.all() else (i[own] - rows.start, j[own], values[own])


def open_matrix_market(source: Source) -> Stored:
    source.refuse_name()
    with open_text(source.path) as file:
        header = _read_header(file)
    require_room(source, 2 * header.width * header.entries, f"{header.entries} entries")

    def fill(box: Box, out: np.ndarray) -> None:
        columns = box[1] if len(box) == 2 else slice(0, 1)
        out[...] = 0
        for i, j, values in _own_entries(source, box[0]):
            own = (columns.start <= j) & (j < columns.stop)
            out[(i[own], j[own] - columns.start)[: len(box)]] = values[own]

    def hold(box: Box, axis: int) -> Fill:
        held = np.empty(extents(box), dtype)
        fill(box, held)
        return Stored.from_array(held).fill

    def read_sparse(rows: slice) -> Any:
        import scipy.sparse

        height = rows.stop - rows.start
        # Two indices and a value for each entry, as read, joined and compressed.
        needed = 8 * height + 64 * header.entries * height // header.shape[0]
        source.allowance.require(needed, f"its {describe(header.shape)} matrix with {header.entries} entries")
        none = (np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
        i, j, values = map(np.concatenate, zip(none, *_own_entries(source, rows), strict=True))
        local = scipy.sparse.csr_matrix((values, (i, j)), shape=(height, math.prod(header.shape[1:])), dtype=dtype)
        if local.nnz < len(values):
            source.notes.append("added up entries that are listed more than once")
        return local

    dtype = np.dtype(complex if header.field == "complex" else float)
    if header.coordinate:
        return Stored.from_sparse_rows(header.shape, dtype, read_sparse)
    most = int(READ_AHEAD_SHARE * source.allowance.nbytes) // dtype.itemsize
    return Stored(header.shape, dtype, ReadAhead(fill, hold, header.shape, most))
