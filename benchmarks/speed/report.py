"""What a suite prints and saves."""

import math
from collections.abc import Iterable

from speed.race import COMM, Contender
from speed.results import Record, markdown

record = Record()
_targets: list[list[str]] = []


def say(text: str) -> None:
    if COMM.rank == 0:
        print(text + "\n", flush=True)


def table(name: str, header: list[str], rows: Iterable[list[str]]) -> None:
    """Print a table and save it. A page of the manual that marks a place with this name gets it from --publish."""
    record.tables[name] = [header, *rows]
    if len(record.tables[name]) > 1:
        say(markdown(record.tables[name]))


def details(title: str, contenders: Iterable[Contender], error: str = "loss") -> None:
    """Print everything about a race."""
    header = [title, "ms", "spread", "rounds", error, "syncs", "page faults"]
    say(markdown([header, *(_row(contender) for contender in contenders)]))


def _row(one: Contender) -> list[str]:
    if one.failed:
        return [one.name, "failed", "", "", "breakdown" if one.lost is None else f"{one.lost:.0e}", "", ""]
    counts = [str(len(one.times)), f"{one.lost:.1e}", str(one.syncs), str(one.page_faults)]
    return [one.name, milliseconds(one), f"{one.spread:.0%}", *counts]


def milliseconds(one: Contender) -> str:
    return "failed" if one.failed else f"{1e3 * one.seconds:,.{2 if one.seconds < 0.1 else 0}f}"


def ratio(slower: Contender, faster: Contender) -> str:
    return "failed" if slower.failed or faster.failed else f"{slower.seconds / faster.seconds:.2f}"


def target(label: str, figure: float, at_least: float = -math.inf, at_most: float = math.inf) -> None:
    """Note a figure that the project aims for. All are printed when the suite ends."""
    aim = f"≥ {at_least:g}" if at_most == math.inf else f"≤ {at_most:g}"
    _targets.append([label, f"{figure:.2f}", aim, "met" if at_least <= figure <= at_most else "MISSED"])


def show_targets() -> None:
    table("targets", ["target", "measured", "aim", ""], _targets)


def point(curve: str, latency: int, rows_per_rank: int, peer: Contender, ours: Contender) -> None:
    """Note a point of the manual's chart."""
    if not (peer.failed or ours.failed):
        record.points.append([curve, latency, rows_per_rank, peer.seconds / ours.seconds])


def shape(m: int, n: int, s: int | None = None) -> str:
    return f"{m:,} × {n}" + (f", s = {s}" if s else "")
