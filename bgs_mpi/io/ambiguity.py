"""Text tables that parse, but may mean something else. Each is refused or noted, with a way to say what is meant."""

import re

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.heading import UNNAMED, Layout, Line
from bgs_mpi.io.source import Source
from bgs_mpi.io.text import quoted

WITH_DECIMAL_COMMA = re.compile(r"[-+]?\d+([.'\xa0\u202f]\d{3})*(,\d+([eE][-+]?\d+)?)?")
SUMMARY = re.compile(r"(?i)(?:(?:grand )?totals?|sum|summe|gesamt|mean|average):?")
INTEGER = re.compile(r"[-+]?\d+")


def check_separator(source: Source, layout: Layout) -> None:
    """Rows such as 1,5 and 1 200; hold one number or two."""
    rows = layout.rows
    if source.decimal is not None or len(layout.header) > 1:
        return
    if layout.separator == ";" and layout.filled == range(1):
        if row := next((row for row in rows if re.search(r"\d[,\s]+[-+.\d]", row.text)), None):
            raise InputError(
                f"line {row.number}, {quoted(row.text)}: if the semicolons end rows of several numbers, as in MATLAB, "
                "remove them. If each line is one number, give --decimal point or --decimal comma"
            )
    elif layout.separator == "," and all(WITH_DECIMAL_COMMA.fullmatch(row.text.strip()) for row in rows):
        unlike_integers = (row for row in rows if re.search(r",0\d|^\s*-0,|[eE'\xa0\u202f]|^[^,]*$", row.text))
        if row := next(unlike_integers, rows[0] if layout.titled else None):
            raise InputError(
                f"line {row.number}, column 2: {quoted(row.text)} leaves open whether the comma separates two "
                "columns or is the decimal mark of one. Say which with --decimal point or --decimal comma"
            )
        source.doubt("read two columns; for one column with decimal commas, give --decimal comma")


def check_first_row(source: Source, layout: Layout, height: int) -> None:
    """A first row of whole numbers may number the columns, as pandas does, or give the table's size."""
    first, *below = (layout.cells(row) + [""] * layout.width for row in layout.rows)
    columns = sorted(set(layout.columns))
    if layout.header or not below or not all(re.fullmatch("[0-9]{1,18}", first[k]) for k in columns):
        return
    first, *below = ([row[k] for k in columns] for row in (first, *below))
    sizes, line = [*map(int, first)], f"line {layout.rows[0].number}, {quoted(layout.rows[0].text)},"
    whole = np.array([[INTEGER.fullmatch(cell) is not None for cell in row] for row in below])
    if len(sizes) == 3 and sizes[2] == height - 1 and whole[:, :2].all() and not whole.all():
        raise InputError(
            f"{line} may be the size line of a Matrix Market file. If so, put "
            f"'%%MatrixMarket matrix coordinate real general' above it; if it is data, write {first[0]} as {first[0]}e0"
        )
    if sizes == [*range(len(sizes))]:
        doubt, unlike_the_rest = "may be a header that numbers the columns", len(sizes) > 1 and not whole.any()
    elif sizes in ([height - 1], [height - 1, 2]):
        doubt, unlike_the_rest = "may give the size of the table", not whole.all()
    else:
        return
    if unlike_the_rest:
        raise InputError(f"{line} {doubt}. If so, put # before it; if it is data, write {first[0]} as {first[0]}e0")
    source.doubt(f"{line} {doubt}, and was read as data")


def check_unnamed_column(source: Source, layout: Layout) -> None:
    """Row labels are known by an empty name only at the left. Elsewhere such a column may as well be data."""
    unnamed = [k for k in layout.columns if layout.header and layout.header[k] in UNNAMED]
    if len(unnamed) == 1 and not source.name:
        cells = [row[unnamed[0]] for row in map(layout.cells, layout.rows) if len(row) > unnamed[0]]
        if all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells):
            source.doubt(
                f"column {unnamed[0] + 1} has no name and may hold row labels, but was read as data. "
                f"To leave it out, name the others after '{source.path}:'"
            )


def check_last_row(layout: Layout, last: Line) -> None:
    """Where the labels are not read, nothing else would keep a spreadsheet's totals out of the data."""
    cells = layout.cells(last)
    first_label = next((cell for k, cell in enumerate(cells) if cell and k not in layout.columns), "")
    # In a column of categories, the word is one of them.
    if SUMMARY.fullmatch(first_label) and not any(
        first_label in row.text for row in layout.rows if row.number < last.number
    ):
        raise InputError(
            f"line {last.number}, {quoted(last.text)}, may sum up the rows above. "
            "If so, remove it; if it is data, change its label"
        )


def check_unended(source: Source, layout: Layout, last: Line) -> None:
    """A file that ends without a line end may be cut off. It shows if the last number is shorter than all above."""

    def fraction(line: Line) -> int:
        return len(re.sub(r"^[^.,]*", "", layout.cells(line)[-1]))

    above = [fraction(row) for row in layout.rows if row.number < last.number]
    if layout.width - 1 in layout.columns and fraction(last) < min(above, default=0):
        source.doubt(
            f"the last line, {quoted(last.text)}, has no line end and its last number is short; check that it is whole"
        )
