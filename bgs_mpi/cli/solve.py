"""bgs-mpi solve: a square linear system from files, by GMRES."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from bgs_mpi.cli import ending, options
from bgs_mpi.cli.history_figure import plot_history
from bgs_mpi.cli.progress import progress_bar
from bgs_mpi.cli.report import costs, print_report
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.io import MatrixFile, Outputs, on_every_rank, split_name

EXAMPLES = """\
  bgs-mpi solve A.mtx.gz --jacobi --plot history.png
  mpiexec -n 4 bgs-mpi solve A.npz b.npy --step 5 --rtol 1e-10 --x x.npy"""
ADVICE = {
    "maxiter": "the iteration limit was reached. Try a larger --maxiter or --restart",
    "stagnation": "the residual stopped falling. Try a larger --restart or --rtol",
    "breakdown": "the Krylov space ended short of a solution, so A may be singular",
}
DEFAULT_RESTART = 60


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "solve", "solve Ax = B by block or s-step GMRES", EXAMPLES)
    count = options.positive_integer
    parser.add_argument("matrix", metavar="A", help="a square matrix, sparse or dense")
    parser.add_argument(
        "rhs", metavar="B", nargs="?", help="the right-hand sides, one a column (default: A times ones)"
    )
    parser.add_argument("--step", type=count, default=1, metavar="S", help="products per synchronization (default: 1)")
    parser.add_argument(
        "--restart",
        type=count,
        default=DEFAULT_RESTART,
        metavar="N",
        help="iterations per cycle (default: %(default)s)",
    )
    parser.add_argument(
        "--maxiter",
        type=count,
        metavar="N",
        help="iterations in all (default: 10 times the order of A, at least 10000)",
    )
    parser.add_argument(
        "--rtol",
        type=options.tolerance,
        default=1e-8,
        metavar="T",
        help="the relative residual to reach (default: 1e-8)",
    )
    parser.add_argument("--jacobi", action="store_true", help="precondition on the right with the diagonal of A")
    parser.add_argument("--x", type=options.output_path, metavar="x.npy", help="write the solution here")
    parser.add_argument(
        "--plot",
        type=functools.partial(options.output_path, suffixes=(".png", ".pdf", ".svg")),
        metavar="FILE",
        help="draw the residual history as .png, .pdf or .svg",
    )
    options.add_common_options(parser)
    parser.set_defaults(run=run)


def _row_sums(A: Any) -> np.ndarray:
    """A times ones, without a vector of the full length on every rank."""
    return np.asarray(A.sum(axis=1, dtype=np.result_type(A.dtype, float))).reshape(-1, 1)


def _jacobi(A: Any, matrix: MatrixFile) -> Callable[[np.ndarray], np.ndarray]:
    diagonal = A.diagonal(matrix.rows.start) if A.shape[0] else np.empty(0, A.dtype)
    if (zeros := np.flatnonzero(diagonal == 0)).size:
        row = matrix.rows.start + zeros[0] + 1
        raise InputError(f"--jacobi divides by the diagonal of {matrix.path}, which is zero in row {row} (from 1)")
    return lambda block: block / diagonal[:, None]


def run(args: argparse.Namespace, comm: Communicator) -> int:
    from bgs_mpi.krylov import gmres

    inputs = [split_name(name)[0] for name in (args.matrix, args.rhs) if name is not None]
    with Outputs([args.x, args.plot], comm, inputs) as outputs:
        matrix = MatrixFile(args.matrix, comm, decimal=args.decimal)
        m, n = matrix.shape
        if m != n:
            raise InputError(f"{matrix.path} is {m} x {n}, and solve needs a square matrix. For a tall one, use lstsq")
        rhs = None if args.rhs is None else MatrixFile.right_hand_sides(args.rhs, matrix)
        count = 1 if rhs is None else rhs.shape[1]
        # A longer cycle gets its memory as it goes, and may well converge before it is all needed.
        basis = min(n, (min(args.restart, DEFAULT_RESTART) + 1) * (count if args.step == 1 else 1))
        matrix.require_memory(basis + 3 * count, "GMRES on")
        with progress_bar(args, comm, "solve", "iterations") as show:
            show(0, None, "reading")
            A = matrix.read()
            B = _row_sums(A) if rhs is None else rhs.read_dense()
            result = gmres(
                A,
                B[:, 0] if count == 1 else B,
                M=on_every_rank(comm, lambda: _jacobi(A, matrix)) if args.jacobi else None,
                rtol=args.rtol,
                restart=args.restart,
                maxiter=args.maxiter,
                step=args.step,
                comm=comm.raw,
                callback=lambda iteration, residuals: show(iteration, None, f"residual {residuals.max():.1e}"),
            )
        if args.x:
            outputs.write_rows(args.x, result.x)
        if args.plot:
            outputs.write(args.plot, lambda path: plot_history(path, result.history, args.rtol, matrix.path.name))
    reason = result.reason.name.lower()
    rhs_notes = ["no B was given, so b = A*1 and the exact solution is all ones"] if rhs is None else rhs.notes()
    facts = {
        "shape": matrix.shape,
        "dtype": result.x.dtype.name,
        "right_hand_sides": count,
        "converged": result.converged,
        "reason": reason,
        "iterations": result.iterations,
        "residuals": result.residuals,
        **costs(result.stats, comm),
        "exchanges": result.stats.exchanges,
        "notes": matrix.notes() + rhs_notes,
    }
    print_report(comm, args.json, "solve", facts)
    if not result.converged and comm.rank == 0:
        kept = f". The last iterate is in {args.x}" if args.x else ""
        ending.complain(f"no convergence: {ADVICE[reason]}{kept}")
    return ending.DONE if result.converged else ending.NUMERICAL_FAILURE
