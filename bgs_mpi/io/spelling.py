"""How a text table spells its rows and numbers: the separator, the decimal mark and digit grouping."""

import csv
import re
import statistics
from collections.abc import Iterable
from typing import NamedTuple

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
NOT_FINITE = r"[-+]?(?:(?i:nan[qs]?(?:\(\w*\))?|inf|infinity|n/a|null|none)|1\.#[A-Z]+\d*)"
MISSING = re.compile(rf"{NOT_FINITE}|NA|na|<NA>|[-?]?|{FAILED_CELL}")
# What a damaged number looks like, as opposed to the name or the unit of a column.
NEARLY_A_NUMBER = re.compile(r"(?!1/[^\W\d])[-+(<>~$€£'=]*[.,]?\d(?!.*[^\W\d]{3}).*")
FRACTION = re.compile(r"[-+]?\d*[.,]\d+(?:[eE][-+]?\d+)?")
DATE = r"\d+[-.]\d\d?[-.]\d+"
ONLY_NUMBERS = re.compile(
    rf"""(?!{DATE}[\s,;]*$)(?=.*\d)(?:[-+.,;|()"'\u2019\s\d]|(?<=[\d.])[eEdD](?=[-+]?\d)|(?<=\d)[ij])+"""
)
QUOTED_TEXT = re.compile(r'"[^"\n]*"')
SPACED_DECIMAL_COMMAS = re.compile(r"\d,\d+(?:[eE][-+]?\d+)? +[-+]?\d|\d +[-+]?\d+,\d")


class Line(NamedTuple):
    number: int
    text: str
    has_remark: bool = False
    has_vectors: bool = False

    def __str__(self) -> str:
        return f"line {self.number}, {quoted(self.text)},"

    @property
    def is_clean(self) -> bool:
        return not self.has_remark and ONLY_NUMBERS.fullmatch(self.text) is not None


class Spelling(NamedTuple):
    separator: str | None
    """None stands for any run of white space."""
    decimal: str = "."

    def cells(self, line: str) -> list[str]:
        if self.separator is None:
            cells = [x.strip('"') for x in re.findall(r'"[^"]*"(?!\S)|\S+', line)] if '"' in line else line.split()
            # A spreadsheet puts quotes around a whole row that was pasted into one cell.
            pasted = len(cells) == 1 and " " in cells[0] and ONLY_NUMBERS.fullmatch(line) and not is_number(cells[0])
            return (cells[0].split() if pasted else cells) or [""]
        try:
            return [cell.strip() for cell in next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))]
        except csv.Error as error:
            raise InputError(f"the line {quoted(line)} cannot be cut into cells: {error}") from None

    def leaves_a_quote_open(self, line: str) -> bool:
        return '"' in line and "" in re.findall(rf'(?<![^{self.separator or " "}]) *"(?:[^"]|"")*("|$)', line)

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


def is_number(cell: str) -> bool:
    return any(Spelling(None, mark).number(cell) is not None for mark in ".,")


def find_separator(rows: list[str], decimal: str | None) -> str | None:
    """The separator in some rows. Commas come last, since they may be part of the numbers."""
    clean = [*filter(ONLY_NUMBERS.fullmatch, rows)]
    text = QUOTED_TEXT.sub("0", "\n".join(row.strip(" ") for row in clean or rows))
    if not clean:
        # Text may hold any character, but hardly in most rows, and equally often.
        counts = {mark: statistics.mode(row.count(mark) for row in text.split("\n")) for mark in "\t;|,"}
        return next((mark for mark, count in counts.items() if count), None)
    if ";" in text or "|" in text:
        return ";" if ";" in text else "|"
    if "\t" in text and not re.search(r",\t|\t,", text):
        # Tabs that merely indent or align space-separated numbers are white space like any other.
        aligning = re.search(r"\.\d+(?:[eE][-+]?\d+)? +[-+]?\d", text) or not re.search(r"\S.*\t.*\S", text)
        return None if aligning else "\t"
    if "," not in text or decimal == "comma":
        return "," if '","' in clean[0] else None
    return None if SPACED_DECIMAL_COMMAS.search(text) and not re.search(r",\s|\.\d*,", text) else ","


def find_decimal_mark(texts: Iterable[str], separator: str | None) -> str:
    """The decimal mark in some runs of cells, one a line. Raises if 1,234 or 1.234 could be read in two ways."""
    text = ""
    for cells in texts:
        if mark := next((mark for mark in ".," if SURELY_DECIMAL[mark].search(cells)), None):
            return mark
        if both := re.search(r"\.\d{3}(,)\d|,\d{3}(\.)\d", cells):
            return both[1] or both[2]
        text = text if "." in text or "," in text else cells
    # Semicolons are what spreadsheets separate by where the comma is the decimal mark.
    if found := re.search(r"\d+\.\d+" if separator == ";" else r"\d+,\d+", text):
        raise InputError(
            f"the mark in {quoted(found[0])} may separate thousands. Give --decimal point or --decimal comma"
        )
    return "," if separator == ";" and "," in text else "."
