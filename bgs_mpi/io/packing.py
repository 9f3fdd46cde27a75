"""netCDF's conventions for what stored numbers mean: packing, missing values and unsigned integers."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.source import Source
from bgs_mpi.io.stored import Box, working_type

ATTRIBUTES = (
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "valid_range",
    "valid_min",
    "valid_max",
    "_Unsigned",
)
# What netCDF puts where nothing was written. Bytes have too few values to give one up.
DEFAULT_FILL = {
    "int16": -(2**15) + 1,
    "uint16": 2**16 - 1,
    "int32": -(2**31) + 1,
    "uint32": 2**32 - 1,
    "int64": -(2**63) + 2,
    "uint64": 2**64 - 2,
    "float32": 15 * 2.0**119,
    "float64": 15 * 2.0**119,
}


class Packing:
    """The meaning of one variable's entries, by its attributes. Other HDF5 files than netCDF's have no default fill."""

    def __init__(self, source: Source, stored: np.dtype, attributes: Mapping[str, Any], default_fill: bool) -> None:
        self._source, self._attributes, self._stored = source, attributes, stored.newbyteorder("=")
        unsigned = stored.kind == "i" and np.ravel(attributes.get("_Unsigned", "")).astype(str)[0].lower() == "true"
        self._meant = np.dtype(f"u{stored.itemsize}") if unsigned else self._stored
        self.scale, self.offset = self._numbers("scale_factor"), self._numbers("add_offset")
        if self.scale.size > 1 or self.offset.size > 1:
            source.doubt("did not unpack its entries, since scale_factor and add_offset are not single numbers")
            self.scale = self.offset = np.empty(0)
        if steps := [f"times {scale}" for scale in self.scale] + [f"plus {offset}" for offset in self.offset]:
            source.notes.append(f"unpacked its entries: {', '.join(steps)}")
        default = [DEFAULT_FILL[stored.name]] if default_fill and stored.name in DEFAULT_FILL else []
        fill = (
            self._like_entries("_FillValue")
            if "_FillValue" in attributes
            else np.array(default, self._stored).view(self._meant)
        )
        self._missing = [*fill, *self._like_entries("missing_value")]
        limits = self._like_entries("valid_range")
        self._least = limits[:1] if limits.size == 2 else self._like_entries("valid_min")[:1]
        self._most = limits[1:] if limits.size == 2 else self._like_entries("valid_max")[:1]
        self.dtype = working_type(np.result_type(self._meant, *(x.dtype for x in (self.scale, self.offset) if x.size)))

    def _numbers(self, name: str) -> np.ndarray:
        values = np.ravel(self._attributes.get(name, []))
        try:
            return values if values.dtype.kind in "iufc" else values.astype(float)
        except (ValueError, TypeError):
            self._source.doubt(f"ignored its attribute {name}, which is not a number")
            return np.empty(0)

    def _like_entries(self, name: str) -> np.ndarray:
        """An attribute that is compared with entries before they are unpacked."""
        values = self._numbers(name)
        if values.dtype.kind == "c":
            return values
        with np.errstate(over="ignore", invalid="ignore"):
            cast = values.astype(self._stored)
        # A double such as -999.9 stands for the float32 nearest to it.
        if self._stored.kind in "fc" or (cast == values).all():
            return cast.view(self._meant)
        if name.startswith("valid") and values.dtype.kind == "f" and self.scale.size:
            # They are then meant for the unpacked values, against the conventions.
            self._source.doubt(f"ignored its {name}, as netCDF4 does: no packed entry can be {values.tolist()}")
            return values[:0]
        return values

    def _marked(self, entries: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        """For each rule, the entries that it marks as missing, and the reason."""
        yield from ((entries == mark, "marks it as missing or never written") for mark in self._missing)
        yield from ((entries < least, f"is outside the valid range, from {least}") for least in self._least)
        yield from ((entries > most, f"is outside the valid range, up to {most}") for most in self._most)

    def is_missing(self, entry: Any) -> bool:
        entries = np.array([entry], self._stored).view(self._meant)
        return bool(np.isnan(entries)[0]) or any(marked[0] for marked, _ in self._marked(entries))

    def unpack(self, entries: np.ndarray, box: Box, out: np.ndarray) -> None:
        """Put the values of the entries in `box` into `out`."""
        if self._meant != self._stored:
            entries = entries.astype(self._stored).view(self._meant)
        values = entries
        # What overflows is refused later, with its place.
        with np.errstate(over="ignore", invalid="ignore"):
            for scale in self.scale:
                values = values.astype(self.dtype) * scale
            for offset in self.offset:
                values = values.astype(self.dtype, copy=False) + offset
        out[...] = values
        for marked, cause in self._marked(entries):
            if not marked.any():
                continue
            if not self._source.masked:
                place = tuple(np.argwhere(marked)[0])
                index = [int(k + run.start) for k, run in zip(place, box, strict=True)]
                raise InputError(
                    f"the entry at {index} (counted from 0) is {entries[place]}, which {cause}. Fill such entries in, "
                    "or save the variable without them. Only bgs-mpi svd leaves out points that are always missing"
                )
            np.copyto(out, np.nan, where=marked)
