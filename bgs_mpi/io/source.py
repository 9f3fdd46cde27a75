"""What the user asked for, and what a reader answers with."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.memory import Allowance

Shape = tuple[int, ...]
WORKING_TYPES = ("float32", "float64", "complex64", "complex128")
MOST_LISTED = 20


def split_name(argument: str) -> tuple[Path, str | None]:
    """Split FILE:name. A file whose own name has a colon wins."""
    argument = os.path.expanduser(argument)
    colons = [place for place, character in enumerate(argument) if character == ":"]
    if not os.path.exists(argument):
        for place in reversed(colons):
            if os.path.isfile(argument[:place]):
                return Path(argument[:place]), argument[place + 1 :] or None
    return Path(argument), None


def describe(shape: Shape) -> str:
    return " x ".join(map(str, shape)) or "scalar"


def working_type(stored: np.dtype) -> np.dtype:
    """The type in which to compute on entries stored as `stored`. Nothing is cast down."""
    if stored.kind in "biu":
        return np.dtype(np.float64)
    if stored.name in WORKING_TYPES:
        return np.dtype(stored.name)
    if stored.hasobject:
        raise InputError("it holds pickled Python objects, which are never loaded. Save a plain numeric array")
    raise InputError(f"its entries have type {stored}; supported are {', '.join(WORKING_TYPES)}, integers and booleans")


@dataclass
class Source:
    """A file to read, with all that a reader needs to know besides."""

    path: Path
    name: str | None
    allowance: Allowance
    decimal: str | None = None
    """The decimal mark of a text table, "point" or "comma", if the user gave it."""
    customary_name: str = "Problem.A"
    """Where a file of the SuiteSparse collection keeps the wanted matrix."""
    notes: list[str] = field(default_factory=list)
    """What the reader skipped or decided, for the user to see."""

    def choose(self, shapes: Mapping[str, Shape]) -> str:
        """The variable to read, out of the file's numeric ones."""
        listed = [f"{name} ({describe(shape)})" for name, shape in shapes.items()]
        listing = ", ".join(listed[:MOST_LISTED]) + (", ..." if len(listed) > MOST_LISTED else "")
        if not shapes:
            raise InputError("it holds no numeric array")
        if self.name is not None:
            if self.name not in shapes:
                raise InputError(f"it has no numeric array named {self.name!r}, only {listing}")
            return self.name
        candidates = [name for name, shape in shapes.items() if max(shape, default=1) > 1] or list(shapes)
        if self.customary_name in shapes:
            candidates = [self.customary_name]
        elif len(candidates) > 1 or candidates == [Source.customary_name]:
            raise InputError(f"it holds {listing}. Pick one, as in {self.path}:{candidates[0]}")
        if len(shapes) > 1:
            self.notes.append(f"read the variable {candidates[0]}")
        return candidates[0]


@dataclass
class Stored:
    """A matrix or vector in a file, of which perhaps only the header has been read."""

    shape: Shape
    dtype: np.dtype
    """The working type."""
    sparse: bool
    read: Callable[[slice], Any]
    """Gives a run of rows: a SciPy CSR matrix or a Fortran-ordered array. A vector counts as one column."""

    def __post_init__(self) -> None:
        self.shape = tuple(map(int, self.shape))
        if len(self.shape) not in (1, 2):
            raise InputError(f"it holds a {len(self.shape)}-D array ({describe(self.shape)}), not a matrix or vector")
        if min(self.shape) < 1:
            raise InputError(f"its matrix is empty ({describe(self.shape)})")

    @property
    def columns(self) -> int:
        return self.shape[1] if len(self.shape) == 2 else 1

    @classmethod
    def from_array(cls, array: np.ndarray) -> "Stored":
        dtype = working_type(array.dtype)
        return cls(
            array.shape, dtype, False, lambda rows: np.array(array.reshape(len(array), -1)[rows], dtype, order="F")
        )

    @classmethod
    def from_sparse(cls, matrix: Any, allowance: Allowance) -> "Stored":
        import scipy.sparse

        # SciPy's compiled loops trust the indices, and crash on those of a damaged file.
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        dtype = working_type(matrix.dtype)

        def read(rows: slice) -> Any:
            allowance.require(8 * matrix.shape[0], f"the row index of its {describe(matrix.shape)} matrix")
            return scipy.sparse.csr_matrix(matrix.reshape(matrix.shape[0], -1), dtype=dtype)[rows]

        return cls(matrix.shape, dtype, True, read)
