"""netCDF's conventions for what stored numbers mean: packing, missing values and unsigned integers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bgs_mpi.errors import InputError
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

    def __init__(self, stored: np.dtype, attributes: Mapping[str, Any], default_fill: bool) -> None:
        self._attributes, self._stored = attributes, stored.newbyteorder("=")
        unsigned = stored.kind == "i" and np.ravel(attributes.get("_Unsigned", "")).astype(str)[0].lower() == "true"
        self._meant = np.dtype(f"u{stored.itemsize}") if unsigned else self._stored
        self.scale, self.offset = self._numbers("scale_factor"), self._numbers("add_offset")
        if self.scale.size > 1 or self.offset.size > 1:
            raise InputError("its scale_factor and add_offset must be single numbers")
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
        except ValueError:
            raise InputError(f"its attribute {name} is {values.tolist()}, not a number") from None

    def _like_entries(self, name: str) -> np.ndarray:
        """An attribute that is compared with entries before they are unpacked."""
        values = self._numbers(name)
        if values.dtype.kind == self._stored.kind:
            with np.errstate(over="ignore"):
                cast = values.astype(self._stored)
            # A double such as -999.9 stands for the float32 nearest to it.
            return cast.view(self._meant) if values.dtype.kind == "f" or (cast == values).all() else values
        # By the conventions, limits in the unpacked type are a mistake, and netCDF's own package ignores them.
        return values[:0] if name.startswith("valid") and self.scale.size else values

    def note(self) -> list[str]:
        steps = [f"times {scale}" for scale in self.scale] + [f"plus {offset}" for offset in self.offset]
        return [f"unpacked its entries: {', '.join(steps)}"] if steps else []

    def unpack(self, entries: np.ndarray, box: Box) -> np.ndarray:
        """The values of the entries in `box`. Raises if one is missing."""
        if self._meant != self._stored:
            entries = entries.astype(self._stored).view(self._meant)
        tests: list[tuple[Any, Any]] = [(np.equal, self._missing), (np.less, self._least), (np.greater, self._most)]
        for compare, marks in tests:
            for mark in marks:
                if (wrong := compare(entries, mark)).any():
                    place = tuple(np.argwhere(wrong)[0])
                    index = [int(k + run.start) for k, run in zip(place, box, strict=True)]
                    cause = (
                        "marks it as missing or never written" if compare is np.equal else "is outside the valid range"
                    )
                    raise InputError(
                        f"the entry at {index} (counted from 0) is {entries[place]}, which {cause}. "
                        "Fill such entries in, or save the variable without them"
                    )
        # What overflows is refused later, with its place.
        with np.errstate(over="ignore", invalid="ignore"):
            for scale in self.scale:
                entries = entries.astype(self.dtype) * scale
            for offset in self.offset:
                entries = entries.astype(self.dtype, copy=False) + offset
        return entries
