"""The rows of a text table, batch by batch. heading.py finds where they begin."""

import array
import cmath
import collections
import contextlib
import dataclasses
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io import ambiguity, spelling
from bgs_mpi.io.heading import Layout, first_few
from bgs_mpi.io.source import MOST_LISTED, Source, listing
from bgs_mpi.io.spelling import FAILED_CELL, GROUPED, MARKS, MISSING, ONLY_NUMBERS, Line, is_number
from bgs_mpi.io.stored import Box, Stored
from bgs_mpi.io.text import batches, open_text, plain, quoted, with_e_exponents

# A lone "" is how pandas writes the missing value of a one-column table.
EMPTY_ROW = re.compile(r'(?!\s*""\s*$)(?:[\s,;|]|"")*')
COMMENT = re.compile(rf"\s*(?!{FAILED_CELL})(?:[#%]|//)")
TRAILING_COMMENT = re.compile(rf'(?<=[\d.)"])\s+(?!{FAILED_CELL})#(?:\s.*|\D*)$')
WITH_POINT = r"\d*\.\d+(?:[eEdD][-+]?\d+)?"
FORTRAN_COMPLEX = re.compile(rf"\( *([-+]?{WITH_POINT}) *, *\+?(-?{WITH_POINT}) *\)")
OPENFOAM_VECTOR = re.compile(r"\(([-.\d][-+.\deE]*(?: [-.\d][-+.\deE]*)+)\)")
SCALE_FACTOR = re.compile(r"\s*[\d.]+(?:[eE][-+]?\d+)?\s*\*\s*")
ROWS_PER_BATCH, LONGEST_QUOTE = 50_000, 50_000
HEAD_LINES, HEAD_CHARACTERS, TAIL_LINES = 1000, 8_000_000, 8


class Skipped:
    """Takes empty lines and comments out, and remembers what it took."""

    def __init__(self) -> None:
        self.numbers = collections.defaultdict[str, "array.array[int]"](lambda: array.array("q"))
        self.comments: dict[int, str] = {}

    def content(self, lines: Iterable[tuple[int, str]]) -> Iterator[Line]:
        for number, text in lines:
            if EMPTY_ROW.fullmatch(text):
                self.numbers["skipped {} (empty)"].append(number)
            elif COMMENT.match(text):
                self.numbers["skipped {} (comment)"].append(number)
                self.comments[number] = text
            else:
                remark, vectors = False, 0
                tail = TRAILING_COMMENT.search(text) if "#" in text else None
                if tail and ONLY_NUMBERS.fullmatch(text[: tail.start()]):
                    self.numbers["skipped the comment at the end of {}"].append(number)
                    remark, text = True, text[: tail.start()]
                if "(" in text:  # the comma in (1.0,2.0) is no separator, and (1 2 3) is three cells
                    text, vectors = OPENFOAM_VECTOR.subn(r"\1", FORTRAN_COMPLEX.sub(r"(\1+\2j)", text))
                yield Line(number, text, remark, vectors > 0)

    def notes(self) -> Iterator[str]:
        for note, numbers in self.numbers.items():
            runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1)[:MOST_LISTED] + 1)
            ranges = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:MOST_LISTED])
            more = f" and more, {len(numbers)} in all" if len(runs) > MOST_LISTED else ""
            yield note.format(f"lines {ranges}{more}" if len(numbers) > 1 else f"line {ranges}")


def _batches(source: Source, above: int) -> Iterator[tuple[int, str]]:
    with open_text(source.path) as file:
        collections.deque(itertools.islice(file, above), 0)
        yield from batches(source, file, ROWS_PER_BATCH, above + 1)


def _lines(runs: Iterable[tuple[int, str]], skipped: Skipped | None = None) -> Iterator[Line]:
    for first, text in runs:
        yield from (skipped or Skipped()).content(enumerate(text.removesuffix("\n").split("\n"), first))


def _find_layout(source: Source) -> Layout:
    """From the lines around the first that holds only numbers. Where rows hold text too, there may be none."""
    skipped, head = Skipped(), collections.deque[Line](maxlen=HEAD_LINES)
    lines, earliest, characters = _lines(_batches(source, 0), skipped), None, 0
    for line in lines:
        head.append(line)
        characters += len(line.text)
        if line.is_clean if source.header is None else line.number > source.header:
            return Layout(source, [*head, *first_few(lines)], skipped.comments)
        if not earliest and (len(head) == HEAD_LINES or characters > HEAD_CHARACTERS):
            earliest = [*head]
            with contextlib.suppress(InputError):
                layout = Layout(source, earliest, skipped.comments)
                if all(is_number(layout.cells_of_rows[0][k]) for k in layout.columns):
                    return layout
    return Layout(source, earliest or [*head], skipped.comments)


def _decimal_mark(source: Source, layout: Layout, text: str) -> str | None:
    """None while `text` has no mark. The whole file is searched if the first rows leave it open, and it matters."""
    separator, above = layout.spelling.separator, layout.rows[0].number - 1
    two_ways = re.compile({",": r'"[-+\d.]+,\d', ";": "[.,]"}.get(separator or "", ","))
    if "." not in text and not two_ways.search(text):
        return None

    def numbers(rows: Iterable[Line]) -> str:
        return "\n".join(cells[k] for cells in map(layout.cells, rows) for k in layout.columns)

    in_doubt = (two_ways.search(run) for _, run in _batches(source, above))
    if spelling.SURELY_DECIMAL["."].search(numbers(layout.rows)) or not any(in_doubt):
        return "."
    return spelling.find_decimal_mark((numbers(_lines([run])) for run in _batches(source, above)), separator)


class Rows:
    """Turns lines into numbers. NumPy takes plain ones; others go cell by cell, which finds the place of an error."""

    def __init__(self, source: Source, layout: Layout) -> None:
        self.source, self.layout, self.skipped, self._grouped = source, layout, Skipped(), False
        self.spelling, self._mark = layout.spelling, MARKS.get(source.decimal or "")
        self._ignores_cells = set(layout.columns) != set(layout.filled)
        self.tail = collections.deque[Line](maxlen=TAIL_LINES)
        self.unclosed: Line | None = None
        self._numeric = sorted(set(layout.columns))
        # With a field for every cell, NumPy checks the length of each row.
        runs = itertools.groupby(range(layout.width), set(self._numeric).__contains__)
        fields = [(f"f{k}", "f8" if read else "U1", (len([*run]),)) for k, (read, run) in enumerate(runs)]
        self._record = np.dtype(fields)

    def _plain(self, lines: list[str]) -> np.ndarray | None:
        """The numbers, if every line is a row that NumPy reads as we would."""
        if self.spelling.decimal == ",":
            if self.spelling.separator == "," or "." in (text := "\n".join(lines)):
                return None
            lines = text.replace(",", ".").split("\n")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that all lines are empty
                records = np.loadtxt(lines, self._record, None, self.spelling.separator, quotechar='"', ndmin=1)
        except ValueError:
            return None
        fields = [records[name] for name in self._record.names or ()]
        table = np.concatenate([field for field in fields if field.dtype == float], axis=1)
        if len(table) < len(lines) or not np.isfinite(table).all():
            return None
        # A comment can pass for a row whose first cell is not read. Only that cell's first character is at hand.
        if fields[0].dtype != float and np.isin(fields[0][:, 0], [*"#%/ \t"]).any() and any(map(COMMENT.match, lines)):
            return None
        left, right = self.layout.filled.start, self.layout.width - self.layout.filled.stop
        if (left and (fields[0][:, :left] != "").any()) or (right and (fields[-1][:, -right:] != "").any()):
            return None
        columns = self.layout.columns
        return table if self._numeric == columns else table[:, np.searchsorted(self._numeric, columns)]

    def _advice(self, row: Line, column: int) -> str:
        """For a fault near the top, where the column may hold text, or the line may be part of the heading."""
        layout, cells = self.layout, self.layout.cells(row)
        if cells[column] not in ("", "-") and re.fullmatch(rf"{MISSING.pattern}|missing|\*+", cells[column]):
            return ""
        if re.search(r"\d[,\s]+[-+.\d]", cells[column]) and row.text.rstrip().endswith(";"):
            return ". If the semicolons end rows of several numbers, as in MATLAB, remove them"
        texts = sum(not is_number(cell) for other in layout.cells_of_rows for cell in other[column:][:1] if cell)
        numbers = [k for k in layout.columns if is_number(cells[k])]
        if numbers and texts > max(1, len(layout.rows) / 2):
            names = ",".join(layout.header[k] if layout.header else str(k + 1) for k in numbers[:3])
            return f". Name the columns that hold the numbers, as in '{self.source.path}:{names}'"
        words = (line.number for line in layout.rows[:-1] if not any(map(is_number, layout.cells(line))))
        end = max(words, default=layout.rows[0].number)
        if row.number > end or (layout.header and numbers):
            return ""
        return f". If the data begin below line {end}, give --header {end}"

    def _cell_by_cell(self, row: Line) -> list[float | complex]:
        cells, layout = self.spelling.cells(row.text), self.layout
        surplus = [k for k, cell in enumerate(cells) if cell and k not in layout.filled]
        values = []
        for column in (k for k in layout.columns if k < len(cells)):
            cell = cells[column]
            value = self.spelling.number(cell)
            if value is None or not cmath.isfinite(value):
                cause = f"{quoted(cell)} is not a finite number" if cell else "the cell is empty"
                raise InputError(f"line {row.number}, column {column + 1}: {cause}{self._advice(row, column)}")
            if not self._grouped and GROUPED[self.spelling.decimal].fullmatch(cell):
                self._grouped = True
                self.source.notes.append(f"read {quoted(cell)} as {value}")
            values.append(value)
        # Where cells are ignored, nothing else would show that a separator inside one has shifted the rest.
        if surplus or len(cells) < layout.filled.stop or (self._ignores_cells and len(cells) != layout.width):
            column = surplus[0] if surplus else min(len(cells), layout.width)
            raise InputError(
                f"line {row.number}, column {column + 1}: the row is ragged; the table has {len(layout.filled)} "
                f"columns, unlike {quoted(row.text)}{self._advice(row, column)}"
            )
        return values

    def _joined(self, lines: list[str], first: int) -> Iterator[tuple[int, str]]:
        """Numbered rows. Quoted text may run over several lines, and into the next batch."""
        for number, text in enumerate(lines, first):
            if self.unclosed:
                number, text = self.unclosed.number, f"{self.unclosed.text} {text}"
            is_open = self._ignores_cells and self.spelling.leaves_a_quote_open(text) and not COMMENT.match(text)
            self.unclosed = Line(number, text) if is_open else None
            if not is_open:
                yield number, text
            elif len(text) > LONGEST_QUOTE:
                self.finish()

    def finish(self) -> None:
        if self.unclosed:
            raise InputError(f"line {self.unclosed.number}: the quote in {quoted(self.unclosed.text)} is not closed")

    def content(self, lines: Iterable[tuple[int, str]]) -> list[Line]:
        """The lines that are not empty or comments. Where rows begin with text, that may begin with # too."""
        self.skipped.comments.clear()
        rows = list(self.skipped.content(lines))
        if 0 not in self._numeric and re.match(r"\s*[^\W\d]", self.layout.rows[0].text):
            for line in itertools.starmap(Line, self.skipped.comments.items()):
                if not line.text[1:2].isspace() and self._plain([f"x{line.text}"]) is not None:
                    remedy = "If it is a row, quote its first cell; if not, put a space after its first character"
                    raise InputError(f"{line} may be a comment or a row. {remedy}")
        return rows

    def parse(self, text: str, first: int) -> np.ndarray:
        lines = text.removesuffix("\n").split("\n")
        self._mark = self._mark or _decimal_mark(self.source, self.layout, text)
        self.spelling = self.spelling._replace(decimal=self._mark or ".")
        whole = not (self.unclosed or self.spelling.leaves_a_quote_open(lines[-1]))
        if whole and (table := self._plain(lines)) is not None:
            self.tail += map(Line, range(first, first + len(lines))[-TAIL_LINES:], lines[-TAIL_LINES:])
            return table
        rows = self.content(self._joined(lines, first))
        if not rows:
            return np.empty((0, len(self.layout.columns)))
        self.tail += rows[-TAIL_LINES:]
        table = self._plain(with_e_exponents("\n".join(row.text for row in rows)).split("\n"))
        return np.array([self._cell_by_cell(row) for row in rows]) if table is None else table


def _stacked(parts: list[np.ndarray], layout: Layout) -> Stored:
    """The batches as one matrix, without a second copy."""
    tops = [0, *itertools.accumulate(map(len, parts))]

    def fill(box: Box, out: np.ndarray) -> None:
        rows, columns = box
        for top, part in zip(tops, parts, strict=False):
            piece = part[max(0, rows.start - top) : max(0, rows.stop - top), columns]
            out[max(0, top - rows.start) :][: len(piece)] = piece

    shape, dtype = (tops[-1], parts[0].shape[1]), np.result_type(*{part.dtype for part in parts})
    names = [layout.header[k] for k in layout.columns] if layout.header else None
    return Stored(shape, dtype, fill, names=names, numbers=[k + 1 for k in layout.columns])


def open_table(source: Source) -> Stored:
    layout, guessed = _find_layout(source), source.header is None
    top, above = layout.rows[0], layout.rows[0].number - 1
    if top.has_vectors and not source.name:
        choice = f"'{source.path}:2-{layout.width}' leaves out the time"
        raise InputError(f"{top} holds vectors, as OpenFOAM's probes do. Choose components as columns: {choice}")
    for line in *layout.above, top:
        if guessed and SCALE_FACTOR.fullmatch(line.text):
            raise InputError(f"{line} is a common scale factor, as MATLAB shows it. Save the matrix there instead")
    ambiguity.check_spelling(source, layout, _lines(_batches(source, above)))
    rows, parts, held = Rows(source, layout), [], 0
    with open_text(source.path) as file:
        heading = enumerate((plain(line.rstrip("\n")) for line in itertools.islice(file, above)), 1)
        for line in rows.content(heading) if guessed else rows.skipped.content(heading):
            rows.skipped.numbers["skipped {} (title or header)"].append(line.number)
        for first, text in batches(source, file, ROWS_PER_BATCH, above + 1):
            parts.append(rows.parse(text, first))
            held += parts[-1].nbytes
            source.allowance.require(held, "holding all of a text table (.npy is read by rows)")
    rows.finish()
    height = sum(map(len, parts))
    if guessed and ambiguity.check_first_row(source, layout, height):
        return open_table(dataclasses.replace(source, header=top.number))
    if guessed and layout.above:
        ambiguity.check_line_above(source, layout)
    if not source.name:
        ambiguity.check_labels(source, layout, rows.tail[-1], height)
    ambiguity.check_last_rows(source, layout, [*rows.tail], text.endswith("\n") or not len(parts[-1]))
    margins = [k for k in range(layout.width) if k not in layout.filled]
    for columns, reason in (margins, "empty in every row"), (layout.labels, "row labels, with no name in the header"):
        if columns:
            source.notes.append(f"skipped column {listing(str(k + 1) for k in columns)} ({reason})")
    source.notes += rows.skipped.notes()
    if rows.spelling.decimal == ",":
        source.notes.append("read the comma as the decimal mark")
    return _stacked(parts, layout)
