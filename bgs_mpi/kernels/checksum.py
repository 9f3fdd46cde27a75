"""The checksum of c/common.c. It takes a tenth of the time of zlib's, and needs no copy."""

import functools
from typing import Any

import numpy as np

from bgs_mpi.kernels.libraries import function, load


@functools.cache
def _routine() -> Any:
    return function(load("common"), "checksum", "an", returns="n")


def checksum_of_rows(A: np.ndarray) -> int:
    """32 bits, for a matrix of floating-point numbers whose rows are contiguous."""
    return _routine()(A, A.itemsize)
