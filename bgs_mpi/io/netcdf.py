"""Classic netCDF: versions 1, 2 (64-bit offsets) and 5 (64-bit data). netCDF-4 is HDF5.

The header is parsed here because scipy.io.netcdf_file lacks version 5, and either loads or maps the whole file.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io import conventions
from bgs_mpi.io.memory import tiles
from bgs_mpi.io.packing import Packing
from bgs_mpi.io.raw import RawArray, c_strides, read_exactly
from bgs_mpi.io.source import Source, listing
from bgs_mpi.io.stored import Box, Series, Stored, extents

CLASSIC_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
TYPES = dict(enumerate(("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"), 1))
DIMENSIONS, VARIABLES, ATTRIBUTES = 10, 11, 12
DAMAGED = "its netCDF header is damaged"


class Variable(NamedTuple):
    dimensions: list[tuple[str, int]]
    """Names and lengths. The record dimension, which grows, has length 0."""
    attributes: dict[str, Any]
    dtype: np.dtype
    start: int

    @property
    def has_records(self) -> bool:
        return bool(self.dimensions) and self.dimensions[0][1] == 0

    @property
    def nbytes(self) -> int:
        """Of one record, if it has records."""
        return self.dtype.itemsize * math.prod(length for _, length in self.dimensions[self.has_records :])


class Header:
    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._size = file, size
        signature = file.read(4)
        if signature not in CLASSIC_SIGNATURES:
            raise InputError("it is cut off, or not a netCDF file")
        self._count_bytes, self._offset_bytes = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[signature[3]]
        self.records = self._count()
        if self.records == 256**self._count_bytes - 1:
            raise InputError("it was written as a stream, and does not say how many records it has")
        self._dimensions = [(name, self._count()) for name in self._names(DIMENSIONS)]
        self._attributes()
        self.variables = {name: self._variable() for name in self._names(VARIABLES)}

    def _integer(self, nbytes: int) -> int:
        return int.from_bytes(read_exactly(self._file, nbytes), "big")

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _padded(self, nbytes: int) -> bytes:
        if nbytes > self._size:
            raise InputError(DAMAGED)
        return read_exactly(self._file, nbytes + -nbytes % 4)[:nbytes]

    def _names(self, tag: int) -> Iterator[str]:
        """Those of a list's items. The caller reads the rest of each."""
        found, count = self._integer(4), self._count()
        if count and found != tag:
            raise InputError(DAMAGED)
        for _ in range(count):
            if not (name := self._padded(self._count())):
                raise InputError(DAMAGED)
            yield name.decode(errors="replace")

    def _type(self) -> np.dtype:
        if (code := self._integer(4)) not in TYPES:
            raise InputError(DAMAGED)
        return np.dtype(TYPES[code])

    def _attributes(self) -> dict[str, Any]:
        attributes = {}
        for name in self._names(ATTRIBUTES):
            dtype = self._type()
            data = self._padded(self._count() * dtype.itemsize)
            attributes[name] = (
                data.decode(errors="replace").rstrip("\0") if dtype.kind == "S" else np.frombuffer(data, dtype)
            )
        return attributes

    def _variable(self) -> Variable:
        indices = np.frombuffer(self._padded(self._count() * self._count_bytes), f">u{self._count_bytes}")
        if (indices >= len(self._dimensions)).any():
            raise InputError(DAMAGED)
        attributes, dtype = self._attributes(), self._type()
        self._count()  # its size, which overflows in large files
        return Variable([self._dimensions[k] for k in indices], attributes, dtype, self._integer(self._offset_bytes))


def open_classic_netcdf(source: Source) -> Stored | Series:
    size = source.path.stat().st_size
    with source.path.open("rb") as file:
        header = Header(file, size)
    # A record holds a slab of each variable that has records, padded to four bytes unless it is the only one.
    slabs = [variable.nbytes for variable in header.variables.values() if variable.has_records]
    record_bytes = slabs[0] if len(slabs) == 1 else sum(nbytes + -nbytes % 4 for nbytes in slabs)
    numeric = {name: variable for name, variable in header.variables.items() if variable.dtype.kind != "S"}
    shapes = {name: tuple(length or header.records for _, length in item.dimensions) for name, item in numeric.items()}
    ends = {
        name: variable.start + variable.nbytes + variable.has_records * (header.records - 1) * record_bytes
        for name, variable in numeric.items()
    }
    cut_off = [name for name, end in ends.items() if end > size]

    def open_variable(name: str) -> Stored:
        variable, shape = numeric[name], shapes[name]
        strides = c_strides(shape, variable.dtype.itemsize)
        if variable.has_records:
            strides = (record_bytes, *strides[1:])
        if (end := ends[name]) > size or any(length == 0 for _, length in variable.dimensions[1:]):
            raise InputError(f"it is cut off or damaged: {name} should end at byte {end}, and the file has {size}")
        if cut_off:
            source.doubt(f"it is cut off: the variables that were read are whole, but {listing(cut_off)} is not")
        raw = RawArray(source.path, variable.start, variable.dtype, shape, strides)
        packing = Packing(source, variable.dtype, variable.attributes, default_fill=True)

        def fill(box: Box, out: np.ndarray) -> None:
            for tile, place in tiles(box, (1,) * len(box), out.itemsize):
                entries = np.empty(extents(tile), variable.dtype.newbyteorder("="))
                raw.fill(tile, entries)
                packing.unpack(entries, tile, out[place])

        axes, units = [axis_of(dimension) for dimension, _ in variable.dimensions], variable.attributes.get("units")
        return Stored(
            shape, packing.dtype, fill, variable=conventions.Variable.of(name, axes, variable.has_records, units)
        )

    @functools.cache
    def axis_of(name: str) -> conventions.Axis:
        if name not in coordinates or name in cut_off or (variable := numeric[name]).has_records:
            return conventions.Axis(name)
        count = min(shapes[name][0], conventions.MOST_READ)
        values = np.fromfile(source.path, variable.dtype, count, offset=variable.start)
        return conventions.Axis.of(name, values, variable.attributes)

    coordinates = [name for name, variable in numeric.items() if [name] == [axis for axis, _ in variable.dimensions]]
    described = (conventions.described_by(name, variable.attributes) for name, variable in header.variables.items())
    return source.choose(shapes, open_variable, set(coordinates).union(*described))
