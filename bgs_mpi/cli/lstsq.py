"""bgs-mpi lstsq: a least-squares problem from two files."""

import argparse
from typing import Any

import numpy as np

from bgs_mpi.cli import ending, options
from bgs_mpi.cli.progress import progress_bar
from bgs_mpi.cli.report import MOST_SHOWN, costs, print_report
from bgs_mpi.comm import Communicator
from bgs_mpi.io import MatrixFile, Outputs, split_name

EXAMPLES = """\
  bgs-mpi lstsq design.csv observed.csv
  mpiexec -n 4 bgs-mpi lstsq fit.mat:A fit.mat:b --x x.npy"""


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "lstsq", "find the shortest x that minimizes the norm of Ax - B", EXAMPLES)
    parser.add_argument("matrix", metavar="A", help="the matrix, which is made dense")
    parser.add_argument("rhs", metavar="B", help="the right-hand sides, one a column")
    options.add_rank_tolerance_option(parser)
    parser.add_argument("--x", type=options.output_path, metavar="x.npy", help="write the solution here")
    options.add_common_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, comm: Communicator) -> int:
    from bgs_mpi.least_squares import lstsq

    with Outputs([args.x], comm, inputs=[split_name(name)[0] for name in (args.matrix, args.rhs)]) as outputs:
        matrix = MatrixFile(args.matrix, comm, decimal=args.decimal)
        rhs = MatrixFile.right_hand_sides(args.rhs, matrix)
        n, count = matrix.shape[1], rhs.shape[1]
        matrix.require_memory(2 * (n + count), "least squares with", square=n)
        with progress_bar(args, comm, "lstsq", "stages") as show:
            show(0, 2, "reading")
            A, B = matrix.read_dense(), rhs.read_dense()
            show(1, 2, "solving")
            result = lstsq(A, B[:, 0] if count == 1 else B, tol=args.tol, comm=comm.raw)
        if args.x:
            outputs.write_array(args.x, result.x)
    facts = {
        "shape": matrix.shape,
        "dtype": result.x.dtype.name,
        "right_hand_sides": count,
        "rank": result.rank,
        "residual_norms": np.atleast_1d(result.residual_norms),
        **costs(result.stats, comm),
        "notes": matrix.notes() + rhs.notes(),
    }
    print_report(comm, args.json, "lstsq", facts)
    if comm.rank == 0 and not (args.json or args.x):
        _print_solution(result.x.reshape(n, count))
    return ending.DONE


def _print_solution(x: np.ndarray) -> None:
    """The coefficients of a small fit are what its user came for."""
    if len(x) > 2 * MOST_SHOWN or x.shape[1] > MOST_SHOWN:
        print("\nx is too large to print. Save it with --x x.npy")
    else:
        print("\nx", *("  ".join(f"{entry!s:>24}" for entry in row) for row in x), sep="\n")
