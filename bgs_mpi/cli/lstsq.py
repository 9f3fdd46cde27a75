"""bgs-mpi lstsq: a least-squares problem from two files."""

import argparse
import functools
from typing import Any

import numpy as np

from bgs_mpi.cli import ending, options
from bgs_mpi.cli.progress import progress_bar
from bgs_mpi.cli.report import MOST_SHOWN, costs, print_report, printable
from bgs_mpi.comm import Communicator
from bgs_mpi.io import MatrixFile, Outputs, input_paths, on_every_rank, split_name

EXAMPLES = """\
  bgs-mpi lstsq design.csv observed.csv
  bgs-mpi lstsq data.csv:height,age data.csv:weight --intercept --x x.csv
  mpiexec -n 4 bgs-mpi lstsq fit.mat:A fit.mat:b --x x.npy"""


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "lstsq", "find the shortest x that minimizes the norm of Ax - B", EXAMPLES)
    parser.add_argument("matrix", metavar="A", help="the matrix, which is made dense")
    parser.add_argument("rhs", metavar="B", help="the right-hand sides, one a column")
    options.add_rank_tolerance_option(parser)
    parser.add_argument("--intercept", action="store_true", help="put a column of ones before those of A")
    parser.add_argument(
        "--x", type=options.small_output_path, metavar="x.npy", help="write the solution here, as .npy or .csv"
    )
    options.add_common_options(parser)
    parser.set_defaults(run=run)


def _with_ones(A: np.ndarray) -> np.ndarray:
    design = np.ones((len(A), 1 + A.shape[1]), A.dtype, order="F")
    design[:, 1:] = A
    return design


def run(args: argparse.Namespace, comm: Communicator) -> int:
    from bgs_mpi.least_squares import lstsq

    outputs = Outputs([args.x], comm, input_paths([args.matrix, args.rhs]))
    with outputs, progress_bar(args, comm, "lstsq", "stages") as show:
        matrix = options.open_input(args, comm, functools.partial(show, 0, 2))
        rhs = MatrixFile.right_hand_sides(args.rhs, matrix, args.header[1])
        n, count = matrix.shape[1] + args.intercept, rhs.shape[1]
        matrix.require_memory(2 * (n + count), "least squares with", square=min(n, matrix.shape[0]))
        show(0, 2, "reading")
        A, B = matrix.read_dense(), rhs.read_dense()
        if args.intercept:
            A = on_every_rank(comm, functools.partial(_with_ones, A))
        show(1, 2, "solving")
        result = lstsq(A, B[:, 0] if count == 1 else B, tol=args.tol, comm=comm.raw)
        names = ["intercept", *matrix.labels] if args.intercept else matrix.names
        if args.x:
            columns = (rhs.names or ["x"]) if count == 1 else rhs.labels
            outputs.write_array(args.x, result.x, columns if names else None, names)
    # Where the user asked for no names, the lines of x stay numbers alone, for scripts that read them.
    labelled = names is not None and (args.intercept or split_name(args.matrix)[1] is not None)
    prints_x = not (args.json or args.x)
    facts = {
        "shape": (matrix.shape[0], n),
        **({"names": names} if names and not (labelled and prints_x) else {}),
        "dtype": result.x.dtype.name,
        "right_hand_sides": count,
        "rank": result.rank,
        "residual_norms": np.atleast_1d(result.residual_norms),
        **({"x": result.x} if args.json and not args.x else {}),
        **costs(result.stats, comm),
        "notes": list(dict.fromkeys(matrix.notes() + rhs.notes())),
    }
    print_report(comm, args.json, "lstsq", facts)
    if comm.rank == 0 and prints_x:
        _print_solution(result.x.reshape(n, count), names if labelled else None, rhs.names)
    return ending.DONE


def _print_solution(x: np.ndarray, rows: list[str] | None, columns: list[str] | None) -> None:
    """The coefficients of a small fit are what its user came for."""
    if len(x) > 2 * MOST_SHOWN or x.shape[1] > MOST_SHOWN:
        print("\nx is too large to print. Save it with --x x.npy or --x x.csv")
        return
    labels = ["x", *map(printable, rows or [""] * len(x))]
    table = [map(printable, columns) if rows and columns else [], *x]
    width = max(map(len, labels)) + 2 if rows else 0
    print()
    for label, entries in zip(labels, table, strict=True):
        print((f"{label:{width}}" + "  ".join(f"{entry!s:>24}" for entry in entries)).rstrip())
