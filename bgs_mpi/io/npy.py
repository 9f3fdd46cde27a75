"""NumPy's .npy and .npz files, and SciPy's sparse .npz."""

import math
import zipfile
from typing import IO, NamedTuple

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.memory import chunks
from bgs_mpi.io.source import Shape, Source, Stored, describe, working_type

SPARSE_MEMBERS = {"format", "shape", "data"}


class Header(NamedTuple):
    shape: Shape
    fortran_order: bool
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def _read_header(file: IO[bytes], file_size: int) -> Header:
    major, _ = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    header = Header(*read(file))
    held = file_size - file.tell()
    if held != header.nbytes and not header.dtype.hasobject:
        cause = "it is cut off" if held < header.nbytes else "more follows the array, perhaps a second one"
        raise InputError(
            f"{cause}: the header promises {describe(header.shape)} entries of {header.dtype.name}, "
            f"or {header.nbytes} bytes, and the file holds {held}"
        )
    return header


def open_npy(source: Source) -> Stored:
    with source.path.open("rb") as file:
        header = _read_header(file, source.path.stat().st_size)
        start = file.tell()

    def read(rows: slice) -> np.ndarray:
        # Plain reads, not a memory map: mapped pages count as this rank's memory, and an I/O error on one is a crash.
        m, n, size = stored.shape[0], stored.columns, header.dtype.itemsize
        local = np.empty((rows.stop - rows.start, n), stored.dtype, order="F")
        with source.path.open("rb") as file:

            def entries(first: int, count: int) -> np.ndarray:
                file.seek(start + first * size)
                return np.frombuffer(file.read(count * size), header.dtype, count)

            for chunk in chunks(len(local), size if header.fortran_order else n * size):
                first, count = rows.start + chunk.start, chunk.stop - chunk.start
                if header.fortran_order:
                    for column in range(n):
                        local[chunk, column] = entries(column * m + first, count)
                else:
                    local[chunk] = entries(first * n, count * n).reshape(count, n)
        return local

    stored = Stored(header.shape, working_type(header.dtype), False, read)
    return stored


def open_npz(source: Source) -> Stored:
    headers = {}
    with zipfile.ZipFile(source.path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.filename.removesuffix(".npy")] = _read_header(file, member.file_size)
    if not headers:
        raise InputError("it is a zip archive or a spreadsheet, not a .npz file. Unpack it, or export it as CSV")

    if headers.keys() >= SPARSE_MEMBERS and source.name is None:
        import scipy.sparse

        source.allowance.require(sum(header.nbytes for header in headers.values()), "unpacking its sparse matrix")
        with source.path.open("rb") as file:
            return Stored.from_sparse(scipy.sparse.load_npz(file), source.allowance)

    numeric = {name: header.shape for name, header in headers.items() if header.dtype.kind in "biufc"}
    if not numeric or source.name in headers:
        # Raises, with the type of the entries, which says more than "no numeric array".
        working_type(headers.get(source.name or "", next(iter(headers.values()))).dtype)
    name = source.choose(numeric)
    source.allowance.require(headers[name].nbytes, f"unpacking {name} ({describe(headers[name].shape)})")
    with np.load(source.path, allow_pickle=False) as arrays:
        return Stored.from_array(arrays[name])
