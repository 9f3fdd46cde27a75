"""Results as CSV, with every digit that it takes to read the same numbers back."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np


def _as_text(name: str) -> str:
    """A spreadsheet takes =A1 or -x for a formula, and 1-2 or 007 for a date or a number, but nothing after a '."""
    guard = "'" if name and not name[0].isalpha() else ""
    return '"' + guard + name.replace('"', '""') + '"'


def _spelled(value: float | complex) -> str:
    return f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else repr(float(value))


def write_csv(
    path: Path, pieces: Iterable[np.ndarray], columns: Sequence[str] | None = None, rows: Sequence[str] | None = None
) -> None:
    """Write runs of rows, of which a vector is one column.

    Names of rows go under an empty name, where pandas, R and our reader expect them.
    """
    # Without the mark, Excel would take names that are not ASCII for a legacy code page.
    encoding = "utf-8" if "".join([*(columns or ()), *(rows or ())]).isascii() else "utf-8-sig"
    with path.open("w", encoding=encoding, errors="backslashreplace") as file:
        if columns is not None:
            print(*map(_as_text, [""] * (rows is not None) + list(columns)), sep=",", file=file)
        for index, row in enumerate(np.atleast_1d(row) for piece in pieces for row in piece):
            label = [] if rows is None else [_as_text(rows[index])]
            print(",".join([*label, *map(_spelled, row.tolist())]), file=file)
