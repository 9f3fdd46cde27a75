"""The rows of a text table, batch by batch. heading.py finds where they begin."""

import cmath
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io import ambiguity
from bgs_mpi.io.heading import MISSING, Heading, Layout, Line
from bgs_mpi.io.source import MOST_LISTED, Source
from bgs_mpi.io.spelling import FAILED_CELL, ONLY_NUMBERS, Spelling, find_decimal_mark, with_pairs_as_complex
from bgs_mpi.io.stored import Box, Stored
from bgs_mpi.io.text import batches, open_text, plain, quoted, with_e_exponents

# A lone "" is how pandas writes the missing value of a one-column table.
EMPTY_ROW = re.compile(r'(?!\s*""\s*$)(?:[\s,;|]|"")*')
COMMENT = re.compile(rf"\s*(?!{FAILED_CELL})(?:[#%]|//)")
TRAILING_COMMENT = re.compile(rf'(?<=[\d.)"])\s+(?!{FAILED_CELL})#(?:\s.*|\D*)$')
QUOTED_COMMA = re.compile(r'"[-+\d.]+,\d')
ROWS_PER_BATCH = 50_000
LONGEST_QUOTE = 50_000
HEAD_LINES = 1000
TITLE, REMARK = "title or header", "comment at the end"


class Skipped:
    """The first few runs of lines that were skipped for each reason, and how many lines there were."""

    def __init__(self) -> None:
        self.runs: dict[str, list[list[int]]] = {TITLE: [], "comment": [], REMARK: [], "empty": []}
        self.counts = dict.fromkeys(self.runs, 0)

    def add(self, reason: str, number: int) -> None:
        runs = self.runs[reason]
        self.counts[reason] += 1
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        elif len(runs) <= MOST_LISTED:
            runs.append([number, number])

    def notes(self) -> Iterator[str]:
        for reason, runs in self.runs.items():
            ranges = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in runs[:MOST_LISTED])
            more = f" and more, {self.counts[reason]} in all" if len(runs) > MOST_LISTED else ""
            lines = f"line{'s' * (self.counts[reason] > 1)} {ranges}{more}"
            if runs:
                yield f"skipped the {reason} of {lines}" if reason == REMARK else f"skipped {lines} ({reason})"


def _content(lines: Iterable[tuple[int, str]], skipped: Skipped, comments: list[Line]) -> Iterator[Line]:
    """The lines that are neither empty nor comments."""
    for number, text in lines:
        if EMPTY_ROW.fullmatch(text):
            skipped.add("empty", number)
        elif COMMENT.match(text):
            skipped.add("comment", number)
            comments.append(Line(number, text))
        else:
            if "#" in text and (tail := TRAILING_COMMENT.search(text)) and ONLY_NUMBERS.fullmatch(text[: tail.start()]):
                skipped.add(REMARK, number)
                text = text[: tail.start()]
            yield Line(number, with_pairs_as_complex(text))


def _read_heading(source: Source) -> Layout:
    lines: list[Line] = []
    comments: list[Line] = []
    with open_text(source.path) as file:
        for count, (first, text) in enumerate(batches(source, file, ROWS_PER_BATCH)):
            if not lines:
                del comments[:-1]
            texts = text.removesuffix("\n").split("\n")
            lines += itertools.islice(_content(enumerate(texts, first), Skipped(), comments), HEAD_LINES)
            # Eight batches hold enough rows, however long they are.
            if len(lines) >= HEAD_LINES or (count >= 8 and len(lines) > 8 and ONLY_NUMBERS.fullmatch(lines[-1].text)):
                break
    return Heading(source, lines).layout(comments)


class Rows:
    """Turns lines into numbers. NumPy takes plain ones; others go cell by cell, which finds the place of an error."""

    def __init__(self, source: Source, layout: Layout, skipped: Skipped) -> None:
        self.source, self.layout, self.skipped = source, layout, skipped
        self.spelling, self._mark_is_known, self._grouped = Spelling(layout.separator), False, False
        self._ignores_cells = set(layout.columns) != set(layout.filled)
        self.last = layout.rows[0]
        self.unclosed: Line | None = None
        self._numeric = sorted(set(layout.columns))
        # With a field for every cell, NumPy checks the length of each row.
        runs = itertools.groupby(range(layout.width), set(self._numeric).__contains__)
        self._record = np.dtype(
            [(f"f{k}", "f8" if read else "U1", (len([*run]),)) for k, (read, run) in enumerate(runs)]
        )

    def _find_decimal_mark(self, text: str, rows: Iterable[Line]) -> None:
        """From the first batch that has a mark in it."""
        separator = self.layout.separator
        commas = "," in text and (separator != "," or QUOTED_COMMA.search(text) is not None)
        if self.source.decimal is not None or commas or (separator == ";" and "." in text):
            cells = (self.spelling.cells(row.text) for row in rows)
            numbers = "\n".join(row[k] for row in cells for k in self._numeric if k < len(row))
            self.spelling = Spelling(separator, find_decimal_mark(numbers, separator, self.source.decimal))
            self._mark_is_known = "." in numbers or "," in numbers or self.source.decimal is not None
        else:
            self._mark_is_known = "." in text and not self._ignores_cells

    def _plain(self, lines: list[str]) -> np.ndarray | None:
        """The numbers, if every line is a row that NumPy reads as we would."""
        if self.spelling.decimal == ",":
            if self.layout.separator == "," or "." in (text := "\n".join(lines)):
                return None
            lines = text.replace(",", ".").split("\n")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that all lines are empty
                records = np.loadtxt(lines, self._record, None, self.layout.separator, quotechar='"', ndmin=1)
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
        """Only a first row can be a header, and not one with a missing value in it."""
        layout, cells = self.layout, self.spelling.cells(row.text)
        if row != layout.rows[0] or (
            len(cells) == layout.width and any(map(MISSING.fullmatch, filter(None, cells[column : column + 1])))
        ):
            return ""
        below = [self.spelling.cells(line.text)[column : column + 1] for line in layout.rows[1:]]
        texts = sum(self.spelling.number(cell) is None for other in below for cell in other if cell)
        numbers = [k for k in layout.columns if k < len(cells) and self.spelling.number(cells[k]) is not None]
        if numbers and texts and 2 * texts >= len(below):
            names = ",".join(layout.header[k] if layout.header else str(k + 1) for k in numbers[:3])
            return f". Name the columns that hold the numbers, as in '{self.source.path}:{names}'"
        fractions = len(cells) == layout.width and not all(cells[k].isdecimal() for k in numbers)
        if fractions or (layout.header and (numbers or len(layout.columns) > 1)):
            return ""
        return ". If this line is a header or title, and not data, put # before it"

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
            if not self._grouped and self.spelling.is_grouped(cell):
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
        comments: list[Line] = []
        rows = list(_content(lines, self.skipped, comments))
        if 0 not in self._numeric and re.match(r"\s*[^\W\d]", self.layout.rows[0].text):
            for line in comments:
                if not line.text[1:2].isspace() and self._plain([f"x{line.text}"]) is not None:
                    raise InputError(
                        f"line {line.number}, {quoted(line.text)}, may be a comment or a row. "
                        "If it is a row, put its first cell in quotes; if not, put a space after its first character"
                    )
        return rows

    def parse(self, text: str, first: int) -> np.ndarray:
        lines = text.removesuffix("\n").split("\n")
        if not self._mark_is_known:
            self._find_decimal_mark(text, _content(enumerate(lines, first), Skipped(), []))
        whole = not (self.unclosed or self.spelling.leaves_a_quote_open(lines[-1]))
        if whole and (table := self._plain(lines)) is not None:
            self.last = Line(first + len(lines) - 1, lines[-1])
            return table
        rows = self.content(self._joined(lines, first))
        if not rows:
            return np.empty((0, len(self.layout.columns)))
        self.last = rows[-1]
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
    layout, skipped = _read_heading(source), Skipped()
    ambiguity.check_separator(source, layout)
    rows, parts, held = Rows(source, layout, skipped), [], 0
    with open_text(source.path) as file:
        above = layout.rows[0].number - 1
        for line in rows.content(enumerate((plain(line.rstrip("\n")) for line in itertools.islice(file, above)), 1)):
            skipped.add(TITLE, line.number)
        for first, text in batches(source, file, ROWS_PER_BATCH, above + 1):
            parts.append(rows.parse(text, first))
            held += parts[-1].nbytes
            source.allowance.require(held, "holding all of a text table (.npy is read by rows)")
            if not text.endswith("\n") and len(parts[-1]):
                ambiguity.check_unended(source, layout, rows.last)
    rows.finish()
    ambiguity.check_last_row(layout, rows.last)
    stored = _stacked(parts, layout)
    ambiguity.check_first_row(source, layout, stored.shape[0])
    ambiguity.check_unnamed_column(source, layout)
    source.notes += skipped.notes()
    if rows.spelling.decimal == ",":
        source.notes.append("read the comma as the decimal mark")
    return stored
