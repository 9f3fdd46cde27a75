"""The CSV file of the stability command: one row for each matrix and method."""

import csv
import io
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from bgs_mpi.errors import InputError

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Point:
    family: str
    rows: int
    columns: int
    block_size: int
    dtype: str
    seed: int
    parameter: float
    kappa: float
    method: str
    intra: str
    loss: float | None
    """None after a breakdown, as are the residual and the synchronizations."""
    residual: float | None
    syncs: int | None


def format_table(points: list[Point]) -> str:
    text = io.StringIO()
    names = ["format_version", *(field.name for field in fields(Point)), "status"]
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    for point in points:
        status = "breakdown" if point.loss is None else "ok"
        writer.writerow({"format_version": FORMAT_VERSION, **asdict(point), "status": status})
    return text.getvalue()


def read_table(path: Path) -> list[Point]:
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
        versions = {int(row["format_version"]) for row in rows}
        if versions == {FORMAT_VERSION}:
            return [_parse(row) for row in rows]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (KeyError, TypeError, ValueError, csv.Error) as error:
        raise InputError(f"{path} is not a table from the stability command ({error!r})") from None
    found = f"format version {max(versions - {FORMAT_VERSION})}" if rows else "no rows"
    raise InputError(f"{path} has {found}, but this release reads tables of version {FORMAT_VERSION}")


def _parse(row: dict[str, str]) -> Point:
    finished = row["status"] == "ok"
    return Point(
        family=row["family"],
        rows=int(row["rows"]),
        columns=int(row["columns"]),
        block_size=int(row["block_size"]),
        dtype=np.dtype(row["dtype"]).name,
        seed=int(row["seed"]),
        parameter=float(row["parameter"]),
        kappa=float(row["kappa"]),
        method=row["method"],
        intra=row["intra"],
        loss=float(row["loss"]) if finished else None,
        residual=float(row["residual"]) if finished else None,
        syncs=int(row["syncs"]) if finished else None,
    )
