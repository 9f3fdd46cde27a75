"""GMRES on the same panel and methods as qr."""

from bgs_mpi.krylov.gmres import gmres
from bgs_mpi.krylov.result import GMRESResult, Reason

__all__ = ["GMRESResult", "Reason", "gmres"]
