"""The results file: for each suite, the tables that it printed and its points for the chart."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

FORMAT_VERSION = 1
ON_HOSTS = ", two hosts"
"""Ends the name of a curve that was measured over TCP."""
Table = list[list[str]]
"""The header, then the rows. A row's first cell names its case."""


@dataclass
class Record:
    machine: str = ""
    finished: str = ""
    tables: dict[str, Table] = field(default_factory=dict)
    points: list[list] = field(default_factory=list)
    """Each is [curve, latency in µs, rows per rank, the peer's time over ours]."""

    def complete_from(self, older: "Record") -> None:
        """Keep the older cases that did not run again."""
        for name, (header, *rows) in older.tables.items():
            new_header, *new_rows = self.tables.get(name, [header])
            if new_header == header:
                self.tables[name] = [header, *{row[0]: row for row in rows + new_rows}.values()]
        self.points = list({tuple(point[:-1]): point for point in older.points + self.points}.values())


def load(path: Path) -> dict[str, Record]:
    try:
        saved = json.loads(path.read_text(encoding="utf-8"))
        if saved["format_version"] == FORMAT_VERSION:
            return {name: Record(**record) for name, record in saved["suites"].items()}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise SystemExit(f"{path} holds no results of the speed benchmark ({error})") from None
    raise SystemExit(f"{path} has format version {saved['format_version']}, but this program reads {FORMAT_VERSION}")


def save(path: Path, suite: str, record: Record, partial: bool) -> None:
    """Replace one suite's results, or after a partial run only the cases that ran."""
    records = load(path) if path.exists() else {}
    if partial and suite in records:
        record.complete_from(records[suite])
    suites = {name: asdict(one) for name, one in (records | {suite: record}).items()}
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps({"format_version": FORMAT_VERSION, "suites": suites}), encoding="utf-8")
    unfinished.replace(path)


def markdown(table: Table) -> str:
    header, *rows = table
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])
