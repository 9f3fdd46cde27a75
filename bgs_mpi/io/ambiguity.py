"""Text tables that parse, but may mean something else. Each doubt tells how to say what is meant."""

import re
from collections.abc import Iterable

from bgs_mpi.errors import InputError
from bgs_mpi.io.heading import UNNAMED, Layout, blank_corner, counts
from bgs_mpi.io.source import Source
from bgs_mpi.io.spelling import MISSING, NEARLY_A_NUMBER, Line, is_number

WITH_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+([.'\xa0\u202f]\d{3})*(,\d+([eE][-+]?\d+)?)?\s*")
UNLIKE_TWO_INTEGERS = re.compile(r",0\d|^\s*-0,|[eE'\xa0\u202f]|^[^,]*$")
GROUPED_OR_SEVERAL = re.compile(r'^\s*"[-+]?\d+ \d+"\s*$|^[^;]*\d[, ]\d[^;]*;\s*$')
MAYBE_MISSING = re.compile(rf"{MISSING.pattern}|(?i:n\.[ad]\.|missing|unknown|undefined|error|failed)|\.|\*+")
WORD, UNIT = re.compile(r'\s*"?\w+"?\s*'), re.compile(r".{,2}|[-=_]+|[(\[].*|\S*[/%°]\S*")
TOTAL = re.compile(r"(?i)(?:(?:grand )?totals?|sum|summe|gesamt|mean|average):?")
SUMMARY = re.compile(rf"{TOTAL.pattern}|(?:avg|median|s\.?d|sem|st(?:d|d?\.? ?dev)|variance|m(?:in|ax)(?:imum)?)[.:]?")


def _decimals(cell: str) -> int:
    return len(re.sub(r"^[^.,]*", "", cell))


def check_spelling(source: Source, layout: Layout, all_rows: Iterable[Line]) -> None:
    """Rows such as 1,5 and 1 200; hold one number or two."""
    rows, names = layout.rows, len(layout.cells_above)
    if source.decimal or len(layout.header) > 1 or names == 2:
        return
    if len(layout.filled) == 1 and (row := next((x for x in rows if GROUPED_OR_SEVERAL.search(x.text)), None)):
        source.doubt(f"{row} was read as one number, not as several as in MATLAB. --decimal confirms that")
    elif layout.spelling.separator == "," and all(WITH_DECIMAL_COMMA.fullmatch(row.text) for row in rows):
        row = next((x for x in rows if names == 1 or UNLIKE_TWO_INTEGERS.search(x.text)), None)
        if not row:
            source.doubt("read two columns; for one column with decimal commas, give --decimal comma")
        elif all(WITH_DECIMAL_COMMA.fullmatch(row.text) for row in all_rows):
            raise InputError(f"{row} may be one number or two. Say which with --decimal comma or --decimal point")


def _may_be_a_row(layout: Layout) -> bool:
    top, line, cells = layout.above[0], layout.above[-1], layout.cells_above
    judged = [cells[k] for k in layout.columns] if len(cells) == layout.width and not layout.header else cells
    if all(map(MAYBE_MISSING.fullmatch, judged)):
        return len(layout.above) > 1 or line.text.strip().lower() != "error"
    if (corner := blank_corner(cells)) and is_number(cells[corner]):
        return "0" not in (cells[corner], layout.cells_of_rows[0][0])  # pandas counts from 0
    if layout.width == 1 and top.number == line.number - 1 and WORD.fullmatch(top.text):
        return not UNIT.fullmatch(line.text.strip(' \t"'))
    numbers = [NEARLY_A_NUMBER.fullmatch(cell) for cell in cells[: min(layout.width, 2)]]
    return line.has_remark or all(numbers) or (any(numbers[:1]) and any(map(MAYBE_MISSING.fullmatch, cells)))


def check_line_above(source: Source, layout: Layout) -> None:
    """The last line that was skipped may be a damaged row, or the names of other columns than were read."""
    line, cells = layout.above[-1], layout.cells_above
    if _may_be_a_row(layout):
        source.doubt(f"{line} may be a damaged row, and was skipped. If it is none, give --header {line.number}")
    elif layout.spelling.separator and not layout.header and len(cells) > 1 and not layout.fits(cells):
        source.doubt(f"{line} has {len(cells)} cells, but the rows have {layout.width}. --header confirms that")


def check_first_row(source: Source, layout: Layout, height: int) -> bool:
    """A first row of numbers may name the columns, or give the table's size. Returns whether it is to be skipped."""
    line, columns = layout.rows[0], sorted(set(layout.columns))
    first, *below = ([cells[k] for k in columns] for cells in layout.cells_of_rows)
    if not below or (layout.header and not line.has_remark and not layout.labels):
        return False
    remedy = f"If so, give --header {line.number}; if it is data, --header {line.number - 1}"
    whole = [cell.lstrip("+-").isdecimal() for row in below for cell in row]
    numbered = counts(first, (0,))
    if numbered and len(first) == layout.width > 2 and not any(whole) and not layout.above:
        raise InputError(f"{line} may be a header that numbers the columns. {remedy}")
    remark, size = line.has_remark and not layout.rows[1].has_remark, str(height - 1)
    # Years, wavelengths and times name columns. Two small numbers are too little to go by.
    telling = len(first) > 2 or (len(first) == 2 and len(first[0]) > 2)
    rising = telling and first == sorted(set(first), key=lambda cell: (len(cell), cell))
    rounder = all(_decimals(top) < _decimals(cell) for row in below for top, cell in zip(first, row, strict=True))
    like_names = not layout.header and (numbered or (rising and rounder and len(below) > 1))
    like_matrix_market = first[2:] == [size] and "".join(first).isdecimal() and not all(whole)
    if not layout.header and (first in ([size], [size, "2"]) or like_matrix_market):
        skip = remark and not all(whole)
        outcome = "skipped" if skip else "read as data"
        source.doubt(f"{line} may give the size of the table, and was {outcome}. {remedy}")
        return skip
    if like_names or remark or blank_corner(layout.cells(line)) > layout.filled.start:
        source.doubt(f"{line} may be a header, and was read as data. {remedy}")
    return False


def check_labels(source: Source, layout: Layout, last: Line, height: int) -> None:
    """Numbers under no name may be row labels or data."""
    header, filled, guessed = layout.header, layout.filled, source.header is None
    columns = [*map(list, zip(*layout.cells_of_rows, strict=False))]
    counted = height > 1 and counts(columns[0]) and layout.cells(last)[0] == str(int(columns[0][0]) + height - 1)
    remedy = f". Choose the columns to settle it, as in '{source.path}:{max(layout.labels.stop, 1) + 1}-{filled.stop}'"
    if layout.labels:
        by_pandas_or_r = counted and layout.above[-1].text[0] in '",;|\t'
        if guessed and not by_pandas_or_r and all(map(is_number, columns[filled.start])):
            source.doubt(f"column {filled.start + 1} may hold data, but was skipped as row labels{remedy}")
        return
    one_name_short = not header and 0 < len(layout.cells_above) == filled.stop - 1
    headers = layout.above if counted else layout.above[-1:]
    once_unnamed = guessed and any(blank_corner(layout.cells(line)) > filled.start for line in headers)
    unnamed = [k for k in filled if header and header[k] in UNNAMED]
    for k in [filled.start] if one_name_short or once_unnamed else unnamed:
        distinct = all(map(str.isdecimal, columns[k])) and len(set(columns[k])) == len(columns[k]) > 1
        if distinct or k < blank_corner(header):
            advice = "" if k else remedy
            source.doubt(f"column {k + 1} has no name and may hold row labels, but was read as data{advice}")
            return


def check_last_rows(source: Source, layout: Layout, tail: list[Line], ended: bool) -> None:
    """A spreadsheet's totals may hide behind labels that are not read, and a file without a line end may be cut off."""
    read, last = set(layout.columns), tail[-1]
    for line in tail[::-1] if len(read) < len(layout.filled) else []:
        label = next((cell for k, cell in enumerate(layout.cells(line)) if cell and k not in read), "")
        # In a column of categories, the word is one of them.
        if SUMMARY.fullmatch(label) and not any(label in row.text for row in layout.rows if row.number < line.number):
            if line is last and TOTAL.fullmatch(label) and source.header is None:
                remedy = f"If so, remove it; if it is data, give --header {layout.rows[0].number - 1}"
                raise InputError(f"{line} may sum up the rows above. {remedy}")
            source.doubt(f"{line} may sum up the rows above, and was read as data")
    above = (_decimals(layout.cells(row)[-1]) for row in layout.rows if row.number < last.number)
    if not ended and layout.width - 1 in read and _decimals(layout.cells(last)[-1]) < min(above, default=0):
        source.doubt(f"{last} has no line end and its last number is short; check that it is whole")
