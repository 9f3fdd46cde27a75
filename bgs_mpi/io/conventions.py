"""What the CF conventions say about the roles of a netCDF file's variables and dimensions."""

import posixpath
import re
from collections.abc import Mapping, Sequence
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


class Variable(NamedTuple):
    """An array's place in a netCDF file."""

    name: str
    dimensions: tuple[str, ...]
    time_axis: int | None
    """The axis that is called time, or else the first if it is unlimited."""

    @classmethod
    def of(cls, name: str, dimensions: Sequence[str], has_records: bool) -> "Variable":
        times = [axis for axis, dimension in enumerate(dimensions) if TIME.fullmatch(dimension)]
        return cls(name, tuple(dimensions), times[0] if times else 0 if has_records else None)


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
