"""Matrix files, read and written by all ranks together."""

from bgs_mpi.io.output import Outputs, discard_unfinished, withhold_results
from bgs_mpi.io.reading import MatrixFile
from bgs_mpi.io.source import input_paths, split_name
from bgs_mpi.io.together import on_every_rank, on_rank_zero

__all__ = [
    "MatrixFile",
    "Outputs",
    "discard_unfinished",
    "input_paths",
    "on_every_rank",
    "on_rank_zero",
    "split_name",
    "withhold_results",
]
