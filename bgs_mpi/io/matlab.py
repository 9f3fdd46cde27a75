"""MATLAB files up to version 7. Version 7.3 is HDF5."""

import functools
import io
import math
import struct
import warnings
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import numpy as np

from bgs_mpi.io import memory
from bgs_mpi.io.source import Source
from bgs_mpi.io.stored import Series, Shape, Stored, describe

NUMERIC_CLASSES = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}
HEADER_BYTES = 128
VERSION_4_ENTRY_BYTES, VERSION_4_SPARSE = (8, 4, 4, 2, 2, 1), 2


def _numeric_fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The matrices inside a struct, under names such as Problem.A."""
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            if hasattr(value.flat[0][field], "dtype"):
                yield from _numeric_fields(f"{name}.{field}", value.flat[0][field])
    elif value.dtype.kind in "biufc":
        yield name, value


def _spans(file: BinaryIO, size: int) -> Iterator[tuple[int, int]]:
    """Where each variable starts and ends. SciPy finds one by walking past all before it."""
    head = file.read(HEADER_BYTES)
    version_4 = 0 in head[:4]
    # Version 4 starts each variable with a type below 5000, and later versions mark their byte order.
    little = int.from_bytes(head[:4], "little") < 5000 if version_4 else head[-2:] == b"IM"
    start = 0 if version_4 else HEADER_BYTES
    while start < size:
        file.seek(start)
        fields = struct.unpack(f"{'<' if little else '>'}5I", file.read(20).ljust(20, b"\0"))
        if version_4:
            kind, rows, columns, is_complex, name_bytes = fields
            parts = 2 if is_complex and kind % 10 != VERSION_4_SPARSE else 1
            nbytes = 20 + name_bytes + parts * rows * columns * VERSION_4_ENTRY_BYTES[kind // 10 % 10]
        else:
            nbytes = 8 + fields[1]
        yield start, start + nbytes
        start += nbytes


def _load(file: BinaryIO, names: list[str] | None = None) -> dict[str, Any]:
    import scipy.io

    with warnings.catch_warnings():
        # It gives all objects one name, and warns of that.
        warnings.simplefilter("ignore")
        return scipy.io.loadmat(file, variable_names=names)


def _variables(source: Source) -> Iterator[tuple[str, Shape, str, Callable[[], Any]]]:
    """Names, shapes and classes, and how to load each."""
    import scipy.io

    def load(name: str, start: int, end: int) -> Any:
        with source.path.open("rb") as file:
            # Beside reading a large variable, the walk to it costs little, and it saves a copy.
            if end - start > memory.CHUNK_BYTES:
                return _load(file, [name])[name]
            head = file.read(spans[0][0])
            file.seek(start)
            return _load(io.BytesIO(head + file.read(end - start)), [name])[name]

    with source.path.open("rb") as file:
        try:
            listed = scipy.io.whosmat(file)
        except TypeError:
            # SciPy cannot list a file that holds an object, such as a string or a table, but it can load the rest.
            source.allowance.require(2 * source.path.stat().st_size, "unpacking its variables")
            variables = _load(file)
            for name, value in variables.items():
                if hasattr(value, "dtype") and not isinstance(value, scipy.io.matlab.MatlabOpaque):
                    numeric = "double" if isinstance(value, np.ndarray) else "sparse"
                    matlab_class = numeric if value.dtype.kind in "biufc" else "struct"
                    yield name, value.shape, matlab_class, functools.partial(variables.__getitem__, name)
            return
        file.seek(0)
        spans = list(_spans(file, source.path.stat().st_size))
    for (name, shape, matlab_class), span in zip(listed, spans, strict=True):
        yield name, shape, matlab_class, functools.partial(load, name, *span)


def open_matlab(source: Source) -> Stored | Series:
    shapes, dense = {}, set()
    loaders: dict[str, Callable[[], Any]] = {}
    fields: dict[str, Any] = {}
    for name, shape, matlab_class, load in _variables(source):
        # MATLAB keeps the state of objects in a variable of its own, __function_workspace__.
        if matlab_class in (*NUMERIC_CLASSES, "sparse") and not name.startswith("__"):
            shapes[name] = shape
            loaders.setdefault(name, load)
            # A logical matrix may be sparse, and then its shape says nothing of its size.
            if matlab_class not in ("sparse", "logical"):
                dense.add(name)
        elif matlab_class == "struct":
            fields.update(_numeric_fields(name, load()))

    def unpack(name: str) -> Stored:
        if name in dense:
            source.allowance.require(8 * math.prod(shapes[name]), f"unpacking {name} ({describe(shapes[name])})")
        value = fields[name] if name in fields else loaders[name]()
        return (
            Stored.from_array(value) if isinstance(value, np.ndarray) else Stored.from_sparse(value, source.allowance)
        )

    return source.choose(shapes | {name: value.shape for name, value in fields.items()}, unpack)
