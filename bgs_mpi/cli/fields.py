"""What `bgs-mpi svd` decomposes, from the files and options that it was given."""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bgs_mpi.cli import options
from bgs_mpi.cli.centering import Mean
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.io.mask import Mask
from bgs_mpi.io.product import Product

# A read takes at least POD's batch.
LEAST_COLUMNS = 32


class Fields:
    """The snapshots as they are decomposed: without their missing points, and centered if that was asked for."""

    def __init__(
        self, args: argparse.Namespace, comm: Communicator, show: Callable[..., None], read_bytes: int
    ) -> None:
        """A stream reads more columns at once while they fit in `read_bytes` on a rank."""
        self.file = file = options.open_input(args, comm, functools.partial(show, 0, None))
        self.product = Product(args.product, file, args.decimal, args.header[1]) if args.product else None
        is_complex = self.product is not None and self.product.values.dtype.kind == "c"
        self.dtype = np.result_type(file.dtype, np.complex64) if is_complex else file.dtype
        self._center, self._show = args.center, show
        m, n = file.shape
        if args.stream:
            file.refuse_endless_stream()
            self._step = LEAST_COLUMNS * max(1, read_bytes * comm.size // (LEAST_COLUMNS * m * self.dtype.itemsize))
            file.require_memory(min(n, self._step), "streaming")
        else:
            self._step = n
            try:
                file.require_memory(n if m >= n else 3 * n * comm.size, "decomposing", square=2 * min(m, n))
            except InputError as error:
                raise InputError(f"{error}. --stream holds only the modes") from None
        rows = file.rows.stop - file.rows.start
        self.mask = Mask(file, self.product.weightless if self.product else np.zeros(rows, bool))
        self.mean: Mean | None = None
        self.B: Any = None
        """The product on the points that are kept. The first read tells which those are."""

    def _read(self, start: int, remark: str) -> np.ndarray:
        n = self.file.shape[1]
        self._show(start, n, remark)
        block = self.mask.read(slice(start, min(start + self._step, n)))
        if self.product and self.B is None:
            self.B = self.product.on_points(self.mask.kept)
        return block.astype(self.dtype, copy=False)

    def blocks(self) -> Iterator[np.ndarray]:
        starts = range(0, self.file.shape[1], self._step)
        block = None
        for start in starts if self._center else ():
            block = self._read(start, "averaging")
            self.mean = self.mean or Mean(block[:, 0])
            self.mean.add(block)
            block = block if len(starts) == 1 else None
        for start in starts:
            block = self._read(start, "reading") if block is None else block
            if self.mean:
                self.mean.subtract_from(block)
            self._show(start, self.file.shape[1], "decomposing")
            yield block
            block = None

    def notes(self) -> list[str]:
        return self.file.notes() + (self.product.notes() if self.product else [])
