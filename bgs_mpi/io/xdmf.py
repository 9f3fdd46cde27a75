"""XDMF files are not read. They list datasets of HDF5 files, and this finds the argument that reads those."""

import fnmatch
import posixpath
import re
import shlex
from pathlib import Path
from typing import NoReturn
from xml.etree import ElementTree

from bgs_mpi.errors import InputError
from bgs_mpi.io.source import MOST_LISTED, NUMBER_IN_A_NAME, Source

SIGNATURE = re.compile(r"\s*(<[?!].*?)?<Xdmf\b", re.DOTALL)
BYTES_PER_CHARACTER = 20


def _datasets(element: ElementTree.Element, folder: Path) -> list[str]:
    """Those named below an element, as FILE:name."""
    items = [item for item in element.iter("DataItem") if item.get("Format", "").upper().startswith("HDF")]
    parts = [(item.text or "").strip().rpartition(":") for item in items]
    return [f"{folder / file}:{name.lstrip('/')}" for file, _, name in parts if file]


def _arguments(wanted: list[str], others: set[str]) -> str:
    """A pattern if one fits just the wanted datasets, and otherwise their list."""
    file, _, name = wanted[0].rpartition(":")
    for pattern in (f"{file}:{posixpath.dirname(name)}/*", f"{file}:{NUMBER_IN_A_NAME.sub('*', name)}"):
        if len(wanted) > 1 and fnmatch.filter([*wanted, *others], pattern) == wanted:
            return shlex.quote(pattern)
    return shlex.join(wanted[:MOST_LISTED]) + " ..." * (len(wanted) > MOST_LISTED)


def refuse_xdmf(source: Source) -> NoReturn:
    source.allowance.require(BYTES_PER_CHARACTER * source.path.stat().st_size, "looking into this XDMF file")
    root, folder = ElementTree.parse(source.path).getroot(), source.path.parent
    fields: dict[str, list[str]] = {}
    for attribute in root.iter("Attribute"):
        datasets = _datasets(attribute, folder)
        # A FEniCS checkpoint lists the numbering of its unknowns beside their values.
        datasets = [name for name in datasets if name.endswith("/vector")] or datasets
        fields.setdefault(attribute.get("Name", "a field"), []).extend(datasets)
    every = set(_datasets(root, folder))
    names = [source.name] if source.name in fields else list(fields)[:MOST_LISTED]
    advice = [
        f"For {name}, give {_arguments(list(dict.fromkeys(fields[name])), every - set(fields[name]))}"
        for name in names
        if fields[name]
    ]
    remedy = ". ".join(advice) or "This one lists no field in such a file. Save the fields with HDF5 as their encoding"
    raise InputError(f"it is an XDMF file, and only the HDF5 files that those point to are read. {remedy}")
