"""Block Gram-Schmidt for tall, row-distributed matrices. The names below are the whole public interface."""

from bgs_mpi import gallery
from bgs_mpi.basis import Basis
from bgs_mpi.comm.distribution import local_rows
from bgs_mpi.errors import BreakdownError, Error, InputError, LaunchError
from bgs_mpi.factorize import QRResult, qr
from bgs_mpi.krylov import GMRESResult, Reason, gmres
from bgs_mpi.least_squares import LstsqResult, lstsq
from bgs_mpi.metrics import condition_number, loss_of_orthogonality, relative_residual
from bgs_mpi.stats import Recovery, Stats

__version__ = "0.1.0"

__all__ = [
    "Basis",
    "BreakdownError",
    "Error",
    "GMRESResult",
    "InputError",
    "LaunchError",
    "LstsqResult",
    "QRResult",
    "Reason",
    "Recovery",
    "Stats",
    "condition_number",
    "gallery",
    "gmres",
    "local_rows",
    "loss_of_orthogonality",
    "lstsq",
    "qr",
    "relative_residual",
]
