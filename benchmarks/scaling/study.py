"""Running the cases of one study on the ranks of this job, and resuming it."""

import argparse
import itertools
from collections.abc import Callable
from datetime import datetime, timezone
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from bgs_mpi import InputError, gallery
from bgs_mpi.comm import Communicator
from bgs_mpi.comm.launch import alone
from bgs_mpi.io import on_rank_zero

from . import measure, results
from .crossover import MIXED, REORTHOGONALIZED, UNIFORM
from .results import U2_STUDIES, Case, Run

# Rows of the whole matrix for the strong study, and rows per rank for the others.
DEFAULT_ROWS = {
    "strong": [1_000_000],
    "weak": [100_000],
    "delay": [1_000, 10_000, 100_000],
    "calibration": [300 * 3**power for power in range(7)],
    **{name: [500, 2_000, 10_000, 50_000, 200_000] for name in U2_STUDIES},
}
PAPER_METHODS = [REORTHOGONALIZED, UNIFORM, MIXED]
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
    methods = args.methods or (PAPER_METHODS if args.study in U2_STUDIES else [*PAPER_METHODS, "auto"])
    # Either keeps uκ² below 1, as bcgsi+ls needs.
    kappa = args.kappa or (1e3 if args.study == "u2-float32" else 1e6)
    return [
        Case(args.study, rows, args.columns, kappa, block_size, method, ranks, delay)
        for rows, block_size, delay, method in itertools.product(sizes, args.block_sizes, delays, methods)
    ]


def run_study(args: argparse.Namespace, comm: Communicator) -> None:
    """The methods that are to be compared take turns, and are saved together."""
    cases = list_cases(args, comm.size)
    machine = measure.describe_machine(comm)
    path = _results_file(args.out, cases[0])
    done = on_rank_zero(comm, lambda: _finished_cases(path, machine))
    remaining = [case for case in dict.fromkeys(cases) if case not in done]
    if comm.rank == 0:
        print(f"{path}: {len(remaining)} of {len(cases)} cases to run", flush=True)
    for _, same_rows in itertools.groupby(remaining, lambda case: case.rows):
        matrix = _matrices(comm)
        for _, rivals in itertools.groupby(same_rows, lambda case: (case.block_size, case.delay)):
            _run_in_turn(list(rivals), args, comm, machine, matrix)


def run_together(cases: list[Case], args: argparse.Namespace, comm: Communicator) -> None:
    """Cases of any studies, on all ranks or on one, all taking turns."""
    for path in {_results_file(args.out, case): None for case in cases}:
        on_rank_zero(comm, partial(results.resume, path))
    _run_in_turn(cases, args, comm, measure.describe_machine(comm), _matrices(comm))


def _run_in_turn(
    cases: list[Case],
    args: argparse.Namespace,
    comm: Communicator,
    machine: dict[str, Any],
    matrix: Callable[[Case], np.ndarray],
) -> None:
    probes = []

    def probe() -> None:
        if any(case.study == "calibration" for case in cases):
            probes.append(measure.time_allreduce(comm))

    timings = measure.time_in_turn(cases, args.repeats, comm, matrix, each_round=probe)
    finished = datetime.now(timezone.utc).isoformat()
    for case, timing in zip(cases, timings, strict=False):
        allreduce = np.median(probes, axis=0).tolist() if case.study == "calibration" else []
        used = machine | {"nodes": min(machine["nodes"], case.ranks)}
        results.append(_results_file(args.out, case), Run(case, timing, used, finished, allreduce))
        outcome = f"{timing.seconds * 1e3:.4g} ms" if timing else "breakdown"
        delay = f", emulated delay {case.delay * 1e6:g} µs" if case.delay else ""
        print(f"{case.rows} × {case.columns}, s = {case.block_size}, {case.method}{delay}: {outcome}", flush=True)


def _matrices(comm: Communicator) -> Callable[[Case], np.ndarray]:
    """A source of this rank's rows for each case, which makes each matrix once."""

    @cache
    def make(rows: int, columns: int, kappa: float, dtype: str, ranks: int) -> np.ndarray:
        X = gallery.geometric(rows, columns, kappa, comm=comm.raw if ranks == comm.size else alone())
        return np.asfortranarray(X, dtype)

    return lambda case: make(case.rows, case.columns, case.kappa, case.dtype, case.ranks)


def _results_file(folder: Path, case: Case) -> Path:
    """One for each job, since appends from several nodes to one file can overwrite each other on NFS."""
    return folder / f"{case.study}-{case.ranks}.jsonl"


def _finished_cases(path: Path, machine: dict[str, Any]) -> set[Case]:
    """A case counts only if it ran on the same kind of machine, with the same software."""
    return {run.case for run in results.resume(path) if _setup(run.machine) == _setup(machine)}


def _setup(machine: dict[str, Any]) -> dict[str, Any]:
    return {**machine, "first_host": None}
