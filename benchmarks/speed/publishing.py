"""Putting saved results into the manual: every marked table, and the chart."""

import re
from pathlib import Path

from speed import results
from speed.chart import chart

MARKED = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end of table -->)", re.DOTALL)
CHART = "docs/figures/speed.png"


def publish(path: Path, root: Path) -> None:
    """A table that the results lack stays as it is, and is named."""
    records = results.load(path)
    tables = {name: rows for record in records.values() for name, rows in record.tables.items() if len(rows) > 1}
    texts = {name: results.markdown(rows) for name, rows in tables.items()}
    for name, suite in (("machine", "gmres"), ("machine-threads", "threads-blas")):
        if suite in records:
            texts[name] = records[suite].machine + "."

    def refreshed(place: re.Match) -> str:
        if place[2] not in texts:
            print(f"{path} has no table {place[2]!r}, so it stays as it is")
            return place[0]
        return f"{place[1]}\n{texts[place[2]]}\n\n{place[3]}"

    for page in [root / "README.md", *sorted((root / "docs").glob("*.md"))]:
        before = page.read_text(encoding="utf-8")
        if (after := MARKED.sub(refreshed, before)) != before:
            page.write_text(after, encoding="utf-8")
            print(f"rewrote {page.relative_to(root)}")
    if points := [point for record in records.values() for point in record.points]:
        chart(points).savefig(root / CHART, dpi=120)
        print(f"rewrote {CHART}")
