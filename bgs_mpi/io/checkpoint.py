"""The file in which an object's small state and its tall matrices are saved, whatever the number of ranks.

    preamble    MAGIC, the format's version, and the length and CRC-32 of the index
    index       a .npz archive without pickles: the state, and each tall matrix's type, width and list of pieces
    pieces      runs of rows, each column by column, and each with its CRC-32 in the index

A rank writes its own rows as pieces, and reads the pieces that overlap the rows it wants.
"""

import io
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.io.memory import chunks
from bgs_mpi.io.output import Outputs
from bgs_mpi.io.together import on_every_rank, on_rank_zero

MAGIC, VERSION = b"\x89BGS-MPI", 1
PREAMBLE = struct.Struct("<8sIQI")


def _pieces(local: np.ndarray) -> Iterator[np.ndarray]:
    """Runs of rows, transposed, so that each is contiguous."""
    return (np.ascontiguousarray(local[rows].T) for rows in chunks(len(local), local.shape[1] * local.itemsize))


def write_checkpoint(
    path: Path, kind: str, state: Mapping[str, Any], tall: Mapping[str, np.ndarray], comm: Communicator
) -> None:
    """Save rank 0's state, of numbers, strings and arrays, and everybody's rows of the tall matrices. Collective."""

    def list_pieces() -> list[list[tuple[int, int]]]:
        return [[(piece.shape[1], zlib.crc32(piece.data)) for piece in _pieces(local)] for local in tall.values()]

    lists = comm.allgather(on_every_rank(comm, list_pieces))
    split = [sum(rows for rows, _ in own[0]) for own in lists]
    index = {**state, "kind": kind, "split": split, "tall": list(tall)}
    for number, (name, local) in enumerate(tall.items()):
        index[f"{name}.like"] = local[:0]
        index[f"{name}.pieces"] = np.array([piece for own in lists for piece in own[number]], np.int64).reshape(-1, 2)
    first_row, row_bytes = sum(split[: comm.rank]), [local.shape[1] * local.itemsize for local in tall.values()]

    def write_index(file: BinaryIO) -> None:
        archive = io.BytesIO()
        np.savez(archive, **index)
        content = archive.getbuffer()
        file.write(PREAMBLE.pack(MAGIC, VERSION, len(content), zlib.crc32(content)))
        file.write(content)

    def write_own_rows(file: BinaryIO) -> None:
        start = file.tell()
        for number, local in enumerate(tall.values()):
            file.seek(start + sum(split) * sum(row_bytes[:number]) + first_row * row_bytes[number])
            file.writelines(piece.data for piece in _pieces(local))

    with Outputs([path], comm, by_rows=[path]) as outputs:
        outputs.require_space(path, sum(split) * sum(row_bytes))
        outputs.write_shared(path, write_index, write_own_rows)


class Checkpoint:
    """A file that write_checkpoint made for this kind of object. Opening it and read() are collective."""

    def __init__(self, path: Path, kind: str, comm: Communicator) -> None:
        self.path, self.comm = path, comm
        self.state, offset, size = on_rank_zero(comm, self._read_index)
        if self.state["kind"] != kind:
            raise InputError(f"{path} is a checkpoint of a {self.state['kind']}, not of a {kind}")
        self.split: list[int] = self.state["split"].tolist()
        """How many rows each rank had."""
        self._offsets = {}
        for name in self.state["tall"]:
            self._offsets[name] = offset
            offset += sum(self.split) * self.like(name).shape[1] * self.like(name).itemsize
        if offset != size:
            raise self._damaged(f"it should have {offset} bytes, and has {size}")

    def _damaged(self, sign: str) -> InputError:
        return InputError(f"{self.path} is damaged: {sign}")

    def _read_index(self) -> tuple[dict[str, Any], int, int]:
        with self.path.open("rb") as file:
            size, preamble = os.fstat(file.fileno()).st_size, file.read(PREAMBLE.size)
            if len(preamble) < PREAMBLE.size or not preamble.startswith(MAGIC):
                raise InputError(f"{self.path} is not a checkpoint of bgs-mpi, or its start is damaged")
            _, version, length, checksum = PREAMBLE.unpack(preamble)
            if version != VERSION:
                raise InputError(f"{self.path} has format version {version}, and this release reads only {VERSION}")
            content = file.read(min(length, size))
        if len(content) < length or zlib.crc32(content) != checksum:
            raise self._damaged("its index is cut off, or does not match its checksum")
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            index = {name: array if array.ndim else array.item() for name, array in archive.items()}
        return index, PREAMBLE.size + length, size

    def like(self, name: str) -> np.ndarray:
        """A matrix without rows that has the type and the columns of this tall one."""
        return self.state[f"{name}.like"]

    def read(self, name: str, first_row: int, local: np.ndarray) -> None:
        """Fill `local` with the rows of a tall matrix from first_row on."""
        dtype, width = self.like(name).dtype, self.like(name).shape[1]

        def read_own_rows() -> None:
            stop = 0
            with self.path.open("rb") as file:
                for rows, checksum in self.state[f"{name}.pieces"].tolist():
                    start, stop = stop, stop + rows
                    low, high = max(start, first_row), min(stop, first_row + len(local))
                    if low >= high:
                        continue
                    file.seek(self._offsets[name] + start * width * dtype.itemsize)
                    content = file.read(rows * width * dtype.itemsize)
                    if zlib.crc32(content) != checksum:
                        raise self._damaged(f"rows {start} to {stop - 1} do not match their checksum")
                    piece = np.frombuffer(content, dtype).reshape(width, rows).T
                    local[low - first_row : high - first_row] = piece[low - start : high - start]

        on_every_rank(self.comm, read_own_rows)
