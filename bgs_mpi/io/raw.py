"""Arrays that lie uncompressed in a file, as those of NumPy, PETSc and classic netCDF do."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io import memory
from bgs_mpi.io.stored import Box, Shape, Stored, working_type

# Reading through a gap of this many bytes costs about as much as another call.
SHORT_GAP = 2**13


def c_strides(shape: Shape, itemsize: int) -> Shape:
    return tuple(itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def read_exactly(file: BinaryIO, count: int) -> bytes:
    data = file.read(count)
    if len(data) < count:
        raise InputError("it is cut off")
    return data


@dataclass(frozen=True)
class RawArray:
    """Fetched by plain reads. A memory map would count as the rank's memory, and turn an I/O error into a crash."""

    path: Path
    start: int
    dtype: np.dtype
    shape: Shape
    strides: Shape

    def stored(self) -> Stored:
        return Stored(self.shape, working_type(self.dtype), self.fill)

    def fill(self, box: Box, out: np.ndarray) -> None:
        first = self.start + sum(run.start * stride for run, stride in zip(box, self.strides, strict=True))
        axes = sorted(range(len(box)), key=lambda axis: -self.strides[axis])
        with self.path.open("rb") as file:
            self._copy(file, first, [self.strides[axis] for axis in axes], out.transpose(axes))

    def _copy(self, file: BinaryIO, first: int, strides: list[int], out: np.ndarray) -> None:
        """Slab by slab along the first axis, which has the longest stride."""
        span, compact = self.dtype.itemsize, True
        for count, stride in zip(out.shape[:0:-1], strides[:0:-1], strict=True):
            compact &= count == 1 or stride - span <= SHORT_GAP
            span += (count - 1) * stride
        if out.ndim > 1 and (not compact or span > memory.CHUNK_BYTES):
            for index, slab in enumerate(out):
                self._copy(file, first + index * strides[0], strides[1:], slab)
            return
        step = max(1, memory.CHUNK_BYTES // strides[0]) if strides[0] - span <= SHORT_GAP else 1
        for index in range(0, len(out), step):
            slabs = out[index : index + step]
            file.seek(first + index * strides[0])
            data = read_exactly(file, (len(slabs) - 1) * strides[0] + span)
            slabs[...] = np.ndarray(slabs.shape, self.dtype, data, strides=strides)
