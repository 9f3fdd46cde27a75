"""Reading a matrix on all ranks, each of which ends up with its rows of the even split."""

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.comm.distribution import local_rows
from bgs_mpi.errors import InputError
from bgs_mpi.io import copies, file_systems
from bgs_mpi.io.failures import escaped, naming, refuse_non_finite
from bgs_mpi.io.formats import open_file
from bgs_mpi.io.memory import Allowance
from bgs_mpi.io.snapshots import Part, Snapshots
from bgs_mpi.io.source import MATRIX, RIGHT_HAND_SIDE, Doubt, Source, input_files, matches, natural_order, split_name
from bgs_mpi.io.stored import Series, Shape, Stored, describe
from bgs_mpi.io.together import on_every_rank, on_rank_zero

T = TypeVar("T")
# A stream spends as long on each snapshot as on so many entries, and minutes on so many entries in all.
SNAPSHOT_OVERHEAD, LONG_STREAM = 1000, 2**35


def _snapshot_files(arguments: list[str]) -> list[tuple[Path, str | None]]:
    """The files in natural order, or none if a single file was named."""
    if len(arguments) == 1 and not matches(arguments[0]):
        return []
    return sorted(input_files(arguments), key=lambda file: (natural_order(str(file[0])), natural_order(file[1] or "")))


class Percentage:
    """Passes a fraction on as a remark, whenever its percentage changes."""

    def __init__(self, verb: str, progress: Callable[[str], None]) -> None:
        self._verb, self._progress, self._shown = verb, progress, -1

    def __call__(self, fraction: float) -> None:
        if int(100 * fraction) != self._shown:
            self._shown = int(100 * fraction)
            self._progress(f"{self._verb} {self._shown}%")


class MatrixFile:
    """The matrix that FILE or FILE:name names, or that has the snapshots of several as its columns.

    Opening and reading are collective, and fail on all ranks alike. `progress` is given remarks to show.
    """

    def __init__(
        self,
        arguments: str | Sequence[str],
        comm: Communicator,
        *,
        decimal: str | None = None,
        header: int | None = None,
        snapshot_axis: int | None = None,
        progress: Callable[[str], None] = lambda remark: None,
        role: str = MATRIX,
        holds: Literal["snapshots", "matrix", "weights"] = "snapshots",
    ) -> None:
        arguments = [arguments] if isinstance(arguments, str) else list(arguments)
        self.comm, self._axis, self._progress = comm, snapshot_axis, progress
        self._holds = holds
        self._show = Percentage("reading", progress)
        self.allowance = Allowance.of_this_rank(comm)
        # Another node may just have written the files.
        for path in {Path(argument).parent: Path(argument) for argument in arguments}.values():
            file_systems.refresh(path)
        files = on_rank_zero(comm, lambda: _snapshot_files(arguments))
        self._sources = [
            Source(path, name, self.allowance, decimal, role, header=header)
            for path, name in files or [split_name(arguments[0])]
        ]
        self.path = self._sources[0].path
        self.label = f"{self.path} to {self._sources[-1].path}" if len(files) > 1 else str(self.path)
        self._notes: list[str] = []
        self._content: Stored | Snapshots
        self.shape: tuple[int, int]
        """The global shape. A vector is one column."""
        self.dtype: np.dtype
        self.parts: list[Part]
        """The arrays that give the columns, in their order."""
        opened = None
        if not files:
            self._sources[0].progress = self._show
            opened = self._together(lambda: open_file(self._sources[0]))
        if isinstance(opened, Stored):
            self._together(functools.partial(self._take_array, opened))
        else:
            self._take_snapshots(opened)
        seen = set(comm.allgather((self.shape, self.dtype.name, copies.identity(self._sources))))
        if len({(shape, dtype) for shape, dtype, _ in seen}) > 1:
            raise InputError(f"{self.label}: the ranks see different files under this name")
        if len(seen) > 1:
            copies.refuse_unless_copies(self._sources, comm)
        if holds == "snapshots":
            self._note_flattening()
            if snapshot_axis is None and (doubt := self.misplaced_time()):
                self._sources[0].doubt(doubt)

    def _take_array(self, stored: Stored) -> None:
        dimensions = len(stored.shape)
        if self._axis is None and dimensions > 2 and self._holds != "weights":
            advice = "If one axis counts snapshots, name it with --snapshot-axis, from 0"
            if (variable := stored.variable) and (axis := variable.time_axis) is not None:
                advice = f"If {variable.dimensions[axis]} counts the snapshots, give --snapshot-axis {axis}"
            raise InputError(
                f"it holds a {dimensions}-D array ({describe(stored.shape)}), not a matrix or vector"
                + f". {advice}" * (self._holds == "snapshots")
            )
        if self._axis is None and dimensions == 2:
            self._axis = 1
        self._content, self.dtype, self.parts = stored, stored.dtype, [Part.of(0, "", stored, self._axis)]
        self.shape = math.prod(self.grid), self.parts[0].columns

    def _take_snapshots(self, first: Series | None) -> None:
        snapshots = Snapshots(self._sources, self._axis, first)
        share = local_rows(len(self._sources), self.comm.raw)
        surveyed = on_every_rank(self.comm, lambda: snapshots.survey(share, Percentage("opening", self._progress)))
        parts = [part for some in self.comm.allgather(surveyed) for part in some]
        snapshots.arrange(parts)
        self._content, self.dtype = snapshots, np.result_type(*{part.dtype for part in parts})
        self.shape = math.prod(parts[0].shape), sum(part.columns for part in parts)
        names = [snapshots.label(part.file, part.name) for part in parts]
        order = ", ".join(names if len(names) <= 4 else [*names[:3], "...", names[-1]])
        self._notes.append(f"the columns are {self.shape[1]} snapshots, in the order {order}")
        self._notes += [Doubt(f"{self.label}: {doubt}") for doubt in snapshots.doubts()]
        self.parts = parts

    def _note_flattening(self) -> None:
        if sum(size > 1 for size in self.grid) > 1:
            self._notes.append(f"each snapshot of {describe(self.grid)} is one column, its last index running fastest")

    def misplaced_time(self) -> str | None:
        """Advice, if time lies inside the snapshots: netCDF puts it first, and a matrix has its snapshots last."""
        variable, shape = self.parts[0].variable, list(self.grid)
        if variable is None or (axis := variable.time_axis) is None or axis == self.axis:
            return None
        if self.axis is not None:
            shape.insert(self.axis, self.parts[0].columns)
        # A series of single values, and a file for each time, are right as they are.
        if shape[axis] < math.prod(shape) and (shape[axis] > 1 or self.array):
            name = variable.dimensions[axis]
            return (
                f"{variable.name} is ({', '.join(variable.dimensions)}), and {name} was read as part of a snapshot. "
                f"If {name} counts the snapshots, give --snapshot-axis {axis}"
            )
        return None

    @classmethod
    def right_hand_sides(cls, argument: str, matrix: "MatrixFile", header: int | None = None) -> "MatrixFile":
        """Open B for A x = B. One row of the right length is taken as a column."""
        m, decimal = matrix.shape[0], matrix._sources[0].decimal
        options: dict[str, Any] = {"decimal": decimal, "header": header, "progress": matrix._progress}
        file = cls(argument, matrix.comm, role=RIGHT_HAND_SIDE, holds="matrix", **options)
        if file.shape == (1, m) and m > 1 and isinstance(file._content, Stored):
            file._axis, file.shape = 0, (m, 1)
            file._sources[0].notes.append("read its one row as a column")
        if file.shape[0] != m:
            remarks = "".join(f"; {note}" for note in matrix.notes() + file.notes())
            raise InputError(
                f"{file.label} is {describe(file.shape)} and {matrix.label} is {describe(matrix.shape)}, "
                f"but they must have the same number of rows{remarks}"
            )
        return file

    @property
    def rows(self) -> slice:
        """This rank's rows."""
        return local_rows(self.shape[0], self.comm.raw)

    @property
    def axis(self) -> int | None:
        """Of each array, the axis that counts snapshots, from 0. None if each array is one."""
        return None if self._axis is None else self._axis % (len(self.grid) + 1)

    @property
    def grid(self) -> Shape:
        """The shape of a snapshot before it is flattened."""
        return self.parts[0].shape

    @property
    def dimensions(self) -> list[str]:
        """The names of the grid's axes, if the file has them."""
        return [dimension.name for dimension in self.parts[0].axes(self.axis)]

    @property
    def paths(self) -> list[Path]:
        """The file of each part."""
        return [self._sources[part.file].path for part in self.parts]

    @property
    def array(self) -> Stored | None:
        """The file's array, unless the columns come from several."""
        return self._content if isinstance(self._content, Stored) else None

    def flatten(self) -> None:
        """Take the whole array as one column."""
        if self.array:
            self._axis, self.parts = None, [Part.of(0, "", self.array, None)]
            self.shape = math.prod(self.grid), 1

    def keep_missing(self) -> None:
        """From here on, dense reads give NaN for what is marked as missing, and refuse no entry."""
        for source in self._sources:
            source.masked = True

    def place(self, row: int, column: int) -> str:
        """Where an entry of the matrix lies in the files, for a message."""
        for part in self.parts:
            if column < part.columns:
                break
            column -= part.columns
        file = f"{self._sources[part.file].path}{':' * bool(part.name)}{part.name}"
        if part.variable is None and len(part.shape) < 2 and self.axis in (None, 1):
            return escaped(f"{file}: row {row + 1}, column {column + 1} (counted from 1)")
        index = [int(k) for k in np.unravel_index(row, part.shape)] if part.shape else []
        if self.axis is not None:
            index.insert(self.axis, int(column))
        return escaped(f"{file}: the entry at {index} (counted from 0)")

    @property
    def _as_stored(self) -> Stored | None:
        """The file's matrix or vector, unless its entries are rearranged."""
        stored = self._content
        if isinstance(stored, Stored) and (len(stored.shape), self._axis) in [(1, None), (2, 1), (2, -1)]:
            return stored
        return None

    @property
    def names(self) -> list[str] | None:
        """Of the columns, where a table's header gives them."""
        return self._as_stored.names if self._as_stored else None

    @property
    def labels(self) -> list[str]:
        """The names, or else the columns' numbers in the file."""
        numbers = self._as_stored.numbers if self._as_stored else None
        return self.names or [f"column {k}" for k in numbers or range(1, self.shape[1] + 1)]

    @property
    def is_vector(self) -> bool:
        return self._as_stored is not None and len(self._as_stored.shape) == 1

    @property
    def _sparse_rows(self) -> Callable[[slice], Any] | None:
        return self._as_stored.sparse_rows if self._as_stored else None

    def notes(self) -> list[str]:
        """What any rank's reader has skipped or decided so far. A note on many files is given once. Collective."""
        own = [(note, index) for index, source in enumerate(self._sources) for note in source.notes]
        files: dict[str, set[int]] = {}
        for some in self.comm.allgather(own):
            for note, index in some:
                files.setdefault(note, set()).add(index)
        notes = []
        for note, indices in files.items():
            others = f" and {len(indices) - 1} more" * (len(indices) > 1)
            notes.append(type(note)(f"{self._sources[min(indices)].path}{others}: {note}"))
        return [type(note)(escaped(note)) for note in self._notes + notes]

    def require_memory(self, columns: int, purpose: str, square: int = 0) -> None:
        """Refuse work on this matrix that holds so many tall columns, and a small matrix of order `square`."""
        height = -(-self.shape[0] // self.comm.size)
        nbytes = (height * columns + square**2) * self.dtype.itemsize
        kind = "sparse " if self._sparse_rows else ""
        self._together(lambda: self.allowance.require(nbytes, f"{purpose} its {kind}{describe(self.shape)} matrix"))

    def refuse_endless_stream(self) -> None:
        """Memory sets no limit to a stream, and a few bytes of a sparse file can declare billions of snapshots."""
        m, n = self.shape
        if n * (m + SNAPSHOT_OVERHEAD) > LONG_STREAM and any(part.omits_zeros for part in self.parts):
            nbytes = on_rank_zero(self.comm, lambda: sum(source.path.stat().st_size for source in self._sources))
            if n > nbytes:
                raise InputError(
                    f"{self.label}: it declares {n} snapshots in {nbytes} bytes, so nearly all are empty. "
                    "Save the others as a matrix of their own"
                )

    def read(self) -> Any:
        """This rank's rows as the file has them: a SciPy CSR matrix or a Fortran-ordered array."""
        if (sparse_rows := self._sparse_rows) is None:
            return self.read_dense()

        def read_and_check() -> Any:
            local = sparse_rows(self.rows)
            refuse_non_finite(local, self.rows.start)
            return local

        return self._together(read_and_check)

    def read_dense(self, columns: slice = slice(None)) -> np.ndarray:
        """This rank's rows of a run of columns, as a Fortran-ordered array."""
        rows, run, content = self.rows, range(self.shape[1])[columns], self._content
        columns = slice(run.start, run.start + len(run))
        self.require_memory(len(run), "a dense copy of" if self._sparse_rows else "reading")

        def read_and_check() -> np.ndarray:
            local = np.empty((rows.stop - rows.start, len(run)), self.dtype, order="F")
            if isinstance(content, Snapshots):
                # A caller that reads a few columns at a time shows its own progress.
                content.fill(rows, columns, local, self._show if len(run) == self.shape[1] else lambda fraction: None)
            else:
                with naming(self.label):
                    content.fill_columns(self._axis, rows, columns, local)
                    if not self._sources[0].masked:
                        refuse_non_finite(local, rows.start, columns.start)
            return local

        return on_every_rank(self.comm, read_and_check)

    def _together(self, action: Callable[[], T]) -> T:
        return on_every_rank(self.comm, naming(self.label)(action))
