"""Reading a matrix file on all ranks, each of which ends up with its rows of the even split."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.comm.distribution import local_rows
from bgs_mpi.errors import Error, InputError
from bgs_mpi.io.formats import open_stored
from bgs_mpi.io.memory import Allowance, chunks
from bgs_mpi.io.source import Source, Stored, describe, split_name
from bgs_mpi.io.together import on_every_rank

T = TypeVar("T")


def _refuse_non_finite(local: Any, first_row: int) -> None:
    if isinstance(local, np.ndarray):
        pieces = (chunk for chunk in chunks(len(local), local[:1].nbytes) if not np.isfinite(local[chunk]).all())
        if (chunk := next(pieces, None)) is None:
            return
        row, column = np.argwhere(~np.isfinite(local[chunk]))[0] + (chunk.start, 0)
    else:
        if (finite := np.isfinite(local.data)).all():
            return
        row, column = np.searchsorted(local.indptr, finite.argmin(), "right") - 1, local.indices[finite.argmin()]
    raise InputError(f"row {first_row + row + 1}, column {column + 1} (counted from 1) is {local[row, column]}")


class MatrixFile:
    """The matrix that FILE or FILE:name names. Opening and reading are collective, and fail on all ranks alike."""

    def __init__(
        self, argument: str, comm: Communicator, *, decimal: str | None = None, customary_name: str = "Problem.A"
    ) -> None:
        self.comm = comm
        self.path, name = split_name(argument)
        self.allowance = Allowance.of_this_rank(comm)
        self._source = Source(self.path, name, self.allowance, decimal, customary_name)
        self._stored = self._together(lambda: open_stored(self._source))
        if len(set(comm.allgather((self._stored.shape, self.dtype.name)))) > 1:
            raise InputError(f"{self.path}: the ranks see different files under this name")

    @classmethod
    def right_hand_sides(cls, argument: str, matrix: "MatrixFile") -> "MatrixFile":
        """Open B for A x = B. One row of the right length is taken as a column."""
        m = matrix.shape[0]
        file = cls(argument, matrix.comm, decimal=matrix._source.decimal, customary_name="Problem.b")
        if file.shape == (1, m) and m > 1:
            row = file._together(lambda: file._stored.read(slice(0, 1)))
            file._stored = Stored.from_array((row.toarray() if file._stored.sparse else row).ravel())
            file._source.notes.append("read its one row as a column")
        if file.shape[0] != m:
            remarks = "".join(f"; {note}" for note in matrix.notes() + file.notes())
            raise InputError(
                f"{file.path} is {describe(file.shape)} and {matrix.path} is {describe(matrix.shape)}, "
                f"but they must have the same number of rows{remarks}"
            )
        return file

    @property
    def shape(self) -> tuple[int, int]:
        """The global shape. A vector is one column."""
        return self._stored.shape[0], self._stored.columns

    @property
    def dtype(self) -> np.dtype:
        return self._stored.dtype

    @property
    def rows(self) -> slice:
        """This rank's rows."""
        return local_rows(self.shape[0], self.comm.raw)

    def notes(self) -> list[str]:
        """What any rank's reader has skipped or decided so far. Collective."""
        notes = (note for some in self.comm.allgather(self._source.notes) for note in some)
        return [f"{self.path}: {note}" for note in dict.fromkeys(notes)]

    def require_memory(self, columns: int, purpose: str, square: int = 0) -> None:
        """Refuse work on this matrix that holds so many tall columns, and a small matrix of order `square`."""
        height = -(-self.shape[0] // self.comm.size)
        nbytes = (height * columns + square**2) * self.dtype.itemsize
        kind = "sparse " * self._stored.sparse
        self._together(lambda: self.allowance.require(nbytes, f"{purpose} its {kind}{describe(self.shape)} matrix"))

    def read(self) -> Any:
        """This rank's rows as the file has them: a SciPy CSR matrix or a Fortran-ordered array."""
        if not self._stored.sparse:
            self.require_memory(self.shape[1], "reading")

        def read_and_check() -> Any:
            local = self._stored.read(self.rows)
            _refuse_non_finite(local, self.rows.start)
            return local

        return self._together(read_and_check)

    def read_dense(self) -> np.ndarray:
        """This rank's rows as a Fortran-ordered array."""
        if not self._stored.sparse:
            return self.read()
        self.require_memory(self.shape[1], "a dense copy of")
        local = self.read()
        return self._together(lambda: local.toarray(order="F"))

    def _together(self, action: Callable[[], T]) -> T:
        def with_file_named() -> T:
            try:
                return action()
            except Error as error:
                cause = str(error)
            except MemoryError as error:
                cause = f"out of memory. {error}".strip()
            except PermissionError:
                cause = "no permission to read it"
            # The libraries behind the readers answer a damaged file with almost any kind of exception.
            except Exception as error:
                cause = f"it is damaged, cut off or not in the format that its name says ({error})"
            raise InputError(f"{self.path}: {cause}")

        return on_every_rank(self.comm, with_file_named)
