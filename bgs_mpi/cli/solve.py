"""bgs-mpi solve: a square linear system from files, by GMRES."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from bgs_mpi.cli import ending, options
from bgs_mpi.cli.history_figure import plot_history
from bgs_mpi.cli.names import METHODS
from bgs_mpi.cli.progress import progress_bar
from bgs_mpi.cli.report import costs, print_report
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.io import MatrixFile, Outputs, input_paths, on_every_rank

EXAMPLES = """\
  bgs-mpi solve A.mtx.gz --jacobi --plot history.png
  mpiexec -n 4 bgs-mpi solve A.npz b.npy --step 5 --rtol 1e-10 --x x.npy"""
ADVICE = {
    "maxiter": "the iteration limit was reached. Try a larger --maxiter or --restart, or --ilu",
    "stagnation": "the residual stopped falling. Try a larger --restart or --rtol",
    "breakdown": "the method broke down short of a solution. Try --method auto; A may also be singular",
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
    options.add_name_option(parser, "--method", METHODS, "auto", "the block Gram-Schmidt scheme")
    one_of = parser.add_mutually_exclusive_group()
    one_of.add_argument("--jacobi", action="store_true", help="precondition on the right with the diagonal of A")
    one_of.add_argument("--ilu", action="store_true", help="the same with an incomplete LU of each rank's block of A")
    parser.add_argument("--x", type=options.output_path, metavar="x.npy", help="write the solution here")
    options.add_plot_option(parser, "the residual history")
    options.add_common_options(parser)
    parser.set_defaults(run=run)


def _row_sums(A: Any) -> np.ndarray:
    """A times ones, without a vector of the full length on every rank."""
    return np.asarray(A.sum(axis=1, dtype=np.result_type(A.dtype, float))).reshape(-1, 1)


def _jacobi(A: Any, matrix: MatrixFile) -> Callable[[np.ndarray], np.ndarray]:
    diagonal = A.diagonal(matrix.rows.start) if A.shape[0] else np.empty(0, A.dtype)
    if (zeros := np.flatnonzero(diagonal == 0)).size:
        row = matrix.rows.start + zeros[0] + 1
        raise InputError(f"--jacobi divides by the diagonal of {matrix.label}, which is zero in row {row} (from 1)")
    return lambda block: block / diagonal[:, None]


def _block_ilu(A: Any, matrix: MatrixFile) -> Callable[[np.ndarray], np.ndarray]:
    """Block Jacobi: each rank factors its own diagonal block, so M needs no messages."""
    from scipy.sparse import csc_matrix
    from scipy.sparse.linalg import spilu

    rows = matrix.rows
    if rows.start == rows.stop:
        return lambda block: block
    try:
        factors = spilu(csc_matrix(A[:, rows.start : rows.stop], dtype=np.result_type(A.dtype, float)))
    except RuntimeError as error:
        raise InputError(
            f"--ilu cannot factor the diagonal block of {matrix.label} in rows {rows.start + 1} to {rows.stop} "
            f"({str(error).strip()}). Try fewer ranks, or no preconditioner"
        ) from None

    def solve(block: np.ndarray) -> np.ndarray:
        if block.dtype.kind == "c" and A.dtype.kind != "c":  # real factors take only real vectors
            return factors.solve(block.real) + 1j * factors.solve(block.imag)
        return factors.solve(block)

    return solve


def run(args: argparse.Namespace, comm: Communicator) -> int:
    from bgs_mpi.krylov import gmres

    outputs = Outputs([args.x, args.plot], comm, input_paths([args.matrix, args.rhs]), by_rows=[args.x])
    with outputs, progress_bar(args, comm, "solve", "iterations") as show:
        matrix = options.open_input(args, comm, functools.partial(show, 0, None))
        m, n = matrix.shape
        if m != n:
            raise InputError(f"{matrix.label} is {m} x {n}, and solve needs a square matrix. For a tall one, use lstsq")
        rhs = None if args.rhs is None else MatrixFile.right_hand_sides(args.rhs, matrix, args.header[1])
        count = 1 if rhs is None else rhs.shape[1]
        # A longer cycle gets its memory as it goes, and may well converge before it is all needed.
        basis = min(n, (min(args.restart, DEFAULT_RESTART) + 1) * (count if args.step == 1 else 1))
        matrix.require_memory(basis + 6 * count, "GMRES on")
        show(0, None, "reading")
        A = matrix.read()
        B = _row_sums(A) if rhs is None else rhs.read_dense()
        preconditioner = _jacobi if args.jacobi else _block_ilu if args.ilu else None
        result = gmres(
            A,
            B[:, 0] if count == 1 else B,
            M=None if preconditioner is None else on_every_rank(comm, lambda: preconditioner(A, matrix)),
            rtol=args.rtol,
            restart=args.restart,
            maxiter=args.maxiter,
            step=args.step,
            method=args.method,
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
        kept = f". The best iterate is in {args.x}" if args.x else ""
        ending.complain(f"no convergence: {ADVICE[reason]}{kept}")
    return ending.DONE if result.converged else ending.NUMERICAL_FAILURE
