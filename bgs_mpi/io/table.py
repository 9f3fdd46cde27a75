"""Text tables. Titles, headers, comments and empty rows are skipped and reported; a row of data never is."""

import cmath
import contextlib
import itertools
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.source import MOST_LISTED, Source
from bgs_mpi.io.spelling import Spelling, find_decimal_mark, find_separator
from bgs_mpi.io.stored import Stored
from bgs_mpi.io.text import open_text, plain, quoted, with_e_exponents

EMPTY_ROW = re.compile(r'(?:[\s,;|]|"")*')
# A spreadsheet's failed cell, such as #N/A or #DIV/0!, does not start a comment.
FAILED_CELL = r"#(?:N/A|NV\b|[A-Z/0]+[!?]|#+(?=[,;\t]))"
COMMENT = re.compile(rf"\s*(?!{FAILED_CELL})(?:[#%]|//)")
DATE = r"\d+[-.]\d\d?[-.]\d+"
ONLY_NUMBERS = re.compile(
    rf"""(?!{DATE}[\s,;]*$)(?=.*\d)(?:[-+.,;|()"'\u2019\s\d]|(?<=[\d.])[eEdD](?=[-+]?\d)|(?<=\d)[ij])+"""
)
# What a damaged or missing number looks like, as opposed to the name of a column.
NEARLY_A_NUMBER = re.compile(r"[-+(<>~$€£'=]*[.,]?\d(?!.*[^\W\d]{3}).*")
MISSING = re.compile(rf"[-+]?(?i:nan|inf|infinity|n/?a|null|none)|[-?]?|{FAILED_CELL}")
WITH_DECIMAL_COMMA = re.compile(r"[-+]?\d+([.'\xa0\u202f]\d{3})*(,\d+([eE][-+]?\d+)?)?")
ROWS_PER_BATCH = 10_000
SAMPLE_ROWS = 200
# Python's strings and their line numbers, then the numbers themselves.
BYTES_PER_CHARACTER, BYTES_PER_LINE = 4, 160


class Line(NamedTuple):
    number: int
    text: str


def _line_ranges(numbers: list[int]) -> str:
    """'lines 1-3, 7'."""
    runs = [[number for _, number in run] for _, run in itertools.groupby(enumerate(numbers), lambda x: x[1] - x[0])]
    ranges = [str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs]
    more = f" and more, {len(numbers)} in all" if len(runs) > MOST_LISTED else ""
    return f"line{'s' * (len(numbers) > 1)} {', '.join(ranges[:MOST_LISTED])}{more}"


def _read_lines(source: Source) -> tuple[list[Line], dict[str, list[int]]]:
    """The lines with content, and the numbers of the others by the reason to skip them."""
    lines: list[Line] = []
    skipped: dict[str, list[int]] = {"title or header": [], "comment": [], "empty": []}
    purpose, held = "reading it as text (.npy takes far less)", 0
    source.allowance.require(BYTES_PER_CHARACTER * source.path.stat().st_size, purpose)
    with open_text(source.path) as file:
        while batch := file.readlines(2**22):
            held += sum(BYTES_PER_CHARACTER * len(text) + BYTES_PER_LINE for text in batch)
            source.allowance.require(held, purpose)
            first = 1 + len(lines) + sum(map(len, skipped.values()))
            for number, text in enumerate(plain("".join(batch)).removesuffix("\n").split("\n"), first):
                # A lone "" is how pandas writes the missing value of a one-column table.
                if EMPTY_ROW.fullmatch(text) and text.strip() != '""':
                    skipped["empty"].append(number)
                elif COMMENT.match(text):
                    skipped["comment"].append(number)
                else:
                    lines.append(Line(number, text))
    return lines, skipped


def _is_damaged_row(line: Line, topmost: bool, width: int, spelling: Spelling) -> bool:
    """Whether a line just above the clean rows is one of them, damaged, rather than a header or title."""
    cells = spelling.cells(line.text)
    numbers = sum(NEARLY_A_NUMBER.fullmatch(cell) is not None for cell in cells)
    # In a single column, no neighbouring cell tells 'about 12' from the title 'Run 12'.
    if width == 1 and re.search(r"\s[-+]?\d+[.,]\d+\W*$" if topmost else r"\s[-+]?\d[\d.,]*\s*$", line.text):
        return True
    return all(map(MISSING.fullmatch, cells)) or (numbers > 0 and (len(cells) == width or 2 * numbers > len(cells)))


def _filled_columns(rows: list[Line], names: list[str], spelling: Spelling) -> range:
    """The columns without the margins: those at either side that have no name and nothing in any sampled row."""
    sample = [spelling.cells(row.text) for row in rows[:SAMPLE_ROWS]]
    usual = Counter(map(len, sample)).most_common(1)[0][0]
    filled = [k for cells in [names, *sample] if len(cells) == usual for k, cell in enumerate(cells) if cell]
    return range(min(filled, default=0), max(filled, default=0) + 1)


def _parse_row(row: Line, columns: range, spelling: Spelling) -> list[float | complex]:
    cells = spelling.cells(row.text)
    values = []
    for column in columns[: max(0, len(cells) - columns.start)]:
        value = spelling.number(cells[column])
        if value is None or not cmath.isfinite(value):
            cause = f"{quoted(cells[column])} is not a finite number" if cells[column] else "the cell is empty"
            raise InputError(f"line {row.number}, column {column + 1}: {cause}")
        values.append(value)
    surplus = [k for k, cell in enumerate(cells) if cell and k not in columns]
    if len(cells) < columns.stop or surplus:
        column = surplus[0] if surplus else len(cells)
        raise InputError(
            f"line {row.number}, column {column + 1}: the row is ragged; "
            f"the table has {len(columns)} columns, unlike {quoted(row.text)}"
        )
    return values


def _parse_batch(rows: list[Line], columns: range, spelling: Spelling) -> np.ndarray:
    """NumPy's parser takes plain rows. Others go cell by cell, which also finds the place of an error."""
    text = with_e_exponents("\n".join(row.text for row in rows))
    if columns.start == 0 and (spelling.decimal == "." or ("." not in text and spelling.separator != ",")):
        with contextlib.suppress(ValueError):
            lines = text.replace(spelling.decimal, ".").split("\n")
            table = np.loadtxt(lines, delimiter=spelling.separator, comments=None, ndmin=2)
            if table.shape == (len(rows), len(columns)) and np.isfinite(table).all():
                return table
    return np.array([_parse_row(row, columns, spelling) for row in rows])


def _check_two_integer_columns(source: Source, rows: list[Line], names: list[str]) -> None:
    """Rows such as 1,5 are two integers, or one number with a decimal comma."""
    if len(names) == 2 or not all(WITH_DECIMAL_COMMA.fullmatch(row.text.strip()) for row in rows):
        return
    unlike_integers = (row for row in rows if re.search(r",0\d|^\s*-0,|[eE'\xa0\u202f]|^[^,]*$", row.text))
    witness = next(unlike_integers, rows[0] if len(names) == 1 else None)
    if witness is not None:
        raise InputError(
            f"line {witness.number}, column 2: {quoted(witness.text)} leaves open whether the comma separates two "
            "columns or is the decimal mark of one. Say which with --decimal point or --decimal comma"
        )
    source.notes.append("read two columns; for one column with decimal commas, give --decimal comma")


def _check_numbered_header(source: Source, rows: list[Line], spelling: Spelling) -> None:
    """pandas names unnamed columns 0, 1, 2, which looks like a row of data."""
    cells = spelling.cells(rows[0].text)
    below = [cell for row in rows[1:SAMPLE_ROWS] for cell in spelling.cells(row.text)]
    if cells != [str(k) for k in range(len(cells))] or not below:
        return
    doubt = f"line {rows[0].number}, {quoted(rows[0].text)}, may be a header that numbers the columns"
    if len(cells) > 2 and not any(cell.lstrip("-").isdecimal() for cell in below):
        raise InputError(f"{doubt}. If so, put # before it; if it is data, write its first number as 0e0")
    source.notes.append(f"{doubt}, and was read as data")


def _without_row_numbers(source: Source, table: np.ndarray, names: list[str]) -> np.ndarray:
    """pandas and R write row labels as a first column that has no name."""
    width = table.shape[1]
    unnamed = len(names) == width > 1 and not names[0] and all(names[1:])
    counting = table[0, 0] in (0, 1) and len(table) > 1 and (np.diff(table[:, 0]) == 1).all()
    if unnamed and counting:
        source.notes.append("skipped column 1 (row numbers, with no name in the header)")
        return table[:, 1:]
    if unnamed or (counting and 0 < len(names) == width - 1):
        source.notes.append("column 1 has no name in the header, so may hold row labels, and was read as data")
    return table


def open_table(source: Source) -> Stored:
    source.refuse_name()
    lines, skipped = _read_lines(source)
    numeric = (place for place, line in enumerate(lines) if ONLY_NUMBERS.fullmatch(line.text))
    start = next(numeric, None)
    if start is None:
        # No row is clean, so parse the last, and let the error say what is in the way.
        start = len(lines) - 1
        if not lines or not re.search(r"\d", lines[start].text):
            raise InputError("it holds no row of numbers")
    sample = [lines[place].text for place in (start, *itertools.islice(numeric, SAMPLE_ROWS))]
    separator = find_separator(sample, source.decimal)
    body = "\n".join(line.text for line in lines[start:])
    spelling = Spelling(separator, find_decimal_mark(body, separator, source.decimal))

    width = len(spelling.cells(lines[start].text))
    while start > 0 and _is_damaged_row(lines[start - 1], start == 1, width, spelling):
        start -= 1
    rows, names = lines[start:], spelling.cells(lines[start - 1].text) if start else []
    if separator == "," and source.decimal is None:
        _check_two_integer_columns(source, rows, names)
    if not names:
        _check_numbered_header(source, rows, spelling)

    columns = _filled_columns(rows, names, spelling)
    try:
        _parse_row(rows[0], columns, spelling)
    except InputError as error:
        raise InputError(f"{error}. If this line is a header or title, put # before it") from None
    batches = range(0, len(rows), ROWS_PER_BATCH)
    table = np.concatenate([_parse_batch(rows[first : first + ROWS_PER_BATCH], columns, spelling) for first in batches])

    skipped["title or header"] = [line.number for line in lines[:start]]
    source.notes += [f"skipped {_line_ranges(numbers)} ({reason})" for reason, numbers in skipped.items() if numbers]
    if margins := [str(k + 1) for k in range(len(spelling.cells(rows[0].text))) if k not in columns]:
        source.notes.append(f"skipped column {', '.join(margins)} (empty in every row)")
    if separator is not None and len(names) > 1 and len(names) != width:
        source.notes.append(f"the line above the numbers has {len(names)} cells, but the rows have {width}")
    if spelling.decimal == ",":
        source.notes.append("read the comma as the decimal mark")
    cells = (cell for row in rows[:SAMPLE_ROWS] for cell in spelling.cells(row.text))
    if grouped := next(filter(spelling.is_grouped, cells), None):
        source.notes.append(f"read {quoted(grouped)} as {spelling.number(grouped)}")
    return Stored.from_array(_without_row_numbers(source, table, names))
