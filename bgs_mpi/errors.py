"""The errors of bgs-mpi. A collective call raises the same one on every rank."""

import numpy as np


class Error(Exception):
    """Base class of every error that bgs-mpi raises."""


class InputError(Error, ValueError):
    """An argument or a file is unusable on at least one rank."""


class BreakdownError(Error, np.linalg.LinAlgError):
    """The chosen method cannot orthogonalize a block."""


class LaunchError(Error):
    """The processes were started in a way that leaves them unable to work together."""


def interrupted(owner: str) -> Error:
    return Error(
        f"this {owner} cannot be used any more: a call was interrupted in an update that cannot be undone. "
        "Load its last checkpoint, or start again"
    )
