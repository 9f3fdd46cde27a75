"""Harwell-Boeing and Rutherford-Boeing files: a sparse matrix by columns, in Fortran's fields of fixed width.

scipy.io.hb_read takes only real, square, unsymmetric matrices, and only if spaces separate their fields.
"""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.source import MATRIX, Source
from bgs_mpi.io.stored import Series, Stored, describe
from bgs_mpi.io.text import open_text, plain, quoted, require_room

SIGNATURE = re.compile(
    r".*\n *\d{1,14}(?: +\d{1,14}){2,4} *\n[RCIPQ][SUHZR][AE](?: +\d{1,14}){3,4} *\n *\(", re.I | re.A
)
FORMAT = re.compile(r"\((?:(-?\d)P,?)?(\d{0,3})\(?(?:(-?\d)P,?)?(I|ES|[EDFG])(\d\d?)(?:\.(\d\d?)(?:E\d)?)?\)?\)")
NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d+)|([-+]\d+))?", re.ASCII)
MIRRORS: dict[str, Any] = {"S": np.positive, "Z": np.negative, "H": np.conj}

Lines = Iterator[tuple[int, str]]


class Fields:
    """A Fortran format such as (1P,4E20.12)."""

    def __init__(self, text: str) -> None:
        found = FORMAT.fullmatch(text.upper().replace(" ", ""))
        if found is None or int(found[2] or 1) < 1 or int(found[5]) < 1:
            raise InputError(f"line 4: the format {quoted(text)} is not one like (16I5) or (1P,4E20.12)")
        self.per_line, self.width = int(found[2] or 1), int(found[5])
        self.whole, self.decimals = found[4] == "I", int(found[6] or 0)
        self.scale = int(found[1] or found[3] or 0)

    def _cut(self, line: str, count: int) -> list[str]:
        # Some writers keep to the number of fields but not to their width.
        if len(words := line.split()) == count and max(map(len, words)) <= self.width + 1:
            return words
        return [line[k * self.width : (k + 1) * self.width].replace(" ", "") for k in range(min(count, len(line) + 1))]

    def _number(self, field: str, line: tuple[int, str]) -> float:
        found = NUMBER.fullmatch(field.upper())
        if found and self.whole and field.lstrip("+-").isdecimal():
            return float(field)
        # Without a point, Fortran would supply one, and most other writers would mean none.
        if found and not self.whole and ("." in field or not self.decimals or float(found[1]) == 0):
            return float(f"{found[1]}e{found[2] or found[3] or -self.scale}")
        wanted = "a whole number" if self.whole else "a number with a decimal point"
        raise InputError(f"line {line[0]}, {quoted(line[1])}: by the format, {quoted(field)} should be {wanted}")

    def read(self, lines: Lines, count: int) -> np.ndarray:
        def numbers() -> Iterator[float]:
            for done in range(0, count, self.per_line):
                if (line := next(lines, None)) is None or (
                    not line[1].endswith("\n") and len(line[1]) < self.width * min(self.per_line, count - done)
                ):
                    raise InputError("it is cut off: it has fewer numbers than its header promises")
                for field in self._cut(line[1].rstrip("\n"), min(self.per_line, count - done)):
                    yield self._number(field, line)

        return np.fromiter(numbers(), float, count)


def open_harwell_boeing(source: Source) -> Stored | Series:
    import scipy.sparse

    with open_text(source.path) as file:
        lines = enumerate(map(plain, file), 1)
        head = "".join(line for _, line in itertools.islice(lines, 4))
        if not SIGNATURE.match(head):
            raise InputError("its first four lines are not the header of a Harwell-Boeing or Rutherford-Boeing matrix")
        _, cards, sizes, formats = head.removesuffix("\n").split("\n")
        field, symmetry, assembly = tuple(sizes[:3].upper())
        if assembly == "E" or field == "Q":
            raise InputError(
                "it holds unassembled elements, or its values are in another file. Use a Matrix Market copy"
            )
        m, n, entries = map(int, sizes[3:].split()[:3])
        if symmetry in MIRRORS and m != n:
            raise InputError(f"line 3: a matrix of type {sizes[:3]} must be square, not {describe((m, n))}")
        given = 0
        if any(map(int, cards.split()[4:])):
            if not (fifth := re.match(r"([FM])[ A-Z]{2} +(\d{1,14})\s", next(lines, (5, ""))[1].upper(), re.ASCII)):
                raise InputError("line 5 must give the kind and number of right-hand sides")
            given = int(fifth[2]) if fifth[1] == "F" else 0
        parts = {"C": 2, "P": 0}.get(field, 1)
        require_room(source, n + entries * (1 + parts) + given * m, f"{entries} entries")
        source.allowance.require(8 * n + 80 * entries + 16 * given * m, f"its matrix with {entries} entries")
        fields = [Fields(text) for text in re.findall(r"\((?:[^()]|\([^()]*\))*\)", formats)]
        if len(fields) < 2 + bool(parts) + bool(given) or not (fields[0].whole and fields[1].whole):
            raise InputError(f"line 4, {quoted(formats)}, lacks a format")

        def values(form: Fields, count: int) -> np.ndarray:
            return form.read(lines, 2 * count).view(complex) if parts == 2 else form.read(lines, count)

        starts, rows = fields[0].read(lines, n + 1) - 1, fields[1].read(lines, entries) - 1
        if starts[0] != 0 or starts[-1] != entries or (np.diff(starts) < 0).any() or ((rows < 0) | (rows >= m)).any():
            raise InputError(f"its indices are not those of a {describe((m, n))} matrix with {entries} entries")
        data = values(fields[2], entries) if parts else np.ones(entries)
        b = values(fields[-1], given * m).reshape(given, m).T if given else None
    A = scipy.sparse.csc_matrix((data, rows.astype(np.int64), starts.astype(np.int64)), shape=(m, n))
    if mirror := MIRRORS.get(symmetry):
        below, above = scipy.sparse.tril(A, -1), scipy.sparse.triu(A, 1)
        if (below.nnz and above.nnz) or (mirror(A.diagonal()) != A.diagonal()).any():
            raise InputError(f"a matrix of type {sizes[:3]} lists one triangle and a diagonal to match, unlike this")
        image = (below + above).T.tocsc()
        image.data = mirror(image.data)
        A = A + image
    arrays = {"A": Stored.from_sparse(A, source.allowance)} | ({} if b is None else {"b": Stored.from_array(b)})
    shapes = {name: stored.shape for name, stored in arrays.items()}
    return source.choose(shapes, arrays.__getitem__, ["b" if source.role == MATRIX else "A"])
