"""bgs-mpi qr: factorize the matrix in a file."""

import argparse
import functools
from typing import Any

from bgs_mpi.cli import ending, options
from bgs_mpi.cli.names import BACKENDS, INTRA, METHODS
from bgs_mpi.cli.progress import progress_bar
from bgs_mpi.cli.report import costs, print_report
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.io import Outputs, input_paths

EXAMPLES = """\
  bgs-mpi qr snapshots.csv --r R.csv
  bgs-mpi qr run.h5:flow/X --json
  bgs-mpi qr 'step_*.nc:u' --q Q.npy
  mpiexec -n 4 bgs-mpi qr X.npy --method bcgsi+ls-mp --block-size 8 --q Q.npy"""


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "qr", "factorize X = QR, and measure the accuracy and cost", EXAMPLES)
    options.add_snapshot_arguments(parser)
    options.add_name_option(parser, "--method", METHODS, "auto", "the scheme between blocks")
    options.add_name_option(parser, "--intra", INTRA, "householder", "the QR of one block")
    parser.add_argument(
        "--block-size",
        type=options.positive_integer,
        metavar="S",
        help="columns per block (default: what is fastest with auto, else 16)",
    )
    options.add_name_option(parser, "--backend", BACKENDS, None, "the local arithmetic")
    options.add_rank_tolerance_option(parser)
    parser.add_argument("--q", type=options.output_path, metavar="Q.npy", help="write Q here")
    parser.add_argument("--r", type=options.small_output_path, metavar="R.npy", help="write R here, as .npy or .csv")
    options.add_common_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, comm: Communicator) -> int:
    from bgs_mpi.factorize import factorize
    from bgs_mpi.metrics import loss_of_orthogonality, relative_residual

    outputs = Outputs([args.q, args.r], comm, input_paths(args.files), by_rows=[args.q])
    with outputs, progress_bar(args, comm, "qr", "columns") as show:
        file = options.open_input(args, comm, functools.partial(show, 0, None))
        m, n = file.shape
        if m < n:
            advice = ". If its rows are the snapshots, give --snapshot-axis 0" * (args.snapshot_axis is None)
            raise InputError(f"{file.label} has more columns ({n}) than rows ({m}){advice}")
        file.require_memory(2 * n, "factorizing", square=n)
        if args.q:
            outputs.require_space(args.q, m * n * file.dtype.itemsize)
        show(0, n, "reading")
        X = file.read_dense()
        result = factorize(
            X,
            args.block_size,
            method=args.method,
            intra=args.intra,
            backend=args.backend,
            tol=args.tol,
            comm=comm.raw,
            progress=show,
        )
        Q, R = result
        show(n, n, "measuring")
        loss, residual = loss_of_orthogonality(Q, comm.raw), relative_residual(X, Q, R, comm.raw)
        show(n, n, "writing")
        if args.q:
            outputs.write_rows(args.q, Q)
        if args.r:
            outputs.write_array(args.r, R, file.names)
    facts = {
        "shape": file.shape,
        "dtype": file.dtype.name,
        "method": result.method,
        "block_size": result.block_size,
        "rank": result.rank,
        "dependent": result.dependent,
        "loss_of_orthogonality": loss,
        "residual": residual,
        **costs(result.stats, comm),
        "notes": file.notes(),
    }
    print_report(comm, args.json, "qr", facts)
    return ending.DONE
