"""Text tables that parse, but may mean something else. Each doubt tells how to say what is meant."""

import re
from collections.abc import Iterable

from bgs_mpi.errors import InputError
from bgs_mpi.io.heading import UNNAMED, Layout, blank_corner, counts
from bgs_mpi.io.source import Source
from bgs_mpi.io.spelling import MISSING, NEARLY_A_NUMBER, Line, is_number

WITH_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+([.'\xa0\u202f]\d{3})*(,\d+([eE][-+]?\d+)?)?\s*")
GROUPED_OR_SEVERAL = re.compile(r'^\s*"[-+]?\d+ \d+"\s*$|^[^;]*\d[, ]\d[^;]*;\s*$')
MAYBE_MISSING = re.compile(rf"{MISSING.pattern}|(?i:n\.[ad]\.|missing|unknown|undefined|error|failed)|\.|\*+")
WORD_UNDER_A_NAME = re.compile(r'"?\w+"?\n"?(?![(\[]|[-=_]+$|\S*[/%°]\S*$)[^"\s].+[^"\s].*')
TOTAL = re.compile(r"(?i)(?:(?:grand )?totals?|sum|summe|gesamt|mean|average):?")
SUMMARY = re.compile(rf"{TOTAL.pattern}|(?:avg|median|s\.?d|sem|st(?:d|d?\.? ?dev)|variance|m(?:in|ax)(?:imum)?)[.:]?")


def _decimals(cell: str) -> int:
    return len(re.sub(r"^[^.,]*", "", cell))


def check_spelling(source: Source, layout: Layout, all_rows: Iterable[Line]) -> None:
    """Rows such as 1,5 and 1 200; hold one number or two."""
    separator, rows = layout.spelling.separator, layout.rows
    names = len(layout.spelling.cells(layout.above[-1].text)) if layout.above else 0
    if source.decimal is not None or len(layout.header) > 1 or names == 2:
        return
    if len(layout.filled) == 1 and (row := next((x for x in rows if GROUPED_OR_SEVERAL.search(x.text)), None)):
        source.doubt(f"{row} was read as one number, not as several as in MATLAB. --decimal confirms that")
    elif separator == "," and all(WITH_DECIMAL_COMMA.fullmatch(row.text) for row in rows):
        unlike_integers = (row for row in rows if re.search(r",0\d|^\s*-0,|[eE'\xa0\u202f]|^[^,]*$", row.text))
        if not (row := next(unlike_integers, rows[0] if names == 1 else None)):
            source.doubt("read two columns; for one column with decimal commas, give --decimal comma")
        elif all(WITH_DECIMAL_COMMA.fullmatch(row.text) for row in all_rows):
            raise InputError(f"{row} may be one number or two. Say which with --decimal comma or --decimal point")


def check_line_above(source: Source, layout: Layout) -> None:
    """The last line that was skipped may be a damaged row, or the names of other columns than were read."""
    line, cells = layout.above[-1], layout.spelling.cells(layout.above[-1].text)
    numbers, marks = [*map(NEARLY_A_NUMBER.fullmatch, cells)], [*map(MAYBE_MISSING.fullmatch, cells)]
    like_a_row = all(numbers[: min(layout.width, 2)]) or (numbers[0] and any(marks)) or line.has_remark
    if (corner := blank_corner(cells)) and is_number(cells[corner]):
        like_a_row = "0" not in (cells[corner], layout.cells(layout.rows[0])[0])
    text = ("\n" * (line.number - layout.above[0].number)).join(x.text.strip() for x in layout.above)
    like_a_gap = (all(marks) and text.lower() != "error") or (layout.width == 1 and WORD_UNDER_A_NAME.fullmatch(text))
    if like_a_row or like_a_gap:
        source.doubt(f"{line} may be a damaged row, and was skipped. If it is none, give --header {line.number}")
    elif layout.spelling.separator is not None and not layout.header and len(cells) > 1 and not layout.fits(cells):
        source.doubt(f"{line} has {len(cells)} cells, but the rows have {layout.width}. --header confirms that")


def check_first_row(source: Source, layout: Layout, height: int) -> bool:
    """A first row of numbers may name the columns, or give the table's size. Returns whether it is to be skipped."""
    line, corner = layout.rows[0], blank_corner(layout.cells(layout.rows[0])) > layout.filled.start
    first, *below = ([cells[k] for k in sorted({*layout.columns})] for cells in map(layout.cells, layout.rows))
    if not below or (layout.header and not line.has_remark and not (corner and layout.labels)):
        return False
    whole = [cell.lstrip("+-").isdecimal() for row in below for cell in row]
    size, remark = str(height - 1), line.has_remark and not layout.rows[1].has_remark
    sized = first in ([size], [size, "2"]) or (first[2:] == [size] and "".join(first).isdecimal() and not all(whole))
    rounder = all(_decimals(top) < _decimals(cell) for row in below for top, cell in zip(first, row, strict=True))
    # Years, wavelengths and times name columns. Two small numbers are too little to go by.
    rising = len(first) > (1 if len(first[0]) > 2 else 2) and first == sorted(
        {*first}, key=lambda cell: (len(cell), cell)
    )
    remedy = f"If so, give --header {line.number}; if it is data, --header {line.number - 1}"
    if counts(first, (0,)) and len(first) == layout.width > 2 and not any(whole) and not layout.above:
        raise InputError(f"{line} may be a header that numbers the columns. {remedy}")
    skip = sized and remark and not all(whole) and not layout.header
    if sized or corner or remark or counts(first, (0,)) or (rising and rounder and len(below) > 1):
        what = "give the size of the table" if sized else "be a header"
        source.doubt(f"{line} may {what}, and was {'skipped' if skip else 'read as data'}. {remedy}")
    return skip


def check_labels(source: Source, layout: Layout, last: Line, height: int) -> None:
    """Numbers under no name may be row labels or data. With --header, the names are taken at their word."""
    header, filled, tell = layout.header, layout.filled, source.doubt if source.header is None else source.notes.append
    columns = [*map(list, zip(*map(layout.cells, layout.rows), strict=False))]
    above = layout.spelling.cells(layout.above[-1].text) if layout.above else []
    unnamed = [k for k in filled if header and header[k] in UNNAMED]
    if not header and above and (len(above) == filled.stop - 1 or (blank_corner(above) and counts(columns[0]))):
        unnamed = [0]
    remedy = f"Choose the columns to settle it, as in '{source.path}:{max(layout.labels.stop, 1) + 1}-{filled.stop}'"
    if layout.labels:
        counted = height > 1 and counts(columns[0]) and layout.cells(last)[0] == str(int(columns[0][0]) + height - 1)
        as_written = unnamed == [0] and layout.above[-1].text[0] in '",;|\t'  # by pandas or R
        if not (counted and as_written) and all(map(is_number, columns[filled.start])):
            tell(f"column {filled.start + 1} may hold data, but was skipped as row labels. {remedy}")
        return
    distinct = [k for k in unnamed if all(map(str.isdecimal, columns[k])) and len({*columns[k]}) == len(columns[k]) > 1]
    for k in (distinct or unnamed[: blank_corner(header)])[:1]:
        note = f"column {k + 1} has no name and may hold row labels, but was read as data. {remedy * (k == 0)}"
        (source.doubt if header else tell)(note.rstrip(". "))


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
