"""A short, random stand-in for a very tall block, whose triangular factor nearly orthonormalizes the block itself."""

import numpy as np

from bgs_mpi.panel import Panel, allocate

# With this many rows per column, a sketch keeps all lengths to within about a third.
ROWS_PER_COLUMN = 8


def pays(rows: int, columns: int, ranks: int) -> bool:
    """Whether making and factoring a sketch takes clearly less time than one Gram matrix of the block."""
    return columns >= 64 and rows >= 8 * ROWS_PER_COLUMN * columns * ranks


def sketch(V: Panel, X: range) -> Panel:
    """Each rank adds its rows, with random signs, into a few. Not collective, and the same on every run."""
    block = V.columns(X)
    height = max(1, min(len(block), ROWS_PER_COLUMN * len(X)))
    layers, rest = divmod(len(block), height)
    # Sizes vary a little too, so that equal entries cannot cancel to nothing.
    weights = np.random.default_rng([0x736B, V.comm.rank]).uniform(-0.1, 0.1, len(block))
    weights = (weights + np.copysign(0.95, weights)).astype(V.dtype)
    split = layers * height
    short = allocate(height, len(X), V.dtype)
    stacked = block.T[:, :split].reshape(len(X), layers, height)
    np.einsum("jlr,lr->jr", stacked, weights[:split].reshape(layers, height), out=short.T)
    short[:rest] += weights[split:, None] * block[split:]
    return Panel(short, V.comm, V.kernels)
