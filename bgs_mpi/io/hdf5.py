"""HDF5 files; netCDF-4, which adds attributes to them; and MATLAB's version 7.3, which transposes its arrays."""

import contextlib
import fnmatch
import functools
import posixpath
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.conventions import described_by
from bgs_mpi.io.hdf5_dimensions import BARE_DIMENSION, RENAMED, as_variable
from bgs_mpi.io.hdf5_file import open_h5py, read_box, refuse_if_being_written, unwritten
from bgs_mpi.io.matlab import NUMERIC_CLASSES
from bgs_mpi.io.memory import tiles
from bgs_mpi.io.packing import ATTRIBUTES, Packing
from bgs_mpi.io.source import Source, is_pattern, listing, natural_order
from bgs_mpi.io.stored import Box, Series, Shape, Stored

Opener = Callable[[], contextlib.AbstractContextManager]


def _text(item: Any, attribute: str) -> str | None:
    value = item.attrs.get(attribute)
    return value.decode(errors="replace") if isinstance(value, bytes) else None if value is None else str(value)


def _numbers(values: np.ndarray) -> np.ndarray:
    """MATLAB stores a complex number as a record with the fields real and imag."""
    return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values


def _entry_type(dataset: Any) -> np.dtype:
    return _numbers(np.empty(0, dataset.dtype)).dtype


def _shape_if_numeric(item: Any) -> Shape | None:
    attributes = set(item.attrs)
    if "MATLAB_sparse" in attributes:
        return int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
    if getattr(item, "shape", None) is None or _entry_type(item).kind not in "biufc":
        return None
    if "MATLAB_class" not in attributes:
        bare_dimension = "NAME" in attributes and BARE_DIMENSION in str(_text(item, "NAME"))
        sparse_part = item.name.endswith(("/data", "/ir", "/jc")) and "MATLAB_sparse" in item.parent.attrs
        return None if bare_dimension or sparse_part else item.shape
    if _text(item, "MATLAB_class") not in NUMERIC_CLASSES:
        return None
    # An empty MATLAB array stores its dimensions in place of its entries.
    return (0, 0) if item.attrs.get("MATLAB_empty") else item.shape[::-1]


def _open_sparse(source: Source, group: Any, shape: Shape) -> Stored:
    import scipy.sparse

    source.allowance.require(sum(part.nbytes for part in group.values()), "its sparse matrix")
    # A matrix of zeros has column starts only.
    entries, rows = (group[part][()] if part in group else np.empty(0) for part in ("data", "ir"))
    parts = (_numbers(entries), rows.astype(np.int64), group["jc"][()].astype(np.int64))
    return Stored.from_sparse(scipy.sparse.csc_matrix(parts, shape=shape), source.allowance)


def _packing(source: Source, dataset: Any, present: set[str], is_netcdf: bool) -> Packing:
    attributes = {name: dataset.attrs[name] for name in ATTRIBUTES if name in present}
    if not is_netcdf and not present & {"scale_factor", "add_offset"}:
        for name in ("_FillValue", "missing_value"):
            if np.ravel(attributes.get(name, [])).tolist() == [0]:
                source.doubt(f"read its zeros as numbers, although its {name} is 0")
                del attributes[name]
    return Packing(source, _entry_type(dataset), attributes, default_fill=is_netcdf)


def _open_dense(source: Source, opener: Opener, location: str, dataset: Any, shape: Shape) -> Stored:
    present = set(dataset.attrs)
    transposed = "MATLAB_class" in present
    variable, is_netcdf = as_variable(source, location, dataset, present)
    packing = _packing(source, dataset, present, is_netcdf)
    checked = False

    def fill(box: Box, out: np.ndarray) -> None:
        nonlocal checked
        box, out = (box[::-1], out.T) if transposed else (box, out)
        with opener() as file:
            dataset = file[location]
            # A fill value that marks entries as missing speaks for itself.
            if not checked and (gaps := unwritten(dataset)) and not packing.is_missing(dataset.fillvalue):
                source.doubt(gaps)
            checked = True
            # A compressed chunk is unpacked anew by every read that touches it, so read whole chunks.
            for tile, place in tiles(box, dataset.chunks or (1,) * len(box), out.itemsize):
                packing.unpack(_numbers(read_box(dataset, tile)), tile, out[place])

    return Stored(shape, packing.dtype, fill, variable=variable, omits_zeros=dataset.chunks is not None)


def _follow(file: Any, location: str) -> Any:
    """The group or dataset at `location`, through any links, or None."""
    item = file.get(location)
    if item is None and location in file.get(posixpath.dirname(location) or "/", ()):
        link = file.get(location, getlink=True)
        raise InputError(f"{location} is a link to {getattr(link, 'filename', '')}:{link.path}, which is not there")
    return item


def _open_array(source: Source, opener: Opener, location: str) -> Stored:
    with opener() as file:
        item = _follow(file, location)
        if item.id.fileno != file.id.fileno:
            refuse_if_being_written(item.file.filename, f"the linked file {item.file.filename}")
        if (shape := _shape_if_numeric(item)) is None:
            raise InputError("it is not a numeric array")
        if "MATLAB_sparse" in item.attrs:
            return _open_sparse(source, item, shape)
        return _open_dense(source, opener, location, item, shape)


def _matches(file: Any, pattern: list[str], location: str = "") -> Iterator[str]:
    """The locations that fit a pattern, which is given level by level."""
    if not pattern:
        yield location
    elif hasattr(group := _follow(file, location or "/"), "keys"):
        for name in fnmatch.filter(group, pattern[0]):
            yield from _matches(file, pattern[1:], posixpath.join(location, name))


def _in_time_order(location: str) -> Any:
    """DOLFINx names its datasets by their time, with _ for the decimal point."""
    return natural_order(location.replace("_", ".") if location.startswith("Function/") else location)


def _open_series(source: Source, pattern: str) -> Series:
    # Open for as long as the series lives, since opening costs more than reading a small snapshot.
    file = open_h5py(source.path)
    opener = functools.partial(contextlib.nullcontext, file)
    locations = sorted(_matches(file, pattern.split("/")), key=_in_time_order)
    series: Series = {}
    for location in locations:
        if _shape_if_numeric(item := _follow(file, location)) is not None:
            open_array = functools.partial(_open_array, source, opener, location)
            # Each is surveyed and then read. A dense array holds no entries, so it is opened only once.
            series[location] = functools.cache(open_array) if hasattr(item, "shape") else open_array
    if series and len(series) < len(locations):
        source.notes.append(f"skipped {listing(name for name in locations if name not in series)} (no numeric array)")
    return series


def open_hdf5(source: Source) -> Stored | Series:
    opener = functools.partial(open_h5py, source.path)
    with opener() as file:
        name = source.name and source.name.strip("/")
        if name is not None:
            if (renamed := posixpath.join(posixpath.dirname(name), RENAMED + posixpath.basename(name))) in file:
                return _open_array(source, opener, renamed)
            item = _follow(file, name or "/")
            if item is not None and _shape_if_numeric(item) is not None:
                return _open_array(source, opener, name)
            pattern = name if item is None else posixpath.join(name, "*")
            if is_pattern(pattern) and (series := _open_series(source, pattern)):
                return series

        locations, shapes, coordinates = {}, {}, set()

        def visit(location: str, item: Any) -> None:
            # MATLAB keeps the contents of cell arrays and objects under #refs# and #subsystem#.
            shape = None if location.startswith("#") or item is None else _shape_if_numeric(item)
            if shape is not None:
                name = location.replace("/", ".") if "MATLAB_class" in item.attrs else location.replace(RENAMED, "")
                locations[name], shapes[name] = location, shape
                if _text(item, "CLASS") == "DIMENSION_SCALE":
                    coordinates.add(name)
                coordinates.update(described_by(name, item.attrs))

        # This visits each array once, under one of its names, and follows no link to another file.
        file.visititems(visit)
        if not shapes:
            for location in file:
                visit(location, _follow(file, location))
    return replace(source, name=name).choose(
        shapes, lambda name: _open_array(source, opener, locations[name]), coordinates
    )
