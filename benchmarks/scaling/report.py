"""Merging the results of a study into one table, figures and a summary. It does not start MPI."""

import csv
from dataclasses import asdict, fields, replace
from pathlib import Path

from bgs_mpi import InputError

from . import model, results, tables
from .results import Case, Run, Timing

PROJECTED_ROWS = 100_000_000


def write_report(
    folders: list[Path],
    out: Path,
    projected_rows: int = PROJECTED_ROWS,
    latency: float | None = None,
    bandwidth: float | None = None,
) -> str:
    """Write merged.csv, summary.md and the figures to `out`, and return the summary."""
    # The ranks of a study import this module too, and have no use for Matplotlib.
    from . import plots

    runs = results.merge(folders)
    if not runs:
        raise InputError(f"there are no results (*.jsonl) in {', '.join(map(str, folders))}")
    fitted = projected = model.fit(runs)
    if fitted:
        network = model.Network(
            latency or fitted.network.latency, 1 / bandwidth if bandwidth else fitted.network.seconds_per_byte
        )
        projected = replace(fitted, network=network)
    out.mkdir(parents=True, exist_ok=True)
    _write_merged(runs, out / "merged.csv")
    for name, figure in plots.figures(runs, projected, projected_rows):
        figure.savefig(out / f"{name}.png", dpi=120)
    summary = tables.summary(runs, fitted, projected, projected_rows)
    (out / "summary.md").write_text(summary, encoding="utf-8")
    return summary


def _write_merged(runs: list[Run], path: Path) -> None:
    measured = [field.name for field in (*fields(Case), *fields(Timing))]
    machine = dict.fromkeys(name for run in runs for name in run.machine)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, ["format_version", *measured, "status", "finished", *machine])
        writer.writeheader()
        for run in runs:
            outcome = {**asdict(run.timing), "status": "ok"} if run.timing else {"status": "breakdown"}
            row = {"format_version": results.FORMAT_VERSION, "finished": run.finished}
            writer.writerow(row | asdict(run.case) | outcome | run.machine)
