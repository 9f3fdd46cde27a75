"""A progress bar on rank 0's standard error."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterator

from bgs_mpi.comm import Communicator

QUIET_SECONDS = 0.5


def add_progress_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress; without either flag, only on a terminal, which mpiexec and srun hide from the program",
    )


@contextlib.contextmanager
def progress_bar(
    args: argparse.Namespace, comm: Communicator, description: str, unit: str
) -> Iterator[Callable[..., None]]:
    """Give a function show(done, total=None, remark=""), which any rank may call. It never communicates."""
    if comm.rank != 0 or not (sys.stderr.isatty() if args.progress is None else args.progress):
        yield lambda *_, **__: None
        return

    from tqdm import tqdm

    with tqdm(desc=description, unit=f" {unit}", leave=False, delay=0 if args.progress else QUIET_SECONDS) as bar:

        def show(done: int, total: int | None = None, remark: str = "") -> None:
            bar.total = total
            bar.set_postfix_str(remark, refresh=False)
            bar.update(done - bar.n)

        yield show
