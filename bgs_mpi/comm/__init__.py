"""All communication. No other package imports mpi4py."""

from bgs_mpi.comm.communicator import Communicator
from bgs_mpi.comm.launch import library_version

__all__ = ["Communicator", "library_version"]
