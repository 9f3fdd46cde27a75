"""What a subcommand prints at its end: aligned lines for people, or one JSON object for programs."""

import json
import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.io.failures import escaped
from bgs_mpi.io.source import Doubt
from bgs_mpi.stats import Stats

# Goes up when a key is removed or changes its meaning, not when one is added.
FORMAT_VERSION = 1
LABELS = {
    "names": "columns",
    "isa": "instruction set",
    "syncs": "synchronizations",
    "seconds": "time",
    "ranks": "MPI ranks",
    "rank": "numerical rank",
    "dependent": "dependent columns (from 0)",
    "exchanges": "neighbour exchanges",
    "mpi": "MPI library",
    "blas": "BLAS",
    "threads": "BLAS threads",
    "kernel_threads": "threads per rank",
    "qd": "QD library",
    "variance_shares": "shares of the variance",
}
DIGITS = {"residual_norms": 10}
MOST_SHOWN = 12


def costs(stats: Stats, comm: Communicator) -> dict[str, Any]:
    """The part of a report that all solvers share. The time is the slowest rank's. Collective."""
    from bgs_mpi.kernels import instruction_set

    return {
        "ranks": comm.size,
        "backend": stats.backend,
        "isa": instruction_set(),
        "syncs": stats.syncs,
        "seconds": float(comm.max(np.array([stats.seconds]))[0]),
    }


def _for_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _for_json(value.tolist())
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, complex):
        return _for_json([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def printable(text: str) -> str:
    """Text from the input, with escapes for control characters and for what standard output cannot encode."""
    encoding = sys.stdout.encoding or "utf-8"
    return escaped(text).encode(encoding, "backslashreplace").decode(encoding)


def _in_words(value: Any, digits: int) -> str:
    if isinstance(value, list):
        more = f", ... ({len(value)} in all)" if len(value) > MOST_SHOWN else ""
        return ", ".join(_in_words(item, digits) for item in value[:MOST_SHOWN]) + more
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "none" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def print_report(comm: Communicator, as_json: bool, command: str, facts: Mapping[str, Any]) -> None:
    if comm.rank != 0:
        return
    facts = {key: _for_json(value) for key, value in facts.items()}
    if as_json:
        print(json.dumps({"format_version": FORMAT_VERSION, "command": command, **facts}), flush=True)
        return
    lines = []
    for key, value in facts.items():
        label = LABELS.get(key, key.replace("_", " "))
        if key == "notes":
            lines += [("warning" if isinstance(note, Doubt) else "note", note) for note in value]
        elif key in ("shape", "grid"):
            lines.append((label, " x ".join(map(str, value))))
        elif value != []:
            lines.append((label, _in_words(value, DIGITS.get(key, 3)) + " s" * (key == "seconds")))
    width = max(len(label) for label, _ in lines)
    print("\n".join(f"{label:{width}}  {printable(text)}" for label, text in lines), flush=True)
