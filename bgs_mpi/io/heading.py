"""Where a text table's rows begin, and which of its columns are read.

One rule holds throughout: what could be a row of numbers is a row. It is read or refused, never skipped.
"""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from bgs_mpi.errors import InputError
from bgs_mpi.io.source import Source, listing
from bgs_mpi.io.spelling import FAILED_CELL, ONLY_NUMBERS, Spelling, find_separator
from bgs_mpi.io.text import quoted

# What a damaged or missing number looks like, as opposed to the name or the unit of a column.
NEARLY_A_NUMBER = re.compile(r"(?!1/[^\W\d])[-+(<>~$€£'=]*[.,]?\d(?!.*[^\W\d]{3}).*")
MISSING = re.compile(
    r"[-+]?(?i:nan.?|inf|infinity|n/a|n\.[ad]\.|null|none|missing|unknown|undefined|error|failed)"
    rf"|NA|na|<NA>|[-?.]?|\*+|{FAILED_CELL}"
)
SHORT_NAME_OR_UNIT = re.compile(r".{,2}|[-=_]+|[(\[].*|\S*[/%°]\S*")
SCALE_FACTOR = re.compile(r"\s*[\d.]+(?:[eE][-+]?\d+)?\s*\*\s*")
COLUMN_NUMBERS = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?")
UNNAMED = ("", "Unnamed: 0")
SAMPLE_ROWS, SAMPLE_CHARACTERS = 200, 100_000


class Line(NamedTuple):
    number: int
    text: str


@dataclass
class Layout:
    separator: str | None
    rows: list[Line]
    """The first few."""
    header: list[str]
    """A name for each cell of a row, or none."""
    titled: bool
    """Whether a single word or name stands above the rows."""
    width: int
    filled: range
    """The cells inside the margins, which are empty."""
    columns: list[int]
    """The cells to read, in their order."""

    def cells(self, line: Line) -> list[str]:
        return Spelling(self.separator).cells(line.text)


def _sample(lines: list[Line]) -> list[Line]:
    return lines[: min(SAMPLE_ROWS, 3 + SAMPLE_CHARACTERS // len(lines[0].text))] if lines else []


def _could_be_a_row(cells: list[str], width: int, columns: list[int] | None) -> bool:
    """`columns` are those that must hold numbers, if they are known."""
    numbers = [NEARLY_A_NUMBER.fullmatch(cell) is not None for cell in cells]
    if any(numbers) and (len(cells) == width or 2 * sum(numbers) > len(cells) or all(numbers[: min(width, 2)])):
        return True
    return all(map(MISSING.fullmatch, [cells[k] for k in columns] if columns and len(cells) == width else cells))


def _could_be_a_lone_entry(line: Line, above: Line | None) -> bool:
    """In a single column, no neighbouring cell tells 'about 12' from the title 'Run 12', or 'lost' from a name."""
    if above is None:
        return re.search(r"\s[-+]?\d+[.,]\d+\W*$", line.text) is not None
    under_a_name = above.number == line.number - 1 and re.fullmatch(r'"?\w+"?', above.text.strip()) is not None
    unit = SHORT_NAME_OR_UNIT.fullmatch(line.text.strip(' \t"')) is not None
    return (under_a_name and not unit) or re.search(r"\s[-+]?\d[\d.,]*\s*$", line.text) is not None


def _label_columns(names: list[str]) -> int:
    """pandas and R leave the names of row labels empty, and name every column after them."""
    named = [k for k, name in enumerate(names) if name not in UNNAMED]
    return named[0] if named and named[-1] - named[0] + 1 == len(named) else 0


class Heading:
    """The first lines of a table that are neither empty nor comments."""

    def __init__(self, source: Source, lines: list[Line]) -> None:
        self.source, self.lines = source, lines
        self.requested = [name.strip() for name in next(csv.reader([source.name or ""], skipinitialspace=True), [])]
        self.clean = next((k for k, line in enumerate(lines) if ONLY_NUMBERS.fullmatch(line.text)), None)
        if self.clean is None:
            sample = _sample([line for line in lines[len(lines) // 2 :] if re.search(r"\d", line.text)][::-1])
        else:
            sample = [line for line in _sample(lines[self.clean :]) if ONLY_NUMBERS.fullmatch(line.text)]
        if not sample:
            raise InputError("it holds no row of numbers")
        self.spelling = Spelling(find_separator([line.text for line in sample], source.decimal, self.clean is None))
        cells = [self.spelling.cells(line.text) for line in sample]
        self.width = Counter(map(len, cells)).most_common(1)[0][0]
        self.sample = [row for row in cells if len(row) == self.width]

    def cells(self, place: int) -> list[str]:
        return self.spelling.cells(self.lines[place].text)

    def _is_row(self, place: int, columns: list[int] | None) -> bool:
        line, cells = self.lines[place], self.cells(place)
        if self.width == 1 and _could_be_a_lone_entry(line, self.lines[place - 1] if place else None):
            return True
        # The header of a design matrix: 1, x, x^2.
        if cells[0] == "1" and len(cells) == self.width > 2 and {row[0] for row in self.sample} <= {"1", "1.0"}:
            return place > 0 or any(NEARLY_A_NUMBER.fullmatch(cell) or MISSING.fullmatch(cell) for cell in cells[1:])
        return _could_be_a_row(cells, self.width, columns)

    def _declared_header(self) -> int | None:
        """The line that holds the requested names, or that leaves the name of a first column empty."""
        wanted = {name for name in self.requested if not COLUMN_NUMBERS.fullmatch(name)}
        for place in range(len(self.lines) if self.clean is None else self.clean + 1)[:SAMPLE_ROWS]:
            if len(cells := self.cells(place)) != self.width:
                continue
            if wanted and wanted <= set(cells):
                return place
            if (labels := _label_columns(cells)) and any(row[labels - 1] for row in self.sample):
                numbered = cells[labels:] == [str(k) for k in range(self.width - labels)]
                if (numbered and place == 0) or not _could_be_a_row(cells, self.width, None):
                    return place
        return None

    def _start_below(self, header: int, columns: list[int]) -> int:
        """One line of units may follow the names. It has nothing where the rows have text."""
        if header + 2 >= len(self.lines) or self._is_row(header + 1, columns):
            return header + 1
        below = zip(self.cells(header + 1), self.cells(header + 2), strict=False)
        return header + 2 - any(unit.strip("-") and not NEARLY_A_NUMBER.fullmatch(cell) for unit, cell in below)

    def _start(self, columns: list[int] | None) -> int:
        """The first line of numbers, and then whatever could be a row above it."""

        def is_complete(place: int) -> bool:
            cells = self.cells(place)
            if len(cells) != self.width or not any(map(NEARLY_A_NUMBER.fullmatch, cells)):
                return False
            judged = [cells[k] for k in columns] if columns else cells
            return self.clean is None or all(ONLY_NUMBERS.fullmatch(cell) or MISSING.fullmatch(cell) for cell in judged)

        last = len(self.lines) - 1 if self.clean is None else self.clean
        start = next(filter(is_complete, range(last)), last)
        while start > 0 and self._is_row(start - 1, columns):
            start -= 1
        return start

    def _header_above(self, start: int, comments: list[Line]) -> list[str]:
        """The names in the line above the rows, if they fit them. numpy.savetxt puts them in a comment."""
        if start == 0:
            above = [line.text for line in comments if line.number == self.lines[0].number - 1]
            names = self.spelling.cells(above[0].lstrip("#%/ ")) if above else []
            if len(names) == self.width and _label_columns(names) and any(row[0] for row in self.sample):
                self._refuse_first_column("has no name in the comment above")
            return names if len(names) == self.width and not _could_be_a_row(names, self.width, None) else []
        names, first = self.cells(start - 1), [row[0] for row in self.sample]
        if len(names) == self.width - 1:
            # R's write.table leaves out the empty name, and puts the labels in quotes.
            if all(re.fullmatch(r'"[^"]*"[^"]*', line.text) for line in _sample(self.lines[start:])):
                return ["", *names]
            adjacent = self.lines[start - 1].number == self.lines[start].number - 1
            if adjacent and len(names) > 1 and len(set(first)) == len(first) > 1 and all(map(str.isdecimal, first)):
                self._refuse_first_column("has no name in the header")
        if len(names) != self.width:
            if self.spelling.separator is not None and len(names) > 1:
                self.source.doubt(f"the line above the numbers has {len(names)} cells, but the rows have {self.width}")
            return [self.lines[start - 1].text.strip(' \t"')] if self.width == start == 1 else []
        # Of two full lines, either may hold the names.
        stacked = start > 1 and self.lines[start - 2].number == self.lines[start - 1].number - 1
        return [] if stacked and len(upper := self.cells(start - 2)) == self.width and all(upper) else names

    def _refuse_first_column(self, evidence: str) -> None:
        if not self.requested:
            path = self.source.path
            raise InputError(
                f"column 1 {evidence}, so it may hold row labels. "
                f"Say which columns to read: {path}:2-{self.width} or {path}:1-{self.width}"
            )

    def _requested_columns(self, header: list[str]) -> list[int]:
        columns: list[int] = []
        for name in self.requested:
            numbers = COLUMN_NUMBERS.fullmatch(name)
            if header.count(name) > 1:
                raise InputError(f"{header.count(name)} columns are named {name!r}. Give the number of one, from 1")
            if name in header:
                columns.append(header.index(name))
            elif numbers and 1 <= int(numbers[1]) <= int(numbers[2] or numbers[1]) <= self.width:
                columns += range(int(numbers[1]) - 1, int(numbers[2] or numbers[1]))
            else:
                known = f"{listing(map(repr, filter(None, header)))}, or " if header else ""
                raise InputError(f"it has no column {name!r}. Choose from {known}the numbers 1 to {self.width}")
        return columns

    def layout(self, comments: list[Line]) -> Layout:
        if (declared := self._declared_header()) is not None:
            header = self.cells(declared)
            start = self._start_below(
                declared, self._requested_columns(header) or [*range(self.width)][_label_columns(header) :]
            )
        else:
            by_number = all(map(COLUMN_NUMBERS.fullmatch, self.requested))
            start = self._start(self._requested_columns([]) if by_number else None)
            header = self._header_above(start, comments)
        for line in self.lines[: start + 1]:
            if SCALE_FACTOR.fullmatch(line.text):
                raise InputError(
                    f"line {line.number}, {quoted(line.text)}, is a common scale factor, as in output that was pasted "
                    "from MATLAB or Octave. Save the matrix there instead, which also keeps all its digits"
                )
        if not (rows := _sample(self.lines[start:])):
            raise InputError("it holds no row of numbers")
        used = [k for cells in [header, *self.sample] for k, cell in enumerate(cells) if cell]
        filled = range(min(used, default=0), max(used, default=0) + 1)
        if margins := [str(k + 1) for k in range(self.width) if k not in filled]:
            self.source.notes.append(f"skipped column {listing(margins)} (empty in every row)")
        columns = self._requested_columns(header) or self._without_labels(header, filled)
        titled = start > 0 and len(self.cells(start - 1)) == 1
        return Layout(self.spelling.separator, rows, header, titled, self.width, filled, columns)

    def _without_labels(self, header: list[str], filled: range) -> list[int]:
        labels = range(filled.start, _label_columns(header))
        if any(re.fullmatch(r"[-+]?\d*[.,]\d+(?:[eE][-+]?\d+)?", row[k]) for row in self.sample for k in labels):
            self._refuse_first_column("has no name in the header")
        if labels:
            numbers = listing(str(k + 1) for k in labels)
            self.source.notes.append(f"skipped column {numbers} (row labels, with no name in the header)")
        return [k for k in filled if k not in labels]
