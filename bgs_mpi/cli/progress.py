"""A progress bar on rank 0's standard error."""

import argparse
import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

from bgs_mpi.comm import Communicator

REDRAW_SECONDS = 0.2

_open_bar = contextlib.ExitStack()


def close_progress_bar() -> None:
    """Clear the line for a message. Any thread may call it."""
    _open_bar.close()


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

    # By default tqdm makes a lock between processes, which would outlive an abort.
    tqdm.set_lock(threading.RLock())

    with _open_bar:
        bar = _open_bar.enter_context(tqdm(desc=description, unit=f" {unit}", leave=False, miniters=0))

        def show(done: int, total: int | None = None, remark: str = "") -> None:
            if bar.disable:
                return
            bar.total = total
            bar.set_postfix_str(remark, refresh=False)
            # A new stage may be long and silent, so it is shown even if the last display was a moment ago.
            bar.mininterval = 0 if done == bar.n else REDRAW_SECONDS
            bar.update(done - bar.n)

        yield show
