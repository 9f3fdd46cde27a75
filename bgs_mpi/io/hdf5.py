"""HDF5 files, and MATLAB's version 7.3, which is HDF5 with its matrices transposed."""

from dataclasses import replace
from typing import Any

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.matlab import NUMERIC_CLASSES
from bgs_mpi.io.memory import chunks
from bgs_mpi.io.source import Shape, Source, Stored, describe, working_type


def _open(source: Source) -> Any:
    try:
        import h5py
    except ImportError:
        raise InputError("HDF5 and MATLAB v7.3 files need the hdf5 extra: pip install h5py") from None
    # Many parallel file systems have no locks, and readers need none.
    return h5py.File(source.path, "r", locking=False)


def _matlab_class(item: Any) -> str | None:
    name = item.attrs.get("MATLAB_class")
    return name.decode() if isinstance(name, bytes) else name


def _numbers(values: np.ndarray) -> np.ndarray:
    """MATLAB stores a complex number as a record with the fields real and imag."""
    return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values


def _entry_type(dataset: Any) -> np.dtype:
    return _numbers(np.empty(0, dataset.dtype)).dtype


def _shape_if_numeric(item: Any) -> Shape | None:
    if "MATLAB_sparse" in item.attrs:
        return int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
    if getattr(item, "shape", None) is None or _entry_type(item).kind not in "biufc":
        return None
    if "MATLAB_sparse" in item.parent.attrs or _matlab_class(item) not in (None, *NUMERIC_CLASSES):
        return None
    # An empty MATLAB array stores its dimensions in place of its entries.
    if item.attrs.get("MATLAB_empty"):
        return (0, 0)
    return item.shape[::-1] if _matlab_class(item) else item.shape


def _open_sparse(source: Source, group: Any, shape: Shape) -> Stored:
    import scipy.sparse

    source.allowance.require(sum(part.nbytes for part in group.values()), "its sparse matrix")
    # A matrix of zeros has column starts only.
    entries, rows = (group[part][()] if part in group else np.empty(0) for part in ("data", "ir"))
    parts = (_numbers(entries), rows.astype(np.int64), group["jc"][()].astype(np.int64))
    return Stored.from_sparse(scipy.sparse.csc_matrix(parts, shape=shape), source.allowance)


def _open_dense(source: Source, dataset: Any, shape: Shape) -> Stored:
    location, transposed = dataset.name, _matlab_class(dataset) is not None

    def read(rows: slice) -> np.ndarray:
        local = np.empty((rows.stop - rows.start, stored.columns), stored.dtype, order="F")
        with _open(source) as file:
            dataset = file[location]
            # A compressed chunk is unpacked anew by every read that touches it, so read whole chunks.
            height = dataset.chunks[-1 if transposed else 0] if dataset.chunks else 1
            height, width = (height, dataset.chunks[0 if transposed else -1]) if height > 1 else (1, stored.columns)
            for left in range(0, stored.columns, width):
                columns = slice(left, min(left + width, stored.columns))
                for bands in chunks(-(-len(local) // height), height * width * local.itemsize):
                    top, bottom = bands.start * height, min(bands.stop * height, len(local))
                    index = (slice(rows.start + top, rows.start + bottom), columns)[: len(shape)]
                    tile = _numbers(dataset[index[::-1]].T if transposed else dataset[index])
                    local[top:bottom, columns] = tile.reshape(bottom - top, -1)
        return local

    stored = Stored(shape, working_type(_entry_type(dataset)), False, read)
    if dataset.id.get_storage_size() == 0 and not dataset.is_virtual:
        raise InputError(f"the dataset {location} was declared as {describe(shape)}, but nothing was written to it")
    return stored


def open_hdf5(source: Source) -> Stored:
    with _open(source) as file:
        items, shapes = {}, {}

        def visit(location: str, item: Any) -> None:
            # MATLAB keeps the contents of cell arrays and objects under #refs# and #subsystem#.
            shape = None if location.startswith("#") else _shape_if_numeric(item)
            if shape is not None:
                name = location.replace("/", ".") if _matlab_class(item) else location
                items[name], shapes[name] = item, shape

        file.visititems(visit)
        name = replace(source, name=source.name and source.name.lstrip("/")).choose(shapes)
        opener = _open_sparse if "MATLAB_sparse" in items[name].attrs else _open_dense
        return opener(source, items[name], shapes[name])
