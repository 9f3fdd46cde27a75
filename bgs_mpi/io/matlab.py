"""MATLAB files up to version 7. Version 7.3 is HDF5."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from bgs_mpi.io.source import Source
from bgs_mpi.io.stored import Series, Shape, Stored, describe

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


def _variables(source: Source) -> Iterator[tuple[str, Shape, str]]:
    """Names, shapes and classes."""
    import scipy.io

    try:
        yield from scipy.io.whosmat(str(source.path), appendmat=False)
    except TypeError:
        # SciPy cannot list a file that holds an object, such as a string or a table, but it can load the rest.
        source.allowance.require(2 * source.path.stat().st_size, "unpacking its variables")
        with warnings.catch_warnings():
            # It gives all objects one name, and warns of that.
            warnings.simplefilter("ignore")
            variables = scipy.io.loadmat(str(source.path), appendmat=False)
        for name, value in variables.items():
            if hasattr(value, "dtype") and not isinstance(value, scipy.io.matlab.MatlabOpaque):
                numeric = "double" if isinstance(value, np.ndarray) else "sparse"
                yield name, value.shape, numeric if value.dtype.kind in "biufc" else "struct"


def open_matlab(source: Source) -> Stored | Series:
    import scipy.io

    def load(name: str) -> Any:
        return scipy.io.loadmat(str(source.path), appendmat=False, variable_names=[name])[name]

    shapes, dense = {}, set()
    fields: dict[str, Any] = {}
    for name, shape, matlab_class in _variables(source):
        # MATLAB keeps the state of objects in a variable of its own, __function_workspace__.
        if matlab_class in (*NUMERIC_CLASSES, "sparse") and not name.startswith("__"):
            shapes[name] = shape
            # A logical matrix may be sparse, and then its shape says nothing of its size.
            if matlab_class not in ("sparse", "logical"):
                dense.add(name)
        elif matlab_class == "struct":
            fields.update(_numeric_fields(name, load(name)))

    def unpack(name: str) -> Stored:
        if name in dense:
            source.allowance.require(8 * math.prod(shapes[name]), f"unpacking {name} ({describe(shapes[name])})")
        value = fields[name] if name in fields else load(name)
        return (
            Stored.from_array(value) if isinstance(value, np.ndarray) else Stored.from_sparse(value, source.allowance)
        )

    return source.choose(shapes | {name: value.shape for name, value in fields.items()}, unpack)
