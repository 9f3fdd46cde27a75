"""All communication. No other package imports mpi4py."""

from bgs_mpi.comm.communicator import HEADER, Communicator
from bgs_mpi.comm.launch import library_version

__all__ = ["HEADER", "Communicator", "library_version"]
