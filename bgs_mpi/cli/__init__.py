"""The command line. This module imports next to nothing, so that Ctrl-C is handled from the start."""

import signal
import sys
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command on this rank, and return its exit status."""
    try:
        from bgs_mpi.cli.dispatch import dispatch

        return dispatch(arguments)
    # An extension module that is interrupted while it loads answers with an ImportError.
    except (KeyboardInterrupt, ImportError) as error:
        if not any(isinstance(cause, KeyboardInterrupt) for cause in (error, error.__cause__, error.__context__)):
            raise
        print("bgs-mpi: error: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
