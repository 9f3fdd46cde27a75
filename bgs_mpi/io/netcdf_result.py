"""The result of `bgs-mpi svd` as a netCDF-4 file, with the modes on the snapshots' grid."""

import importlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.coordinates import Coordinates, open_dataset
from bgs_mpi.io.failures import escaped
from bgs_mpi.io.memory import tiles
from bgs_mpi.io.output import Outputs
from bgs_mpi.io.reading import MatrixFile
from bgs_mpi.io.stored import Shape, boxes, extents

# Goes up when a variable is removed or changes its meaning, not when one is added.
FORMAT_VERSION = 1
LONG_NAMES = {
    "mode": "number of the mode",
    "modes": "modes, orthonormal in the inner product",
    "singular_values": "singular values",
    "variance_share": "share of the variance",
    "coefficients": "coefficients of the modes in each snapshot",
    "mean": "mean snapshot",
    "mask": "points that have values",
    "weights": "weights of the inner product",
}

Piece = tuple[str, slice, slice, np.ndarray]
"""A variable's name, a run of its modes, a run of points, and the entries there."""


@dataclass
class Decomposition:
    on_grid: dict[str, np.ndarray]
    """This rank's rows of the modes and the mask, and of the mean and the weights if there are any."""
    singular_values: np.ndarray
    variance_share: np.ndarray
    coefficients: np.ndarray
    """A row for each snapshot."""
    attributes: dict[str, Any]


def require_netcdf4(path: Path) -> None:
    try:
        importlib.import_module("netCDF4")
    except ImportError:
        raise InputError(f"cannot write {path}: that needs the netcdf extra: pip install netCDF4") from None


def _pieces(on_grid: dict[str, np.ndarray], first_row: int) -> Iterator[Piece]:
    """Mode after mode, as the file holds them."""
    for name, rows in on_grid.items():
        fields = np.atleast_2d(rows.T)
        if fields.size:
            for (modes, points), _ in tiles(tuple(slice(0, size) for size in fields.shape), (1, 1), fields.itemsize):
                yield name, modes, slice(first_row + points.start, first_row + points.stop), fields[modes, points]


def _storable(values: np.ndarray) -> np.ndarray:
    """netCDF has no complex type. Pairs named r and i are what h5py and netCDF4 take for one."""
    pair = [("r", values.real.dtype), ("i", values.real.dtype)]
    return np.ascontiguousarray(values).view(pair) if values.dtype.kind == "c" else values


def _put(file: Any, grid: Shape, piece: Piece) -> None:
    name, modes, points, entries = piece
    entries, start = _storable(entries), 0
    for box in boxes(grid, points.start, points.stop):
        count = math.prod(extents(box))
        part = entries[:, start : start + count].reshape(len(entries), *extents(box))
        if name == "modes":
            file[name][(modes, *box)] = part
        else:
            file[name][box or ...] = part[0]
        start += count


def _define(file: Any, coordinates: Coordinates, result: Decomposition) -> None:
    """All variables, and the entries of those that do not lie on the grid."""
    file.setncatts({"format_version": np.int32(FORMAT_VERSION), **result.attributes})
    count = len(result.singular_values)
    file.createDimension("mode", count)

    def define(name: str, like: np.ndarray, dimensions: tuple[str, ...], fill: float | None = None) -> Any:
        dtype: Any = _storable(like[:0]).dtype
        if dtype.names:
            dtype, fill = file.cmptypes.get(like.dtype.name) or file.createCompoundType(dtype, like.dtype.name), None
        variable = file.createVariable(name, dtype, dimensions, fill_value=fill)
        variable.setncatts(
            {"long_name": LONG_NAMES[name], **(coordinates.for_variable(dimensions) if name != "mode" else {})}
        )
        return variable

    for name, values, dimensions in [
        ("mode", np.arange(1, count + 1, dtype=np.int32), ("mode",)),
        ("singular_values", result.singular_values, ("mode",)),
        ("variance_share", result.variance_share, ("mode",)),
        ("coefficients", result.coefficients, (coordinates.time, "mode")),
    ]:
        variable = define(name, values, dimensions)
        if count:
            variable[...] = _storable(values)
    for name, rows in result.on_grid.items():
        define(name, rows, ("mode",) * (name == "modes") + coordinates.grid, None if name == "mask" else np.nan)
    file["mask"].setncatts({"flag_values": np.array([0, 1], np.int8), "flag_meanings": "missing present"})
    if (units := coordinates.attributes.get("units")) is not None:
        # With a product, the modes share in the units, by the square root of the weights'.
        for name in ["mean", *["singular_values", "coefficients"] * ("product" not in result.attributes)]:
            if name in file.variables:
                file[name].units = units


def write_netcdf(outputs: Outputs, path: Path, snapshots: MatrixFile, result: Decomposition) -> list[str]:
    """Rank 0 writes, and the others send it their rows piece by piece. Returns notes. Collective."""
    notes: list[str] = []

    def write(temporary: Path, arriving: Iterator[Piece]) -> None:
        try:
            with open_dataset(temporary, "w") as file:
                coordinates = Coordinates(snapshots, file, LONG_NAMES)
                notes.extend(coordinates.notes)
                # Every entry is written below.
                file.set_fill_off()
                _define(file, coordinates, result)
                for piece in arriving:
                    _put(file, coordinates.shape, piece)
        # How netCDF4 reports a full disk.
        except RuntimeError as error:
            raise InputError(escaped(f"cannot write {path}: {error}. Check that the disk has room")) from None

    outputs.write_gathered(path, _pieces(result.on_grid, snapshots.rows.start), write)
    return outputs.comm.broadcast(notes)
