"""The dimensions that netCDF-4, and some other programs, attach to the axes of HDF5 datasets."""

import contextlib
import posixpath
from typing import Any, NamedTuple

from bgs_mpi.errors import InputError
from bgs_mpi.io.conventions import Axis, Variable
from bgs_mpi.io.packing import DEFAULT_FILL
from bgs_mpi.io.source import Source

BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
# What netCDF puts before the name of a variable that is called like a dimension, but is not its coordinate.
RENAMED = "_nc4_non_coord_"
# A dataset that was copied from another file may keep references that lead nowhere.
BROKEN_REFERENCE = (IndexError, KeyError, OSError, TypeError, ValueError)


class Dimension(NamedTuple):
    axis: Axis
    numbered: bool
    """Only netCDF numbers its dimensions."""
    records: int
    """Its length if it is unlimited, and otherwise 0."""


def _dimension(source: Source, file: Any, scale: Any) -> Dimension:
    """Finding its name or its length takes a look at every variable, so that is done once."""
    import h5py

    key = file.filename, h5py.h5o.get_info(scale.id).addr
    if key not in source.dimensions:
        lengths = [0]
        # An unlimited dimension is as long as its longest variable, and HDF5 does not extend the others.
        if scale.maxshape[:1] == (None,):
            lengths.append(len(scale))
            for reference, axis in scale.attrs.get("REFERENCE_LIST", []):
                with contextlib.suppress(*BROKEN_REFERENCE):
                    lengths.append(file[reference].shape[axis])
        name = posixpath.basename(scale.name or "")
        attributes, axis = scale.attrs, Axis(name)
        # The snapshots are readable even if a coordinate is not.
        with contextlib.suppress(OSError):
            if scale.ndim == 1 and BARE_DIMENSION not in str(attributes.get("NAME")):
                axis = Axis.of(name, scale, attributes)
        source.dimensions[key] = Dimension(axis, "_Netcdf4Dimid" in attributes, max(lengths))
    return source.dimensions[key]


def _dimensions(source: Source, dataset: Any, attributes: set[str]) -> list[Dimension]:
    """Empty unless every axis has one."""
    with contextlib.suppress(*BROKEN_REFERENCE):
        if "DIMENSION_LIST" in attributes:
            file = dataset.file
            return [_dimension(source, file, file[scales[0]]) for scales in dataset.attrs["DIMENSION_LIST"]]
        if "_Netcdf4Dimid" in attributes and dataset.ndim == 1:
            return [_dimension(source, dataset.file, dataset)]
    return []


def as_variable(source: Source, location: str, dataset: Any, attributes: set[str]) -> tuple[Variable | None, bool]:
    """A dataset's dimensions, and whether netCDF wrote it. Refuses a variable that lacks its last records."""
    dimensions = _dimensions(source, dataset, attributes)
    is_netcdf = (
        bool(attributes & {"_Netcdf4Dimid", "_Netcdf4Coordinates"})
        or any(dimension.numbered for dimension in dimensions)
        # The earliest files show it only by this.
        or (bool(dimensions) and dataset.fillvalue == DEFAULT_FILL.get(dataset.dtype.name))
    )
    if not dimensions or len(dimensions) != dataset.ndim:
        return None, is_netcdf
    name = location.replace(RENAMED, "")
    for length, dimension in zip(dataset.shape, dimensions, strict=True):
        if is_netcdf and length < dimension.records:
            raise InputError(
                f"{name} has {length} records, but its dimension {dimension.axis.name} has {dimension.records}: "
                "the rest were never written. Save the variable with only those that were"
            )
    units = dataset.attrs["units"] if "units" in attributes else None
    axes = [dimension.axis for dimension in dimensions]
    return Variable.of(name, axes, dataset.maxshape[0] is None, units), is_netcdf
