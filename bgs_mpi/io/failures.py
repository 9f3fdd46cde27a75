"""Whatever goes wrong with an input file becomes an InputError that names it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bgs_mpi.errors import Error, InputError
from bgs_mpi.io.memory import chunks


def escaped(text: str) -> str:
    """Text that may come from a file, with escapes for the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


@contextlib.contextmanager
def naming(file: Path | str) -> Iterator[None]:
    try:
        yield
    except Error as error:
        cause = str(error)
    except MemoryError as error:
        cause = f"out of memory. {error}".strip()
    except PermissionError:
        cause = "no permission to read it"
    # The libraries behind the readers answer a damaged file with almost any kind of exception.
    except Exception as error:
        cause = f"it is damaged, cut off or not in the format that its name says ({error})"
    else:
        return
    raise InputError(escaped(f"{file}: {cause}")) from None


def refuse_non_finite(local: Any, first_row: int, first_column: int = 0) -> None:
    """`local` is a dense or CSR part of a matrix."""
    if isinstance(local, np.ndarray):
        pieces = (chunk for chunk in chunks(len(local), local[:1].nbytes) if not np.isfinite(local[chunk]).all())
        if (chunk := next(pieces, None)) is None:
            return
        row, column = np.argwhere(~np.isfinite(local[chunk]))[0] + (chunk.start, 0)
    else:
        if (finite := np.isfinite(local.data)).all():
            return
        row, column = np.searchsorted(local.indptr, finite.argmin(), "right") - 1, local.indices[finite.argmin()]
    place = f"row {first_row + row + 1}, column {first_column + column + 1}"
    raise InputError(f"{place} (counted from 1) is {local[row, column]}")
