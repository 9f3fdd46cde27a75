"""The results file: one JSON object a line, appended as cases finish."""

import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypeVar

from bgs_mpi import InputError

FORMAT_VERSION = 1
T = TypeVar("T")
U2_STUDIES = ("u2-float64", "u2-float32")


@dataclass(frozen=True, order=True)
class Case:
    study: str
    rows: int
    """Of the whole matrix."""
    columns: int
    kappa: float
    block_size: int
    method: str
    ranks: int
    delay: float
    """Emulated seconds added to each global synchronization."""

    @property
    def rows_per_rank(self) -> int:
        return -(-self.rows // self.ranks)

    @property
    def dtype(self) -> str:
        return "float32" if self.study == "u2-float32" else "float64"


@dataclass(frozen=True)
class Timing:
    """A trimmed mean over the repeats, each of which takes as long as its slowest rank."""

    seconds: float
    local_seconds: float
    wait_seconds: float
    fastest_seconds: float
    slowest_seconds: float
    repeats: int
    syncs: int
    bytes: int
    loss: float


@dataclass(frozen=True)
class Run:
    case: Case
    timing: Timing | None
    """None after a breakdown."""
    machine: dict[str, Any]
    finished: str
    allreduce: list[list[float]]
    """Pairs of bytes and seconds for a bare Allreduce on the same ranks. Only calibration runs have them."""


def append(path: Path, run: Run) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(json.dumps({"format_version": FORMAT_VERSION, **asdict(run)}) + "\n")
        file.flush()
        os.fsync(file.fileno())


def read(path: Path) -> list[Run]:
    """The runs in a file. A last line with no end is what a killed job leaves, and is passed over."""
    *lines, _unfinished = path.read_bytes().split(b"\n")
    return [_parse(line, f"{path}, line {number}") for number, line in enumerate(lines, 1) if line.strip()]


def resume(path: Path) -> list[Run]:
    """Make the file ready for append(), and return the runs that it already has."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    runs = read(path)
    os.truncate(path, path.read_bytes().rfind(b"\n") + 1)
    return runs


def merge(folders: Iterable[Path]) -> list[Run]:
    """The runs in these folders, in the order of their cases. Of a case that ran twice, the later run counts."""
    runs = [run for folder in folders for path in sorted(folder.glob("*.jsonl")) for run in read(path)]
    latest = {run.case: run for run in sorted(runs, key=lambda run: run.finished)}
    return [latest[case] for case in sorted(latest)]


def timings(runs: Iterable[Run], *studies: str) -> dict[Case, Timing]:
    """The cases of those studies that did not break down."""
    return {run.case: run.timing for run in runs if run.timing and run.case.study in studies}


def grouped(timed: dict[Case, Timing], key: Callable[[Case], T]) -> dict[T, dict[Case, Timing]]:
    groups: dict[T, dict[Case, Timing]] = defaultdict(dict)
    for case, timing in timed.items():
        groups[key(case)][case] = timing
    return dict(groups)


def _parse(line: bytes, place: str) -> Run:
    try:
        fields = json.loads(line)
        version = fields.pop("format_version")
        if version == FORMAT_VERSION:
            timing = fields["timing"] and Timing(**fields["timing"])
            return Run(**{**fields, "case": Case(**fields["case"]), "timing": timing})
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{place} is not a scaling result ({error})") from None
    raise InputError(f"{place} has format version {version}, but this program reads version {FORMAT_VERSION}")
