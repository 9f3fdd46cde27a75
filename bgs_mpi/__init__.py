"""Block Gram-Schmidt for tall, row-distributed matrices. The names below are the whole public interface."""

from bgs_mpi.distribution import local_rows
from bgs_mpi.errors import BreakdownError, Error, InputError, LaunchError

__version__ = "0.1.0"

__all__ = ["BreakdownError", "Error", "InputError", "LaunchError", "local_rows"]
