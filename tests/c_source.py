"""What the C source declares: its exported routines, constants and structures."""

import re
from typing import NamedTuple

from launching import ROOT

FILES = sorted((ROOT / "bgs_mpi").rglob("*.[ch]"))
SOURCE = re.sub(r"/\*.*?\*/", "", "\n".join(path.read_text() for path in FILES), flags=re.DOTALL)


class Routine(NamedTuple):
    returns: str
    parameters: list[tuple[str, str]]
    """The type and the name of each."""
    body: str


def _parameter(declaration):
    type_, name = re.fullmatch(r"(.*?) ?(\w*)", declaration.replace("restrict ", "").strip()).groups()
    return type_, name


def _routines():
    definition = r"^EXPORT ([\w *]+?) ?(\w+)\(([^;{]*)\) \{([^\n]*\}$|.*?^\})"
    for returns, name, parameters, body in re.findall(definition, SOURCE, re.MULTILINE | re.DOTALL):
        yield name, Routine(returns, [_parameter(part) for part in parameters.split(",")], body)


ROUTINES = dict(_routines())
EXPORTS = set(re.findall(r"(?<!#define )\bEXPORT\s[\w\s*]*?(\w+)\s*[(=;]", SOURCE))
"""The names of the routines, and of exported data."""


def constant(name):
    """The value of a member of an enum, which is either a number or its place in the list."""
    (members,) = (
        found for found in re.findall(r"enum \{(.*?)\}", SOURCE, re.DOTALL) if name in re.split(r"\W+", found)
    )
    value = -1
    for member in members.split(","):
        key, _, given = map(str.strip, member.partition("="))
        value = int(given, 0) if given else value + 1
        if key == name:
            return value
    raise LookupError(name)


def words_in(structure):
    """The number of fields of a structure, all of which must take 8 bytes."""
    (body,) = re.findall(rf"typedef struct \{{([^}}]*)\}} {structure};", SOURCE)
    declarations = [line.split(None, 1) for line in body.split(";")[:-1]]
    fields = [(type_, field) for type_, names in declarations for field in names.split(",")]
    assert all(type_ in ("int64_t", "count") or "*" in field for type_, field in fields)
    return len(fields)
