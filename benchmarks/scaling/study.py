"""Running the cases of one study on the ranks of this job, and resuming it."""

import argparse
import itertools
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from bgs_mpi import InputError, gallery
from bgs_mpi.comm import Communicator
from bgs_mpi.io import on_rank_zero

from . import measure, results
from .results import Case, Run

# Rows of the whole matrix for the strong study, and rows per rank for the others.
DEFAULT_ROWS = {
    "strong": [1_000_000],
    "weak": [100_000],
    "delay": [1_000, 10_000, 100_000],
    "calibration": [300, 3_000, 30_000, 200_000],
}
DEFAULT_DELAYS = [0.0, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3]


def list_cases(args: argparse.Namespace, ranks: int) -> list[Case]:
    """Methods vary fastest, so that those which are compared meet the machine in the same state."""
    if args.delays and args.study != "delay":
        raise InputError("--delays goes with the delay study only")
    sizes = [rows if args.study == "strong" else rows * ranks for rows in args.rows or DEFAULT_ROWS[args.study]]
    if not max(args.block_sizes) <= args.columns <= min(sizes):
        raise InputError(
            f"block size ≤ columns ≤ rows must hold, but they are {max(args.block_sizes)}, {args.columns}, {min(sizes)}"
        )
    delays = (args.delays or DEFAULT_DELAYS) if args.study == "delay" else [0.0]
    return [
        Case(args.study, rows, args.columns, args.kappa, block_size, method, ranks, delay)
        for rows, block_size, delay, method in itertools.product(sizes, args.block_sizes, delays, args.methods)
    ]


def run_study(args: argparse.Namespace, comm: Communicator) -> None:
    cases = list_cases(args, comm.size)
    machine = measure.describe_machine(comm)
    # A file for each job: appends from several nodes to one file can overwrite each other on NFS.
    path = args.out / f"{args.study}-{comm.size}.jsonl"
    done = on_rank_zero(comm, lambda: _finished_cases(path, machine))
    remaining = [case for case in cases if case not in done]
    if comm.rank == 0:
        print(f"{path}: {len(remaining)} of {len(cases)} cases to run", flush=True)
    for rows, same_matrix in itertools.groupby(remaining, lambda case: case.rows):
        X = gallery.geometric(rows, args.columns, args.kappa, comm=comm.raw)
        for case in same_matrix:
            timing = measure.time_case(case, X, args.repeats, comm)
            allreduce = measure.time_allreduce(comm) if case.study == "calibration" else []
            if comm.rank == 0:
                results.append(path, Run(case, timing, machine, datetime.now(timezone.utc).isoformat(), allreduce))
                outcome = f"{timing.seconds * 1e3:.4g} ms" if timing else "breakdown"
                delay = f", emulated delay {case.delay * 1e6:g} µs" if case.delay else ""
                print(f"{rows} × {case.columns}, s = {case.block_size}, {case.method}{delay}: {outcome}", flush=True)


def _finished_cases(path: Path, machine: dict[str, Any]) -> set[Case]:
    """A case counts only if it ran on the same kind of machine, with the same software."""
    return {run.case for run in results.resume(path) if _setup(run.machine) == _setup(machine)}


def _setup(machine: dict[str, Any]) -> dict[str, Any]:
    return {**machine, "first_host": None}
