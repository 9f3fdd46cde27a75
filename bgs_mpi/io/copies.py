"""One name may stand for a different file on each node. Those must be copies, or their rows do not fit together."""

import contextlib
import functools
import hashlib
import os
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.io import file_systems
from bgs_mpi.io.failures import escaped, naming
from bgs_mpi.io.formats import open_file
from bgs_mpi.io.memory import tiles
from bgs_mpi.io.source import Source
from bgs_mpi.io.stored import Stored, extents
from bgs_mpi.io.together import on_every_rank

# The files share the sample, so that a long series is not read whole by every rank.
SAMPLE_BYTES, LEAST_SAMPLE_BYTES, BLOCKS = 2**24, 2**16, 64


def identity(sources: list[Source]) -> bytes:
    """Ranks that get the same plainly see the same files. No file is opened."""
    digest, home = hashlib.sha256(), functools.cache(file_systems.home_of)
    for source in sources:
        with contextlib.suppress(OSError):
            file = source.path.stat()
            digest.update(repr((home(file.st_dev), file.st_ino, file.st_size, file.st_ctime_ns)).encode())
    return digest.digest()


def _sample(path: Path, nbytes: int) -> tuple[int, int] | None:
    """A file's size, and a checksum of evenly spaced blocks from its start to its end, or of all if it is small."""
    with contextlib.suppress(OSError):
        # Opening a pipe would wait for ever.
        if path.is_file():
            with path.open("rb") as file:
                size, block, checksum = os.fstat(file.fileno()).st_size, nbytes // BLOCKS, 0
                count = min(BLOCKS, size // block + 1)
                for k in range(count):
                    file.seek(k * max(0, size - block) // max(1, count - 1))
                    checksum = zlib.crc32(file.read(block), checksum)
                return size, checksum
    return None


def _checksums(source: Source, ranks: int) -> Iterator[object]:
    """Of all that is read from a file, in pieces that a rank can hold."""
    opened = open_file(replace(source, masked=True, notes=[], progress=lambda fraction: None))
    for stored in [opened] if isinstance(opened, Stored) else (open_array() for open_array in opened.values()):
        yield stored.shape, stored.dtype.name
        if stored.sparse_rows:
            m = stored.shape[0]
            for top in range(0, m, height := -(-m // ranks)):
                rows = stored.sparse_rows(slice(top, min(m, top + height))).sorted_indices()
                yield tuple(map(zlib.crc32, (rows.indptr.astype(int), rows.indices.astype(int), rows.data)))
            continue
        whole = tuple(slice(0, size) for size in stored.shape)
        for tile, _ in tiles(whole, (1,) * len(whole), stored.dtype.itemsize):
            entries = np.empty(extents(tile), stored.dtype)
            stored.fill(tile, entries)
            yield zlib.crc32(entries.data)


def _compare_entries(source: Source, comm: Communicator) -> None:
    following = naming(source.path)(functools.partial(next, _checksums(source, comm.size), None))
    while True:
        first, *others = comm.allgather(on_every_rank(comm, following))
        for rank, other in enumerate(others, 1):
            if other != first:
                raise InputError(
                    f"{escaped(str(source.path))}: ranks 0 and {rank} see different files under this name. "
                    "Each rank reads its rows of one matrix, so put the file where all see it, or copy it to every node"
                )
        if first is None:
            return


def refuse_unless_copies(sources: list[Source], comm: Communicator) -> None:
    """Collective."""
    nbytes = max(LEAST_SAMPLE_BYTES, SAMPLE_BYTES // len(sources))
    own = [_sample(source.path, nbytes) for source in sources]
    differing = [index for index, sample in enumerate(comm.broadcast(own)) if sample != own[index]]
    # Their numbers may still be the same, since some formats note when a file was written.
    for index in sorted(set().union(*comm.allgather(differing))):
        _compare_entries(sources[index], comm)
