"""Which reader takes a file: by its first bytes where the format marks them, and otherwise by its suffix."""

import re
from collections.abc import Callable

from bgs_mpi.errors import InputError
from bgs_mpi.io import harwell_boeing, matrix_market, octave, xdmf
from bgs_mpi.io.hdf5 import open_hdf5
from bgs_mpi.io.matlab import open_matlab
from bgs_mpi.io.netcdf import CLASSIC_SIGNATURES, open_classic_netcdf
from bgs_mpi.io.npy import open_npy, open_npz
from bgs_mpi.io.petsc import PETSC_SIGNATURES, open_petsc
from bgs_mpi.io.source import Source, is_pattern
from bgs_mpi.io.stored import Series, Stored
from bgs_mpi.io.table import open_table
from bgs_mpi.io.text import GZIP_MAGIC, open_text, plain

Reader = Callable[[Source], Stored | Series]

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
MATLAB_PREAMBLE_BYTES = 512
SIGNATURES: dict[bytes, Reader] = {
    b"\x93NUMPY": open_npy,
    b"PK\x03\x04": open_npz,
    b"MATLAB 5.0 MAT-file": open_matlab,
    **dict.fromkeys(CLASSIC_SIGNATURES, open_classic_netcdf),
    **dict.fromkeys(PETSC_SIGNATURES, open_petsc),
}
BINARY_SUFFIXES: dict[str, Reader] = {
    ".npy": open_npy,
    ".npz": open_npz,
    ".mat": open_matlab,
    ".h5": open_hdf5,
    ".hdf5": open_hdf5,
    ".nc": open_classic_netcdf,
    ".petsc": open_petsc,
}
TEXT_SUFFIXES: dict[str, Reader] = {
    ".mtx": matrix_market.open_matrix_market,
    **dict.fromkeys((".hb", ".rb", ".rua", ".rsa"), harwell_boeing.open_harwell_boeing),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".out", ".asc", ".tab", ".prn", ".xy"), open_table),
}
TEXT_SIGNATURES: dict[Callable[[str], object], Reader] = {
    matrix_market.SIGNATURE.match: matrix_market.open_matrix_market,
    harwell_boeing.SIGNATURE.match: harwell_boeing.open_harwell_boeing,
    octave.SIGNATURE.search: octave.open_octave,
    xdmf.SIGNATURE.match: xdmf.refuse_xdmf,
    # OpenFOAM gives its probe files no suffix.
    re.compile(r"# Probe \d+ \(").match: open_table,
}
TEXT_HEAD = 2**16
PICKLE_SIGNATURES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


def _reader(source: Source) -> Reader:
    with source.path.open("rb") as file:
        head = file.read(MATLAB_PREAMBLE_BYTES + len(HDF5_SIGNATURE))
    if not head:
        raise InputError("the file is empty")
    if head.startswith(HDF5_SIGNATURE) or head[MATLAB_PREAMBLE_BYTES:] == HDF5_SIGNATURE:
        return open_hdf5
    for signature, reader in SIGNATURES.items():
        if head.startswith(signature):
            return reader
    if head.startswith(PICKLE_SIGNATURES):
        raise InputError("it is a Python pickle, and those are never loaded. Save the array with numpy.save")
    if head.startswith(b"version https://git-lfs"):
        raise InputError("it is a Git LFS pointer, not the data. Fetch that with git lfs pull")
    if head.startswith(b"Octave-1-"):
        raise InputError("it is in Octave's binary format. Save it again with save -v7")
    suffix = "." + source.path.name.lower().removesuffix(".gz").rpartition(".")[2]
    try:
        with open_text(source.path) as text:
            start = plain(text.read(TEXT_HEAD))
        for found_in, reader in TEXT_SIGNATURES.items():
            if found_in(start):
                return reader
    except InputError:
        if suffix in (*TEXT_SUFFIXES, ".tar", ".tgz"):
            raise
    if suffix in BINARY_SUFFIXES:
        if head.startswith(GZIP_MAGIC):
            raise InputError(f"only text files are read through gzip. Unpack this {suffix} file first")
        if suffix == ".mat" and b"\0" not in head and head.isascii() and not head.startswith(b"MAT"):
            raise InputError("it is text, not a binary MATLAB file. Save it with -v7, or name it .txt if it is a table")
        return BINARY_SUFFIXES[suffix]
    if suffix not in TEXT_SUFFIXES:
        raise InputError(f"its format is unknown. Supported are {', '.join([*BINARY_SUFFIXES, *TEXT_SUFFIXES])}")
    return TEXT_SUFFIXES[suffix]


def open_file(source: Source) -> Stored | Series:
    if not source.path.exists():
        raise InputError("no file matches this pattern" if is_pattern(str(source.path)) else "no such file")
    if not source.path.is_file():
        raise InputError("it is a folder, pipe or device. Every rank opens the input, so it must be a regular file")
    reader = _reader(source)
    if source.header is not None and reader is not open_table:
        source.doubt("it is not a text table, so the number of header lines was ignored")
    return reader(source)
