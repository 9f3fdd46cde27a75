"""Where a text table's rows begin, and which of its columns are read. docs/tables.md states the rules."""

import csv
import re
import statistics
from collections.abc import Iterable
from itertools import islice

from bgs_mpi.errors import InputError
from bgs_mpi.io.source import Source, listing
from bgs_mpi.io.spelling import FRACTION, MISSING, NEARLY_A_NUMBER, Line, Spelling, find_separator, is_number

COLUMN_NUMBERS = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?")
QUOTED_LABEL = re.compile(r'"[^"]*"[^"]*')
UNNAMED = {"", "Unnamed: 0"}
SAMPLE_ROWS, SAMPLE_CHARACTERS = 200, 100_000


def first_few(lines: Iterable[Line]) -> list[Line]:
    few, size = [], 0
    for line in islice(lines, SAMPLE_ROWS):
        few.append(line)
        size += len(line.text)
        if size > SAMPLE_CHARACTERS and len(few) > 3:
            break
    return few


def counts(cells: list[str], origins: tuple[int, ...] = (0, 1)) -> bool:
    """As pandas and R number rows and columns."""
    return any(cells == [str(origin + k) for k in range(len(cells))] for origin in origins)


def is_entry(cell: str) -> bool:
    return is_number(cell) or MISSING.fullmatch(cell) is not None


def blank_corner(names: list[str]) -> int:
    """How many columns hold row labels: pandas and R leave their names empty, and name every column after them."""
    named = [k for k, name in enumerate(names) if name not in UNNAMED]
    return named[0] if named and named[-1] - named[0] + 1 == len(named) else 0


class Layout:
    """What a table's first lines show. They are neither empty nor comments, which are given by their numbers."""

    def __init__(self, source: Source, lines: list[Line], comments: dict[int, str]) -> None:
        start = sum(line.number <= (source.header or 0) for line in lines)
        self._lines = lines
        self._requested = [name.strip() for name in next(csv.reader([source.name or ""], skipinitialspace=True))]
        self._clean = next((k for k in range(start, len(lines)) if lines[k].is_clean), len(lines))
        lower_half = (line for line in lines[(start + len(lines)) // 2 :][::-1] if re.search(r"\d", line.text))
        sample = first_few(lines[self._clean :] or lower_half)
        if not sample:
            raise InputError("it holds no row of numbers" + (f" below line {source.header}" if source.header else ""))
        self.spelling = Spelling(find_separator([line.text for line in sample], source.decimal))
        self._cells = [self.spelling.cells(line.text) for line in lines]
        cells = [self.spelling.cells(line.text) for line in sample]
        self.width = statistics.mode(map(len, cells))
        self._sample = [row for row in cells if len(row) == self.width]
        self.filled = self._inside_the_margins([])

        declared = self._declared_header(self._clean + 1 if source.header is None else start)
        if source.header is None:
            start = self._start() if declared is None else self._start_below(declared)
        self.above, self.rows = lines[:start][-2:], first_few(lines[start:])
        self.cells_above = self._cells[start - 1] if start else []
        self.cells_of_rows = [self.cells(row) for row in self.rows]
        if not self.rows:
            raise InputError("it holds no row of numbers")
        heading = self.above if declared is None else [lines[declared]]
        self.header, labels = self._names(heading) if heading else (self._names_in(comments), 0)
        if self.header in self._cells[:start]:  # a named column is no margin
            self.filled = self._inside_the_margins(self.header)
        self.labels = range(self.filled.start, 0 if self._requested else labels)
        self.columns = self._requested_columns(self.header) or [k for k in self.filled if k >= labels]

    def cells(self, line: Line) -> list[str]:
        """At least as many as a row has."""
        cells = self.spelling.cells(line.text)
        return cells + [""] * (self.width - len(cells))

    def fits(self, names: list[str]) -> bool:
        """A header need not end with the separator that the rows end with."""
        return self.filled.stop <= len(names) <= self.width

    def _inside_the_margins(self, names: list[str]) -> range:
        used = [k for cells in [names, *self._sample] for k, cell in enumerate(cells) if cell]
        return range(min(used, default=0), max(used, default=0) + 1)

    def _is_row(self, place: int, columns: list[int]) -> bool:
        """Whether a line is a row, though perhaps a damaged one. `columns` must hold numbers, if any are known."""
        line, cells, width = self._lines[place], self._cells[place], self.width
        if line.has_remark:
            return len(cells) <= width and not any(self._sample[0][len(cells) :])
        numbers = [x for x in cells if NEARLY_A_NUMBER.fullmatch(x) and (self.spelling.separator or " " not in x)]
        # In a single column, no neighbouring cell tells 'about 12' from the title 'Run 12'.
        if width == 1 and re.search(r"\s[-+]?\d[\d.,]*\s*$" if place else r"\s[-+]?\d+[.,]\d+\W*$", line.text):
            return True
        if len(cells) != width:
            text_follows = 1 < width < len(cells) and all(map(FRACTION.fullmatch, cells[:width]))
            return 2 * len(numbers) > len(cells) or text_follows or all(map(is_entry, cells))
        if place == 0 and cells[0] == "1" and width > 2 and all(row[0] in ("1", "1.0") for row in self._sample):
            return len(numbers) > 1 or any(map(MISSING.fullmatch, cells))  # or else the names 1, x, x^2
        judged = [cells[k] for k in columns] or cells
        # Stars are a rule only under a line, and 'missing' is a name only if the column has no other.
        overflow = place == 0 and width > 1 and all(re.fullmatch(r"\*\*+", cell) for cell in judged)
        missing = place > 0 and len(self._cells[place - 1]) == width and set(judged) == {"missing"}
        return bool(numbers) or overflow or missing or all(map(is_entry, judged))

    def _heads_labels(self, place: int) -> bool:
        """A blank corner marks a header. With numbers beside it, the rest must show that it is no row with a gap."""
        cells = self._cells[place]
        corner = blank_corner(cells) if len(cells) == self.width else 0
        labels = [row[corner - 1] for row in self._sample if corner and row != cells]
        if not any(labels):
            return False
        if not any(map(is_number, cells)):
            return not self._is_row(place, [])
        headers = [other for other in self._cells[:place] if len(other) == self.width and any(other[1:])]
        if counts(labels) or counts(cells[corner:], (0,)):
            return all(map(blank_corner, headers))
        return not headers and not any(map(is_number, labels))

    def _declared_header(self, end: int) -> int | None:
        """The line that holds the requested names, or a blank corner above labels that are text."""
        places = range(len(self._lines))[:end]
        if wanted := {name for name in self._requested if not COLUMN_NUMBERS.fullmatch(name)}:
            return next((k for k in places if self.fits(self._cells[k]) and wanted <= set(self._cells[k])), None)
        if any(row[0] and not is_number(row[0]) for row in self._sample):
            return next(filter(self._heads_labels, places[:SAMPLE_ROWS]), None)
        return None

    def _start_below(self, header: int) -> int:
        """Lines of units may follow the names. They have nothing where the rows have text."""
        names = self._cells[header]
        columns = self._requested_columns(names) or [*range(blank_corner(names), self.width)]
        texts = [k for k, cell in enumerate(self._sample[0]) if cell and not NEARLY_A_NUMBER.fullmatch(cell)]
        for place in range(header + 1, len(self._lines)):
            has_text = any(self.cells(self._lines[place])[k].strip("-") for k in texts)
            if has_text or (self._is_row(place, columns) and not self._heads_labels(place)):
                return place
        return header + 1

    def _start(self) -> int:
        """The first line of numbers, and then the rows just above it."""
        columns = self._requested_columns([]) if all(map(COLUMN_NUMBERS.fullmatch, self._requested)) else []
        for start, cells in enumerate(self._cells[: self._clean + 1]):
            if len(cells) == self.width and any(map(NEARLY_A_NUMBER.fullmatch, cells)):
                numeric = all(is_entry(cells[k]) for k in columns or range(self.width))
                if self._clean == len(self._lines) or (numeric and not self._lines[start].has_remark):
                    break
        while start > 0 and self._is_row(start - 1, columns):
            start -= 1
        return start + 1 if self._heads_labels(start) else start

    def _names_in(self, comments: dict[int, str]) -> list[str]:
        """Where numpy.savetxt puts them."""
        names = self.spelling.cells(comments.get(self.rows[0].number - 1, "").lstrip("#%/ "))
        are_words = any(names) and not any(map(NEARLY_A_NUMBER.fullmatch, names))
        return names if are_words and len(names) == self.width else []

    def _names(self, above: list[Line]) -> tuple[list[str], int]:
        """The names of the columns, if they are known, and how many of the columns hold row labels."""
        lines = [self.spelling.cells(line.text) for line in above]
        # R's write.table leaves out the empty name, and puts the labels in quotes.
        if len(lines[-1]) == self.width - 1 and all(QUOTED_LABEL.fullmatch(row.text) for row in self.rows):
            return ["", *lines[-1]], 1
        fitting = [self.cells(line) for line, cells in zip(above, lines, strict=True) if self.fits(cells)]
        adjacent = fitting if above[-1].number - above[0].number < 2 else fitting[-1:]
        full = [names for names in adjacent if all(names[k] not in UNNAMED for k in self.filled)]
        if corner := next(filter(blank_corner, fitting), None):
            labels = [cell for row in self.cells_of_rows for cell in row[self.filled.start : blank_corner(corner)]]
            if (corner in lines or counts(labels)) and not full and not any(map(FRACTION.fullmatch, labels)):
                return corner, blank_corner(corner)
        if not self.fits(lines[-1]):
            return [above[0].text.strip(' \t"')] if self.width == len(above) == 1 else [], 0
        # Of two full lines, either may hold the names. And names such as 0, 1, 2 would hide the columns' numbers.
        if (len(fitting) == 2 and fitting[0] in full) or counts(lines[-1]):
            return [], 0
        return fitting[-1], 0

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
