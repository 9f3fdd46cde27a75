"""The Python side of c/text.c."""

import numpy as np

from bgs_mpi.kernels.libraries import function, load


def count_plain_lines(data: bytes, indices: int, width: int) -> int:
    """The number of lines, if each is `indices` unsigned integers and then numbers, `width` words in all. Else 0."""
    count = function(load("common"), "count_plain_lines", "pnnn", returns="n")
    return count(np.frombuffer(data, np.uint8), len(data), indices, width)
