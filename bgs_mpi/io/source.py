"""What the user asked for: files, and names inside them."""

import fnmatch
import functools
import glob
import os
import re
import shlex
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bgs_mpi.errors import InputError
from bgs_mpi.io.memory import Allowance
from bgs_mpi.io.stored import Series, Shape, Stored, describe

MOST_LISTED = 20
NUMBER_IN_A_NAME = re.compile(r"(\d+(?:\.\d+)?(?:[eE][-+]\d+)?)", re.ASCII)
MATRIX, RIGHT_HAND_SIDE = "Problem.A", "Problem.b"


def checked_path(path: object) -> str:
    """The caller's argument as a string, with ~ expanded."""
    if not isinstance(path, str | bytes | os.PathLike) or "\0" in os.fsdecode(path) or not os.fspath(path):
        raise InputError(f"path must be the name of a file, not {path!r}")
    return os.path.expanduser(os.fsdecode(path))


def is_pattern(name: str) -> bool:
    return any(character in name for character in "*?[")


def natural_order(name: str) -> tuple[list[str | float], str]:
    """A key that sorts the numbers in names by value: 2 before 10, and 0.25 before 0.5."""
    return [float(part) if k % 2 else part for k, part in enumerate(NUMBER_IN_A_NAME.split(name))], name


def listing(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:MOST_LISTED]) + (", ..." if len(names) > MOST_LISTED else "")


def _splits(argument: str) -> Iterator[tuple[str, str | None]]:
    """The ways to take an argument as FILE:name, longest FILE first."""
    argument = os.path.expanduser(argument)
    yield argument, None
    for place in reversed(range(len(argument))):
        if argument[place] == ":":
            yield argument[:place], argument[place + 1 :] or None


def split_name(argument: str) -> tuple[Path, str | None]:
    """Split FILE:name. A file whose own name has a colon wins."""
    whole, *others = _splits(argument)
    path, name = whole if os.path.exists(whole[0]) else next((s for s in others if os.path.isfile(s[0])), whole)
    return Path(path), name


def matches(argument: str) -> list[tuple[Path, str | None]]:
    """The files of PATTERN or PATTERN:name. There are none if the argument names a file as it stands."""
    if is_pattern(argument) and not os.path.exists(split_name(argument)[0]):
        for pattern, name in _splits(argument):
            if paths := glob.glob(pattern):
                return [(Path(path), name) for path in paths]
    return []


def input_files(arguments: Iterable[str]) -> Iterator[tuple[Path, str | None]]:
    for argument in arguments:
        yield from matches(argument) or [split_name(argument)]


def input_paths(arguments: Iterable[str | None]) -> Iterator[Path]:
    """Every file that the arguments name. None is passed over."""
    return (path for path, _ in input_files(filter(None, arguments)))


class Doubt(str):
    """A note that the user should act on."""


@dataclass
class Source:
    """A file to read, with all that a reader needs to know besides."""

    path: Path
    name: str | None
    allowance: Allowance
    decimal: str | None = None
    """The decimal mark of a text table, "point" or "comma", if the user gave it."""
    role: str = MATRIX
    """What is wanted, under the name that it has in the SuiteSparse collection."""
    progress: Callable[[float], None] = lambda fraction: None
    """Slow readers tell it how much of the file they have read."""
    notes: list[str] = field(default_factory=list)
    """What the reader skipped or decided, for the user to see."""
    header: int | None = None
    """How many lines precede the data of a text table, if the user gave it."""
    masked: bool = False
    """Whether an entry that is marked as missing is read as NaN. Otherwise it is refused."""
    dimensions: dict[Any, Any] = field(default_factory=dict)
    """What the HDF5 reader has found out about the file's dimensions."""

    def doubt(self, note: str) -> None:
        self.notes.append(Doubt(note))

    def refuse_name(self) -> None:
        if self.name is not None:
            raise InputError(f"this format holds one matrix with no name, so leave out ':{self.name}'")

    def choose(
        self, shapes: Mapping[str, Shape], open_variable: Callable[[str], Stored], auxiliary: Collection[str] = ()
    ) -> Stored | Series:
        """Open what was asked for, out of the file's numeric arrays. The `auxiliary` ones are read only by name."""
        by_role = sorted(shapes, key=lambda name: name in auxiliary)
        held = listing(f"{name} ({describe(shapes[name])})" for name in by_role)
        if not shapes:
            raise InputError("it holds no numeric array")
        if self.name is not None:
            if self.name in shapes:
                return open_variable(self.name)
            if names := [name for name in shapes if fnmatch.fnmatchcase(name, self.name)]:
                return {name: functools.partial(open_variable, name) for name in sorted(names, key=natural_order)}
            raise InputError(f"it has no numeric array named {self.name!r}, only {held}")
        main = [name for name, shape in shapes.items() if max(shape, default=1) > 1 and name not in auxiliary]
        candidates = [self.role] if self.role in shapes else main or list(shapes)
        if len(candidates) > 1 or (candidates == [MATRIX] and self.role != MATRIX):
            pattern, *others = {NUMBER_IN_A_NAME.sub("*", name) for name in candidates}
            every = f", or all as snapshots, with '{self.path}:{pattern}'" if "*" in pattern and not others else ""
            likeliest = max(candidates, key=lambda name: len(shapes[name]))
            raise InputError(f"it holds {held}. Pick one, as in {shlex.quote(f'{self.path}:{likeliest}')}{every}")
        if len(shapes) > 1:
            self.notes.append(f"read the variable {candidates[0]}")
        return open_variable(candidates[0])
