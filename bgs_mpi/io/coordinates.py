"""Carrying the dimensions and coordinates of netCDF snapshots over to a result, through the netCDF4 package."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from bgs_mpi.io.conventions import names_coordinates, names_in
from bgs_mpi.io.failures import escaped
from bgs_mpi.io.memory import tiles
from bgs_mpi.io.packing import ATTRIBUTES
from bgs_mpi.io.reading import MatrixFile
from bgs_mpi.io.snapshots import differing_files
from bgs_mpi.io.source import Doubt, listing

# What the netCDF4 and cftime packages raise for a file or an attribute that they cannot use.
UNUSABLE = (OSError, RuntimeError, ValueError, LookupError, TypeError, AttributeError)
CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}


def open_dataset(path: Path, mode: Literal["r", "w"] = "r") -> Any:
    import netCDF4

    # Latin-1 hands any bytes of a name through. An absolute path is never taken for a URL.
    return netCDF4.Dataset(os.fsencode(path.absolute()).decode("latin-1"), mode, encoding="latin-1")


def _find(group: Any, name: str) -> Any:
    """A variable of a group or of one above it, or None."""
    while group is not None and name not in group.variables:
        group = group.parent
    return None if group is None else group.variables[name]


def _attributes(variable: Any) -> dict[str, Any]:
    return {name: variable.getncattr(name) for name in variable.ncattrs()}


def _describing(field: Any) -> dict[str, Any]:
    """The variables that say where and when the field's entries are, and those that describe them in turn."""
    found, waiting = {field.name: field}, [field]
    while waiting:
        variable = waiting.pop(0)
        references = (names_in(value) for key, value in _attributes(variable).items() if names_coordinates(key))
        for name in [*variable.dimensions, *(name for names in references for name in names)]:
            if name not in found and (other := _find(field.group(), name)) is not None:
                found[name] = other
                waiting.append(other)
    del found[field.name]
    return found


class Sample(NamedTuple):
    """What one file holds of a variable that does not lie on the grid."""

    values: np.ndarray
    units: str
    calendar: Any

    @classmethod
    def of(cls, variables: dict[str, Any], name: str) -> "Sample":
        variable = variables[name]
        variable.set_auto_mask(False)
        variable.set_auto_chartostring(False)
        # Bounds are in the units of the variable that they bound.
        owners = (v for v in variables.values() if name in (getattr(v, "bounds", 0), getattr(v, "climatology", 0)))
        owner = next(owners, variable)
        calendar = str(getattr(owner, "calendar", "standard")).lower()
        values = np.asarray(variable[...], object if variable.dtype is str else None)
        return cls(values, str(getattr(owner, "units", "")), CALENDARS.get(calendar, calendar))

    def in_units_of(self, other: "Sample") -> np.ndarray:
        import netCDF4

        if self.calendar != other.calendar:
            raise ValueError(f"the calendars {other.calendar} and {self.calendar} differ")
        if self.units == other.units:
            return self.values
        dates: Any = netCDF4.num2date(self.values, self.units, self.calendar)
        return np.asarray(netCDF4.date2num(dates, other.units, self.calendar), float)


class Coordinates:
    """Defines the dimensions of the snapshots in `result`, and copies what describes them. On one rank.

    A name of the input that is `reserved` gets a suffix.
    """

    def __init__(self, snapshots: MatrixFile, result: Any, reserved: Collection[str]) -> None:
        self._snapshots, self._result, self._reserved = snapshots, result, reserved
        self.notes: list[str] = []
        self.attributes: dict[str, Any] = {}
        """Of the input variable."""
        variable, axis, sizes = snapshots.parts[0].variable, snapshots.axis, list(snapshots.grid)
        if variable and axis is None and variable.time_axis is not None and sizes[variable.time_axis] == 1:
            axis = variable.time_axis
            del sizes[axis]
        count = len(sizes) + (axis is not None)
        names = (
            list(variable.dimensions)
            if variable
            else [f"axis_{k}" if len(sizes) > 1 else "point" for k in range(count)]
        )
        self._time = names.pop(axis) if axis is not None else None
        self._time = self._time if variable and self._time not in names else None
        self._space = names
        self.time = self._renamed(self._time or "snapshot" + "_index" * ("snapshot" in names))
        """The dimension that counts snapshots."""
        self.grid = tuple(self._renamed(name) + f"_{k}" * (name in names[:k]) for k, name in enumerate(names))
        self.shape = tuple(sizes)
        for name, size in [(self.time, snapshots.shape[1]), *zip(self.grid, sizes, strict=True)]:
            result.createDimension(name, size)
        if variable:
            try:
                with open_dataset(snapshots.path) as first:
                    self._copy_all(first[variable.name])
            except UNUSABLE as error:
                self._doubt(f"not all of its coordinates could be copied ({error})")

    def _renamed(self, name: str) -> str:
        return f"{name}_input" if name in self._reserved else name

    def _doubt(self, note: str) -> None:
        self.notes.append(Doubt(escaped(f"{self._snapshots.label}: {note}")))

    def _copy_all(self, field: Any) -> None:
        variables = _describing(field)
        on_grid = {name: item for name, item in variables.items() if set(item.dimensions) & set(self._space)}
        # These would be as large as the snapshots.
        if moving := [name for name, item in on_grid.items() if self._time in item.dimensions]:
            self.notes.append(escaped(f"left {listing(moving)} out of the result (varying in both space and time)"))
        for name, variable in on_grid.items():
            if name not in moving:
                self._copy(variable)
        axes = [name for name, item in on_grid.items() if item.dimensions == (name,)]
        samples = self._samples([name for name in variables if name not in on_grid] + axes)
        for name, variable in variables.items():
            if name in axes:
                if not all(np.array_equal(each.values, samples[name][0].values) for each in samples[name]):
                    self._doubt(differing_files(name))
            elif name not in on_grid:
                try:
                    self._join(variable, samples[name])
                except UNUSABLE as error:
                    self._doubt(f"left {name} out of the result, since the files do not agree on it ({error})")
        for name, variable in variables.items():
            if (copy := self._result.variables.get(self._renamed(name))) is not None:
                copy.setncatts(self._references(_attributes(variable), variables))
        self.attributes = {key: value for key, value in _attributes(field).items() if not names_coordinates(key)}
        self.attributes |= self._references(_attributes(field), variables)

    def _references(self, attributes: dict[str, Any], variables: Collection[str]) -> dict[str, str]:
        """The attributes that name other variables, as far as the result has those."""
        references = {}
        for key, value in attributes.items():
            if not names_coordinates(key) or not isinstance(value, str):
                continue
            absent = {name for name in names_in(value) if self._renamed(name) not in self._result.variables}
            if key == "coordinates":
                value = " ".join(name for name in names_in(value) if name not in absent)
            elif absent & set(variables) or absent == set(names_in(value)):
                continue
            references[key] = " ".join(map(self._renamed, value.split()))
        return {key: value for key, value in references.items() if value}

    def _define(self, variable: Any, dimensions: list[str], values: Any, dropped: Collection[str] = ()) -> Any:
        """A copy of the variable without its entries, in the shape and type of `values`."""
        for name, size in zip(dimensions, values.shape, strict=True):
            if name not in self._result.dimensions:
                self._result.createDimension(name, size)
        attributes = {k: v for k, v in _attributes(variable).items() if k not in dropped and not names_coordinates(k)}
        dtype = str if variable.dtype is str else values.dtype.newbyteorder("=")
        copy = self._result.createVariable(
            self._renamed(variable.name), dtype, dimensions, fill_value=attributes.pop("_FillValue", None)
        )
        copy.setncatts(attributes)
        copy.set_auto_maskandscale(False)
        copy.set_auto_chartostring(False)
        return copy

    def _copy(self, variable: Any) -> None:
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        copy = self._define(variable, [*map(self._renamed, variable.dimensions)], variable)
        for tile, _ in tiles(tuple(slice(0, size) for size in variable.shape), (1,) * variable.ndim, 8):
            copy[tile] = variable[tile]

    def _samples(self, names: list[str]) -> dict[str, list[Sample]]:
        """Of each variable, one from every part of the snapshots that has it."""
        samples: dict[str, list[Sample]] = {name: [] for name in names}
        latest, found = None, {}
        for path, part in zip(self._snapshots.paths, self._snapshots.parts, strict=True):
            if part.variable and latest != (latest := (path, part.variable.dimensions)):
                with open_dataset(path) as file:
                    variables = _describing(file[part.variable.name])
                    found = {name: Sample.of(variables, name) for name in names if name in variables}
            for name, sample in found.items() if part.variable else ():
                samples[name].append(sample)
        return samples

    def _join(self, variable: Any, samples: list[Sample]) -> None:
        """Times follow one another. Anything else that differs between files gets a value for each snapshot."""
        parts, dimensions = self._snapshots.parts, [*map(self._renamed, variable.dimensions)]
        if len(samples) < len(parts):
            raise ValueError("some lack it")
        pieces = [sample.in_units_of(samples[0]) for sample in samples]
        if self._time in variable.dimensions:
            values = np.concatenate(pieces, axis=variable.dimensions.index(self._time))
        elif all(np.array_equal(piece, pieces[0]) for piece in pieces):
            values = pieces[0]
        else:
            values = np.repeat(np.stack(pieces), [part.columns for part in parts], axis=0)
            dimensions.insert(0, self.time)
        # Values come unpacked, and the first file's range is not that of all.
        is_packed = {"scale_factor", "add_offset"} & set(variable.ncattrs())
        stale = [*(ATTRIBUTES if is_packed else ()), "actual_range"]
        self._define(variable, dimensions, values, stale)[...] = values
        is_time = dimensions == [self.time] and " since " in samples[0].units and values.dtype.kind in "iuf"
        if is_time and len(parts) > 1 and (values[1:] < values[:-1]).any():
            self._doubt(f"{variable.name} runs backwards in places, since files are taken in the order of their names")
        elif is_time and len(parts) > 1 and variable.name == self._time and (values[1:] == values[:-1]).any():
            self._doubt(f"{variable.name} repeats in places, as when files overlap, and every snapshot was counted")

    def for_variable(self, dimensions: Collection[str]) -> dict[str, str]:
        """The attributes that tie a variable of the result to the coordinates on its dimensions."""
        names = names_in(self.attributes.get("coordinates"))
        own = " ".join(name for name in names if set(self._result[name].dimensions) <= set(dimensions))
        of_grid = ("grid_mapping", "mesh", "location") if set(self.grid) <= set(dimensions) else ()
        ties = {"coordinates": own} | {key: self.attributes.get(key) for key in of_grid}
        return {key: value for key, value in ties.items() if isinstance(value, str) and value}
