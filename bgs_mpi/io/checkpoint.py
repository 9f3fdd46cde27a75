"""The file in which an object's small state and its tall matrices are saved, whatever the number of ranks.

    preamble    MAGIC, the format's version, and the length and CRC-32 of the index
    index       a .npz archive without pickles: the state, and each tall matrix's type, width and list of pieces
    pieces      runs of rows, each column by column, and each with its CRC-32 in the index

A rank's rows are pieces of their own, and it reads the pieces that overlap the rows it wants.
"""

import contextlib
import errno
import functools
import io
import os
import struct
import time
import weakref
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, ParamSpec, TypeVar

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.io import file_systems
from bgs_mpi.io.memory import chunks
from bgs_mpi.io.output import Outputs, Piece
from bgs_mpi.io.together import on_every_rank, on_rank_zero

# Only a file with ids has version 2, so that a release that would ignore them refuses it, and can read any other.
MAGIC, VERSION, VERSION_WITH_IDS = b"\x89BGS-MPI", 1, 2
PREAMBLE = struct.Struct("<8sIQI")
MOST_ATTEMPTS, PAUSE_SECONDS = 20, 0.05

P = ParamSpec("P")
T = TypeVar("T")


class ReplacedError(InputError):
    """Another job saved over an open checkpoint, and an NFS server has dropped the version that was being read."""


def restarting_if_replaced(load: Callable[P, T]) -> Callable[P, T]:
    """Make a collective function, which opens a Checkpoint and reads it, start again with the new version."""

    @functools.wraps(load)
    def restarting(*arguments: P.args, **keywords: P.kwargs) -> T:
        for _ in range(MOST_ATTEMPTS - 1):
            with contextlib.suppress(ReplacedError):
                return load(*arguments, **keywords)
        return load(*arguments, **keywords)

    return restarting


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

    def head() -> bytes:
        archive = io.BytesIO()
        np.savez(archive, **index)
        content = archive.getbuffer()
        version = VERSION_WITH_IDS if "ids" in tall else VERSION
        return PREAMBLE.pack(MAGIC, version, len(content), zlib.crc32(content)) + content

    def own_pieces() -> Iterator[Piece]:
        for number, local in enumerate(tall.values()):
            place = sum(split) * sum(row_bytes[:number]) + first_row * row_bytes[number]
            for piece in _pieces(local):
                yield place, piece
                place += piece.nbytes

    with Outputs([path], comm) as outputs:
        outputs.require_space(path, sum(split) * sum(row_bytes))
        outputs.write_pieces(path, head, own_pieces())


class Checkpoint:
    """A file that write_checkpoint made for this kind of object. Opening it and read() are collective.

    Every rank keeps the same version open for as long as this object lives, whatever then happens to its name.
    """

    _file: BinaryIO

    def __init__(self, path: Path, kind: str, comm: Communicator) -> None:
        self.path, self.comm = path, comm
        self._open_one_version()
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

    def _open_one_version(self) -> None:
        """A save may land between two ranks' opening. The preamble's checksum tells versions apart."""
        for attempt in range(MOST_ATTEMPTS):
            preambles = self.comm.allgather(on_every_rank(self.comm, self._open))
            if len(set(preambles)) == 1:
                return
            if preambles[self.comm.rank] is not None:
                self._file.close()
            time.sleep(PAUSE_SECONDS if attempt else 0)
        odd = next(rank for rank, preamble in enumerate(preambles) if preamble != preambles[0])
        sees = "does not see it" if preambles[odd] is None else "sees another file of that name than rank 0"
        raise InputError(f"cannot read {self.path}: rank {odd} {sees}. Choose a file system that all nodes share")

    def _open(self) -> bytes | None:
        """The preamble, or None if a rank other than 0 finds no file."""
        file_systems.refresh(self.path)
        with self._reading():
            try:
                self._file = self.path.open("rb")
            except FileNotFoundError:
                if self.comm.rank == 0:
                    raise
                return None
        weakref.finalize(self, self._file.close)
        return self._bytes(0, PREAMBLE.size)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno == errno.ESTALE:
                raise ReplacedError(f"{self.path} was replaced while it was being read") from None
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None

    def _bytes(self, offset: int, count: int) -> bytes:
        with self._reading():
            self._file.seek(offset)
            return self._file.read(count)

    def _read_index(self) -> tuple[dict[str, Any], int, int]:
        with self._reading():
            size, preamble = os.fstat(self._file.fileno()).st_size, self._bytes(0, PREAMBLE.size)
        if len(preamble) < PREAMBLE.size or not preamble.startswith(MAGIC):
            raise InputError(f"{self.path} is not a checkpoint of bgs-mpi, or its start is damaged")
        _, version, length, checksum = PREAMBLE.unpack(preamble)
        if version not in (VERSION, VERSION_WITH_IDS):
            raise InputError(f"{self.path} has format version {version}, and this release reads only 1 and 2")
        content = self._bytes(PREAMBLE.size, min(length, size))
        if len(content) < length or zlib.crc32(content) != checksum:
            raise self._damaged("its index is cut off, or does not match its checksum")
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            index = {name: array if array.ndim else array.item() for name, array in archive.items()}
        if ("ids" in index["tall"]) != (version == VERSION_WITH_IDS):
            raise self._damaged("its format version does not match its index")
        return index, PREAMBLE.size + length, size

    def like(self, name: str) -> np.ndarray:
        """A matrix without rows that has the type and the columns of this tall one."""
        return self.state[f"{name}.like"]

    def pieces(self, name: str, wanted: Callable[[int, int], bool]) -> Iterator[tuple[int, np.ndarray]]:
        """The checked pieces of a tall matrix for which wanted(start, stop) holds, each after its first row.

        Not collective: run it within on_every_rank.
        """
        dtype, width = self.like(name).dtype, self.like(name).shape[1]
        row_bytes, stop = width * dtype.itemsize, 0
        for rows, checksum in self.state[f"{name}.pieces"].tolist():
            start, stop = stop, stop + rows
            if wanted(start, stop):
                content = self._bytes(self._offsets[name] + start * row_bytes, rows * row_bytes)
                if zlib.crc32(content) != checksum:
                    raise self._damaged(f"rows {start} to {stop - 1} do not match their checksum")
                yield start, np.frombuffer(content, dtype).reshape(width, rows).T

    def read(self, name: str, first_row: int, local: np.ndarray) -> None:
        """Fill `local` with the rows of a tall matrix from first_row on."""
        end = first_row + len(local)

        def read_own_rows() -> None:
            for start, piece in self.pieces(name, lambda start, stop: max(start, first_row) < min(stop, end)):
                low, high = max(start, first_row), min(start + len(piece), end)
                local[low - first_row : high - first_row] = piece[low - start : high - start]

        on_every_rank(self.comm, read_own_rows)
