"""Matrix files, read and written by all ranks together."""

from bgs_mpi.io.output import Outputs, discard_unfinished
from bgs_mpi.io.reading import MatrixFile
from bgs_mpi.io.source import split_name
from bgs_mpi.io.together import on_every_rank, on_rank_zero

__all__ = ["MatrixFile", "Outputs", "discard_unfinished", "on_every_rank", "on_rank_zero", "split_name"]
