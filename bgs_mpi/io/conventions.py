"""What the CF conventions say about the roles of a netCDF file's variables and dimensions."""

import posixpath
import re
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

# Attributes by which a variable names those that describe it. From "mesh" on, they are UGRID's.
COORDINATE_REFERENCES = (
    "coordinates",
    "bounds",
    "climatology",
    "grid_mapping",
    "formula_terms",
    "mesh",
    "node_coordinates",
    "edge_coordinates",
    "face_coordinates",
)
OTHER_REFERENCES = ("cell_measures", "ancillary_variables")
TIME = re.compile(r"t|(.*_)?times?(_?(counter|steps?|\d+))?", re.IGNORECASE)
# Coordinates that differ by less than this share of their size were only stored in another precision.
SAME_COORDINATE = 1e-5
MOST_READ, MOST_TICKS = 2**16, 16


class Axis(NamedTuple):
    """A dimension, with some of its coordinates if it has any."""

    name: str
    ticks: tuple[float, ...] = ()

    @classmethod
    def of(cls, name: str, coordinate: Any, attributes: Container[str]) -> "Axis":
        """`coordinate` is a vector in a file, which gives its first entries when it is sliced."""
        if coordinate.dtype.kind not in "iuf" or "scale_factor" in attributes or "add_offset" in attributes:
            return cls(name)
        values = coordinate[:MOST_READ]
        return cls(name, tuple(map(float, [*values[:: len(values) // MOST_TICKS + 1], *values[-1:]])))

    def contradicts(self, other: "Axis") -> bool:
        """Of two files on one grid, one may run from north to south."""
        if not self.ticks or len(self.ticks) != len(other.ticks):
            return False
        tolerance = SAME_COORDINATE * max(map(abs, self.ticks))
        return any(abs(own - theirs) > tolerance for own, theirs in zip(self.ticks, other.ticks, strict=True))


class Variable(NamedTuple):
    """An array's place in a netCDF file."""

    name: str
    axes: tuple[Axis, ...]
    time_axis: int | None
    """The axis that is called time, or else the first if it is unlimited."""
    units: str

    @classmethod
    def of(cls, name: str, axes: Sequence[Axis], has_records: bool, units: Any) -> "Variable":
        times = [k for k, axis in enumerate(axes) if TIME.fullmatch(axis.name)]
        return cls(name, tuple(axes), times[0] if times else 0 if has_records else None, " ".join(names_in(units)))

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)


def names_coordinates(attribute: str) -> bool:
    return attribute in COORDINATE_REFERENCES or attribute.endswith("_connectivity")


def names_in(value: Any) -> list[str]:
    """The words of an attribute such as "lat lon" or "area: cell_area". Not all of them need be variables."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    return text.replace(":", " ").split() if isinstance(text, str) else []


def described_by(name: str, attributes: Mapping[str, Any]) -> set[str]:
    """The variables that only describe this one, and so are not what a user means who names none."""
    references = [key for key in attributes if names_coordinates(key) or key in OTHER_REFERENCES]
    group = posixpath.dirname(name)
    return {posixpath.join(group, word) for key in references for word in names_in(attributes[key])} - {name}
