"""How a text table spells its rows and numbers: the separator, the decimal mark and digit grouping."""

import csv
import re
import statistics
from dataclasses import dataclass

from bgs_mpi.errors import InputError
from bgs_mpi.io.text import quoted, with_e_exponents

MARKS = {"point": ".", "comma": ","}
UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
REAL = re.compile(rf"[-+]?{UNSIGNED}", re.ASCII)
COMPLEX = re.compile(rf"(?:[-+]?{UNSIGNED}(?=[-+]))?[-+]?{UNSIGNED}j", re.ASCII)
GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '\u2019\xa0\u202f])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
# A mark that cannot be separating thousands: three digits do not follow it, or no leading group precedes it.
SURELY_DECIMAL = {
    mark: re.compile(rf"[{mark}](?:(?=\d)(?:(?!\d{{3}}(?![\deEdD]))|(?<!\d.)|(?<=\d{{4}}.)|(?<=(?<!\d)0.)))")
    for mark in ".,"
}
# A spreadsheet's failed cell, such as #N/A or #DIV/0!, does not start a comment.
FAILED_CELL = r"#(?:N/A|NV\b|[A-Z/0]+[!?]|#+(?=[,;\t]))"
DATE = r"\d+[-.]\d\d?[-.]\d+"
ONLY_NUMBERS = re.compile(
    rf"""(?!{DATE}[\s,;]*$)(?=.*\d)(?:[-+.,;|()"'\u2019\s\d]|(?<=[\d.])[eEdD](?=[-+]?\d)|(?<=\d)[ij])+"""
)
WITH_POINT = r"\d*\.\d+(?:[eEdD][-+]?\d+)?"
FORTRAN_COMPLEX = re.compile(rf"\( *([-+]?{WITH_POINT}) *, *\+?(-?{WITH_POINT}) *\)")
QUOTED_TEXT = re.compile(r'"[^"\n]*"')
SPACED_DECIMAL_COMMAS = re.compile(r"\d,\d+(?:[eE][-+]?\d+)? +[-+]?\d|\d +[-+]?\d+,\d")


@dataclass(frozen=True)
class Spelling:
    separator: str | None
    """None stands for any run of white space."""
    decimal: str = "."

    def cells(self, line: str) -> list[str]:
        if self.separator is None:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"(?!\S)|\S+', line)] if '"' in line else line.split()
        try:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"the line {quoted(line)} cannot be cut into cells: {error}") from None
        return [cell.strip() for cell in cells]

    def leaves_a_quote_open(self, line: str) -> bool:
        if '"' not in line:
            return False
        try:
            cells = next(csv.reader([line + "\n"], delimiter=self.separator or " ", skipinitialspace=True))
        except csv.Error:
            return False
        return cells[-1].endswith("\n")

    def is_grouped(self, cell: str) -> bool:
        return GROUPED[self.decimal].fullmatch(cell) is not None

    def number(self, cell: str) -> float | complex | None:
        """The cell's value, or None. Stricter than float(), which also takes 1_0, nan and infinity."""
        if grouped := GROUPED[self.decimal].fullmatch(cell):
            cell = cell.replace(grouped[1], "")
        if self.decimal == ",":
            if "." in cell:
                return None
            cell = cell.replace(",", ".")
        cell = with_e_exponents(cell)
        if REAL.fullmatch(cell):
            return float(cell)
        # NumPy writes (1+2j), and MATLAB 1+2i.
        cell = re.sub(r" *([-+]) *", r"\1", cell.removeprefix("(").removesuffix(")"))
        cell = cell.replace("+-", "-").replace("i", "j")
        return complex(cell) if COMPLEX.fullmatch(cell) else None


def with_pairs_as_complex(line: str) -> str:
    """Fortran's (1.0,2.0) as (1.0+2.0j), so that its comma is not taken for a separator."""
    return FORTRAN_COMPLEX.sub(r"(\1+\2j)", line) if "(" in line else line


def find_separator(rows: list[str], decimal: str | None, with_text: bool) -> str | None:
    """The separator in some rows. Commas come last, since they may be part of the numbers."""
    text = QUOTED_TEXT.sub("0", "\n".join(row.strip(" ") for row in rows))
    if with_text:
        # Text may hold any character, but hardly in most rows, and equally often.
        counts = {mark: statistics.mode(row.count(mark) for row in text.split("\n")) for mark in "\t;|,"}
        return next((mark for mark, count in counts.items() if count), None)
    for separator in ";|":
        if separator in text:
            return separator
    if "\t" in text and not re.search(r",\t|\t,", text):
        # Tabs that merely indent or align space-separated numbers are white space like any other.
        return (
            None if re.search(r"\.\d+(?:[eE][-+]?\d+)? +[-+]?\d", text) or not re.search(r"\S.*\t.*\S", text) else "\t"
        )
    if "," not in text or decimal == "comma":
        return "," if '","' in rows[0] else None
    return None if SPACED_DECIMAL_COMMAS.search(text) and not re.search(r",\s|\.\d*,", text) else ","


def find_decimal_mark(text: str, separator: str | None, decimal: str | None) -> str:
    """The decimal mark in some cells, one a line. Raises if 1,234 or 1.234 could be read in two ways."""
    if decimal is not None:
        return MARKS[decimal]
    if "," not in text and separator != ";":
        return "."
    if SURELY_DECIMAL["."].search(text):
        return "."
    if SURELY_DECIMAL[","].search(text):
        return ","
    if both := re.search(r"\.\d{3}(,)\d|,\d{3}(\.)\d", text):
        return both[1] or both[2]
    # Semicolons are what spreadsheets separate by where the comma is the decimal mark.
    doubtful = re.search(r"\d+\.\d+", text) if separator == ";" else re.search(r"\d+,\d+", text)
    if doubtful:
        raise InputError(
            f"the mark in {quoted(doubtful[0])} may be a decimal mark or separate thousands. "
            "Say which is the decimal mark with --decimal point or --decimal comma"
        )
    return "," if separator == ";" and "," in text else "."
