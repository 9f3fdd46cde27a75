"""NumPy's .npy and .npz files, and SciPy's sparse .npz."""

import math
import zipfile
from typing import IO, NamedTuple

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.raw import RawArray, c_strides
from bgs_mpi.io.source import Source
from bgs_mpi.io.stored import Series, Shape, Stored, describe, working_type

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
    source.refuse_name()
    with source.path.open("rb") as file:
        header = _read_header(file, source.path.stat().st_size)
        start = file.tell()
    order = -1 if header.fortran_order else 1
    strides = c_strides(header.shape[::order], header.dtype.itemsize)[::order]
    return RawArray(source.path, start, header.dtype, header.shape, strides).stored()


def open_npz(source: Source) -> Stored | Series:
    # Open for as long as its arrays may be asked for: each opening reads the list of all members.
    archive = zipfile.ZipFile(source.path)
    headers = {}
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

    def unpack(name: str) -> Stored:
        source.allowance.require(headers[name].nbytes, f"unpacking {name} ({describe(headers[name].shape)})")
        with archive.open(f"{name}.npy") as file:
            return Stored.from_array(np.lib.format.read_array(file, allow_pickle=False))

    return source.choose(numeric, unpack)
