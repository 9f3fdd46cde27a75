"""Where a text table's rows begin, and which of its columns are read. docs/tables.md states the rules."""

import csv
import re
from collections import Counter
from collections.abc import Iterable

from bgs_mpi.errors import InputError
from bgs_mpi.io.source import Source, listing
from bgs_mpi.io.spelling import FRACTION, MISSING, NEARLY_A_NUMBER, Line, Spelling, find_separator, is_number

COLUMN_NUMBERS = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?")
UNNAMED = {"", "Unnamed: 0"}
SAMPLE_ROWS, SAMPLE_CHARACTERS = 200, 100_000


def first_few(lines: Iterable[Line]) -> list[Line]:
    few, size = [], 0
    for line in lines:
        few.append(line)
        if len(few) == SAMPLE_ROWS or ((size := size + len(line.text)) > SAMPLE_CHARACTERS and len(few) > 3):
            break
    return few


def counts(cells: list[str], firsts: tuple[int, ...] = (0, 1)) -> bool:
    """As pandas and R number rows and columns."""
    return any(cells == [str(first + k) for k in range(len(cells))] for first in firsts)


def blank_corner(names: list[str]) -> int:
    """How many columns hold row labels: pandas and R leave their names empty, and name every column after them."""
    named = [k for k, name in enumerate(names) if name not in UNNAMED]
    return named[0] if named and named[-1] - named[0] + 1 == len(named) else 0


class Layout:
    """What a table's first lines show. They are neither empty nor comments, which are given by their numbers."""

    def __init__(self, source: Source, lines: list[Line], comments: dict[int, str]) -> None:
        top = sum(line.number <= (source.header or 0) for line in lines)
        self._lines, self._requested = lines, [*map(str.strip, *csv.reader([source.name or ""], skipinitialspace=True))]
        self._clean = next((k for k in range(top, len(lines)) if lines[k].is_clean), None)
        with_digits = (line for line in lines[(top + len(lines)) // 2 :][::-1] if re.search(r"\d", line.text))
        if not (sample := first_few(with_digits if self._clean is None else lines[self._clean :])):
            raise InputError("it holds no row of numbers" + f" below line {source.header}" * bool(source.header))
        self.spelling = Spelling(find_separator([line.text for line in sample], source.decimal))
        self._cells = [self.spelling.cells(line.text) for line in lines]
        cells = [self.spelling.cells(line.text) for line in sample]
        self.width = Counter(map(len, cells)).most_common(1)[0][0]
        self._sample = [row for row in cells if len(row) == self.width]
        self.filled = self._inside_the_margins([])
        declared = self._declared_header(len(lines) if source.header is None else top)
        start = top if source.header is not None else self._start() if declared is None else self._start_below(declared)
        self.above, self.rows = lines[max(0, start - 2) : start], first_few(lines[start:])
        if not self.rows:
            raise InputError("it holds no row of numbers")
        self.header, labels = self._names(self.above if declared is None else [lines[declared]], comments)
        if self.header in self._cells[:start]:  # a named column is no margin
            self.filled = self._inside_the_margins(self.header)
        self.labels = range(self.filled.start, 0 if self._requested else labels)
        self.columns = self._requested_columns(self.header) or [k for k in self.filled if k >= labels]

    def cells(self, line: Line) -> list[str]:
        """At least as many as a row has."""
        return (cells := self.spelling.cells(line.text)) + [""] * (self.width - len(cells))

    def fits(self, names: list[str]) -> bool:
        """A header need not end with the separator that the rows end with."""
        return self.filled.stop <= len(names) <= self.width

    def _inside_the_margins(self, names: list[str]) -> range:
        used = [k for cells in [names, *self._sample] for k, cell in enumerate(cells) if cell]
        return range(min(used, default=0), max(used, default=0) + 1)

    def _is_row(self, place: int, columns: list[int]) -> bool:
        """Whether a line is a row, though perhaps a damaged one. `columns` must hold numbers, if any are known."""
        line, cells, width = self._lines[place], self._cells[place], self.width
        fits, spaced = len(cells) == width, self.spelling.separator is None
        if line.has_remark:
            return len(cells) <= width and not any(self._sample[0][len(cells) :])
        numbers = [bool(NEARLY_A_NUMBER.fullmatch(cell)) and not (spaced and " " in cell) for cell in cells]
        if place == 0 and cells[0] == "1" and width > 2 and {row[0] for row in self._sample} <= {"1", "1.0"}:
            numbers[0] = any(map(MISSING.fullmatch, cells))  # the header of a design matrix: 1, x, x^2
        if any(numbers) and (fits or 2 * sum(numbers) > len(cells)):
            return True
        if 1 < width < len(cells) and all(map(FRACTION.fullmatch, cells[:width])):
            return True
        # In a single column, no neighbouring cell tells 'about 12' from the title 'Run 12'.
        if width == 1 and re.search(r"\s[-+]?\d[\d.,]*\s*$" if place else r"\s[-+]?\d+[.,]\d+\W*$", line.text):
            return True
        # Stars are a rule only under a line, and 'missing' is a name only if the column has no other.
        under_names = place > 0 and len(self._cells[place - 1]) == width
        mark = "missing" if under_names else r"\*\*+" if fits and width > 1 and place == 0 else ""
        judged = [cells[k] for k in columns] if columns and fits else cells
        return all(MISSING.fullmatch(cell) or re.fullmatch(mark, cell) or is_number(cell) for cell in judged)

    def _heads_labels(self, place: int) -> bool:
        """A blank corner marks a header. With numbers beside it, the rest must show that it is no row with a gap."""
        cells = self._cells[place]
        if len(cells) != self.width or not (corner := blank_corner(cells)):
            return False
        labels = [row[corner - 1] for row in self._sample if row != cells]
        if not any(labels) or not self._is_row(place, []):
            return any(labels)
        headers = [other for other in self._cells[:place] if len(other) == self.width and any(other[1:])]
        if counts(labels) or counts(cells[corner:], (0,)):
            return all(map(blank_corner, headers)) and any(map(is_number, cells))
        return not headers and not any(map(is_number, labels)) and any(map(is_number, cells))

    def _declared_header(self, end: int) -> int | None:
        """The line that holds the requested names, or a blank corner above labels that are text."""
        places = range(end if self._clean is None else min(end, self._clean + 1))
        if wanted := {name for name in self._requested if not COLUMN_NUMBERS.fullmatch(name)}:
            return next((k for k in places if self.fits(self._cells[k]) and wanted <= {*self._cells[k]}), None)
        texts = any(row[0] and not is_number(row[0]) for row in self._sample)
        return next(filter(self._heads_labels, places[:SAMPLE_ROWS]), None) if texts else None

    def _start_below(self, header: int) -> int:
        """Lines of units may follow the names. They have nothing where the rows have text."""
        names, below = self._cells[header], range(header + 1, len(self._lines))
        columns = self._requested_columns(names) or [*range(blank_corner(names), self.width)]
        start = next((k for k in below if self._is_row(k, columns) and not self._heads_labels(k)), header + 1)
        row = self._cells[start] if start in below else []
        texts = {column for column, cell in enumerate(row) if cell and not NEARLY_A_NUMBER.fullmatch(cell)}
        with_text = (k for k in below if any(cell.strip("-") for c, cell in enumerate(self._cells[k]) if c in texts))
        return min(start, next(with_text, start))

    def _start(self) -> int:
        """The first line of numbers, and then the rows just above it."""
        columns = self._requested_columns([]) if all(map(COLUMN_NUMBERS.fullmatch, self._requested)) else []

        def is_complete(place: int) -> bool:
            cells = self._cells[place]
            if len(cells) != self.width or not any(map(NEARLY_A_NUMBER.fullmatch, cells)):
                return False
            numeric = all(is_number(cells[k]) or MISSING.fullmatch(cells[k]) for k in columns or range(self.width))
            return self._clean is None or (numeric and not self._lines[place].has_remark)

        last = len(self._lines) - 1 if self._clean is None else self._clean
        start = next(filter(is_complete, range(last)), last)
        while start > 0 and self._is_row(start - 1, columns):
            start -= 1
        return start + self._heads_labels(start)

    def _names(self, above: list[Line], comments: dict[int, str]) -> tuple[list[str], int]:
        """The names of the columns, if they are known, and how many of the columns hold row labels."""
        if not above:  # numpy.savetxt puts them in a comment
            names = self.spelling.cells(comments.get(self.rows[0].number - 1, "0").lstrip("#%/ "))
            return names if len(names) == self.width and not any(map(NEARLY_A_NUMBER.fullmatch, names)) else [], 0
        lines, filled = [self.spelling.cells(line.text) for line in above], self.filled
        # R's write.table leaves out the empty name, and puts the labels in quotes.
        if len(lines[-1]) == self.width - 1 and all(re.fullmatch(r'"[^"]*"[^"]*', row.text) for row in self.rows):
            return ["", *lines[-1]], 1
        fitting = [(c + [""] * self.width)[: self.width] for c in lines if self.fits(c)]
        adjacent = fitting if above[-1].number - above[0].number < 2 else fitting[-1:]
        full = [names for names in adjacent if not UNNAMED & {*names[filled.start : filled.stop]}]
        if corner := next(filter(blank_corner, fitting), []):
            labels = [cell for row in self.rows for cell in self.cells(row)[filled.start : blank_corner(corner)]]
            whole = counts(labels) or (corner in lines and not any(map(FRACTION.fullmatch, labels)))
            if not all(map(is_number, labels)) or (whole and not full):
                return corner, blank_corner(corner)
        if not self.fits(lines[-1]):
            return [above[0].text.strip(' \t"')] if self.width == len(above) == 1 else [], 0
        # Of two full lines, either may hold the names. And names such as 0, 1, 2 would hide the columns' numbers.
        stacked, numbered = len(fitting) == 2 and fitting[0] in full, counts(lines[-1])
        return [] if stacked or numbered else fitting[-1], 0

    def _requested_columns(self, header: list[str]) -> list[int]:
        columns: list[int] = []
        for name in self._requested:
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
