"""From the arguments to a subcommand, which is a module with add_parser(subparsers) and run(args, comm) -> exit status.

Every subcommand is imported to build the parser, so each imports the numerical code inside its run().
"""

import argparse
import contextlib
import io
import shlex
import sys
from collections.abc import Sequence

from bgs_mpi import __version__
from bgs_mpi.cli import ending, info, lstsq, qr, solve, stability, svd
from bgs_mpi.comm import Communicator, launch
from bgs_mpi.errors import BreakdownError, Error, InputError, LaunchError

SUBCOMMANDS = (qr, svd, lstsq, solve, stability, info)

EPILOG = """\
examples:
  bgs-mpi qr X.npy --q Q.npy --r R.npy
  mpiexec -n 4 bgs-mpi solve A.mtx b.csv --jacobi --x x.npy
  bgs-mpi qr --help

exit status: 0 done, 1 breakdown or no convergence, 2 bad input, 3 internal error, 130 interrupted"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bgs-mpi",
        description="Block Gram-Schmidt for tall matrices. Run it alone, or under mpiexec or srun.",
        epilog=EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"bgs-mpi {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for subcommand in SUBCOMMANDS:
        subcommand.add_parser(subparsers)
    return parser


def _parse(arguments: Sequence[str]) -> argparse.Namespace | None:
    """Parse before MPI starts, so that --help works on a login node where it cannot. One process speaks.

    A mistake gives None if there are other ranks: they may have other arguments, and be waiting for this one.
    """
    rank, size, _ = launch.place()
    try:
        with contextlib.ExitStack() as silence:
            if rank > 0:
                silence.enter_context(contextlib.redirect_stdout(io.StringIO()))
                silence.enter_context(contextlib.redirect_stderr(io.StringIO()))
            return build_parser().parse_args(arguments)
    except SystemExit as request:
        if request.code and (rank > 0 or size > 1):
            return None
        raise


def _require_same(arguments: Sequence[str], comm: Communicator) -> None:
    """Ranks that name different files would each read their own rows of another matrix."""
    commands = comm.allgather(shlex.join(map(str, arguments)))
    for rank, command in enumerate(commands):
        if command != commands[0]:
            raise InputError(
                f"ranks were given different arguments: `{commands[0]}` on rank 0, but `{command}` on rank {rank}. "
                f"If you mean to run independent copies, set {launch.OVERRIDE}=1."
            )


def dispatch(arguments: Sequence[str] | None) -> int:
    """Run one command on this rank, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    args = _parse(arguments)
    try:
        comm = Communicator()
    except LaunchError as error:
        if launch.is_first_to_notice():
            ending.complain(str(error))
        else:
            ending.let_rank_zero_speak()
        return ending.BAD_INPUT
    with ending.whole_job_ends_together(comm):
        try:
            _require_same(arguments, comm)
            status = ending.BAD_INPUT if args is None else args.run(args, comm)
        except Error as error:
            if comm.rank == 0:
                ending.complain(str(error))
            status = ending.NUMERICAL_FAILURE if isinstance(error, BreakdownError) else ending.BAD_INPUT
        sys.stdout.flush()
        # A launcher may kill the job at the first failing exit, so nobody leaves before rank 0 has printed.
        return comm.broadcast(status)
