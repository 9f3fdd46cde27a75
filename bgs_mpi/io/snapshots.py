"""A matrix whose columns are snapshots from several files, or from several arrays of one."""

import bisect
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.conventions import Axis, Variable
from bgs_mpi.io.failures import escaped, naming, refuse_non_finite
from bgs_mpi.io.formats import open_file
from bgs_mpi.io.source import Source, listing
from bgs_mpi.io.stored import Series, Shape, Stored, describe


def differing_files(dimension: str) -> str:
    return f"the files differ in {dimension}, and their points were matched by position"


class Part(NamedTuple):
    """One array, as the rank that surveyed it tells the others."""

    file: int
    name: str
    shape: Shape
    """Of one snapshot."""
    columns: int
    dtype: np.dtype
    variable: Variable | None
    omits_zeros: bool

    @classmethod
    def of(cls, file: int, name: str, stored: Stored, axis: int | None) -> "Part":
        return cls(file, name, *stored.split(axis), stored.dtype, stored.variable, stored.omits_zeros)

    def axes(self, axis: int | None) -> list[Axis]:
        """Of a snapshot, if the file names them. `axis` counts the snapshots."""
        axes = list(self.variable.axes) if self.variable else []
        if axes and axis is not None:
            del axes[axis]
        return axes

    def long_axes(self, axis: int | None) -> list[Axis]:
        return [each for each, size in zip(self.axes(axis), self.shape, strict=False) if size > 1]


class Snapshots:
    """No file stays open, and only the latest one's contents are held."""

    def __init__(self, sources: list[Source], axis: int | None, first: Series | None) -> None:
        """`first` holds the arrays of the first file, if they are known already."""
        self.sources, self.axis = sources, axis
        self._latest = {} if first is None else {0: first}
        self.parts: list[Part] = []
        self._starts = [0]
        self._unfinished: dict[int, Stored] = {}
        """The part of which a stream has read only some columns."""

    def label(self, file: int, name: str) -> str:
        return escaped(f"{self.sources[file].path}{':' * bool(name)}{name}")

    def _arrays(self, file: int) -> Series:
        if file not in self._latest:
            self._latest.clear()
            with naming(self.sources[file].path):
                opened = open_file(self.sources[file])
            self._latest[file] = {"": lambda: opened} if isinstance(opened, Stored) else opened
        return self._latest[file]

    def survey(self, files: slice, progress: Callable[[float], None]) -> list[Part]:
        """Look into a run of the files."""
        parts = []
        for file in range(files.start, files.stop):
            for name, open_array in self._arrays(file).items():
                with naming(self.label(file, name)):
                    parts.append(Part.of(file, name, open_array(), self.axis))
            progress((file + 1 - files.start) / (files.stop - files.start))
        return parts

    def arrange(self, parts: list[Part]) -> None:
        """Take all ranks' surveys. A vector, a column and a row of one length count as one shape."""
        first = parts[0]
        order = first.variable.dimensions if first.variable else ()
        for part in parts:
            own = part.variable.dimensions if part.variable else ()
            if sorted(own) == sorted(order) and self._names(part) != self._names(first):
                raise InputError(
                    f"{self.label(part.file, part.name)}: its dimensions are ({escaped(', '.join(own))}), but those of "
                    f"{self.label(first.file, first.name)} are ({escaped(', '.join(order))}). Save all in one order"
                )
            if [size for size in part.shape if size > 1] != [size for size in first.shape if size > 1]:
                raise InputError(
                    f"{self.label(part.file, part.name)}: its snapshot is {describe(part.shape)}, "
                    f"but that of {self.label(first.file, first.name)} is {describe(first.shape)}"
                )
        self.parts = parts
        self._starts = [0, *itertools.accumulate(part.columns for part in parts)]

    def _names(self, part: Part) -> list[str]:
        return [axis.name for axis in part.long_axes(self.axis)]

    def doubts(self) -> list[str]:
        """How the parts differ in what their entries mean."""
        variables = [part.variable for part in self.parts if part.variable]
        times = {each.dimensions[each.time_axis] for each in variables if each.time_axis is not None}
        first = self.parts[0].long_axes(self.axis)
        pairs = (pair for part in self.parts for pair in zip(first, part.long_axes(self.axis), strict=False))
        differing = {axis.name for axis, other in pairs if axis.contradicts(other)} - times
        doubts = [differing_files(name) for name in sorted(differing)]
        if len(units := sorted({each.units for each in variables} - {""})) > 1:
            doubts.append(f"the snapshots differ in their units ({listing(units)}), and were not converted")
        return doubts

    def fill(self, rows: slice, columns: slice, out: np.ndarray, progress: Callable[[float], None]) -> None:
        first, last = bisect.bisect(self._starts, columns.start) - 1, bisect.bisect_left(self._starts, columns.stop)
        for index in range(first, last):
            part, start = self.parts[index], self._starts[index]
            left, right = max(start, columns.start), min(start + part.columns, columns.stop)
            block, arrays = out[:, left - columns.start : right - columns.start], self._arrays(part.file)
            with naming(self.label(part.file, part.name)):
                stored = self._unfinished.get(index) or arrays[part.name]()
                self._unfinished = {index: stored} if right < start + part.columns else {}
                if (*stored.split(self.axis), stored.dtype) != (part.shape, part.columns, part.dtype):
                    raise InputError("it has changed since it was opened, or the ranks see different files")
                stored.fill_columns(self.axis, rows, slice(left - start, right - start), block)
                if not self.sources[part.file].masked:
                    refuse_non_finite(block, rows.start, left - start)
            progress(right / self._starts[-1])
