"""MATLAB files up to version 7. Version 7.3 is HDF5."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bgs_mpi.io.source import Source, Stored, describe

NUMERIC_CLASSES = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


def _numeric_fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The matrices inside a struct, under names such as Problem.A."""
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            if hasattr(value.flat[0][field], "dtype"):
                yield from _numeric_fields(f"{name}.{field}", value.flat[0][field])
    elif value.dtype.kind in "biufc":
        yield name, value


def open_matlab(source: Source) -> Stored:
    import scipy.io

    def load(name: str) -> Any:
        return scipy.io.loadmat(str(source.path), appendmat=False, variable_names=[name])[name]

    shapes, dense = {}, set()
    fields: dict[str, Any] = {}
    for name, shape, matlab_class in scipy.io.whosmat(str(source.path), appendmat=False):
        # MATLAB keeps the state of objects in a variable of its own, __function_workspace__.
        if matlab_class in (*NUMERIC_CLASSES, "sparse") and not name.startswith("__"):
            shapes[name] = shape
            # A logical matrix may be sparse, and then its shape says nothing of its size.
            if matlab_class not in ("sparse", "logical"):
                dense.add(name)
        elif matlab_class == "struct":
            fields.update(_numeric_fields(name, load(name)))
    name = source.choose(shapes | {name: value.shape for name, value in fields.items()})
    if name in dense:
        source.allowance.require(8 * math.prod(shapes[name]), f"unpacking {name} ({describe(shapes[name])})")
    value = fields[name] if name in fields else load(name)
    return Stored.from_array(value) if isinstance(value, np.ndarray) else Stored.from_sparse(value, source.allowance)
