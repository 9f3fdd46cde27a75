"""A short, random stand-in for a very tall block, whose triangular factor nearly orthonormalizes the block itself."""

import numpy as np

from bgs_mpi.panel import NOTHING, Panel, allocate

# With this many rows per column, a sketch keeps all lengths to within about a third.
ROWS_PER_COLUMN = 8
NARROWEST = 64
LONGEST_COLUMN = 2.0
# Rows are put back this many at a time, so that there is no tall temporary.
SLAB_ROWS = 4096


def pays(rows: int, columns: int, ranks: int) -> bool:
    """Whether making and factoring a sketch takes clearly less time than one Gram matrix of the block."""
    return columns >= NARROWEST and rows >= 8 * ROWS_PER_COLUMN * columns * ranks


def headroom(rows: int, columns: int, itemsize: int) -> int:
    """The bytes for the sketch of that many local rows, its weights, and the putting back of a slab."""
    held_rows = min(rows, ROWS_PER_COLUMN * columns) + 2 * min(rows, SLAB_ROWS)
    return itemsize * (5 * rows + held_rows * columns) if columns >= NARROWEST else 0


def sketch(V: Panel, X: range) -> Panel:
    """Each rank adds its rows, with random signs, into a few. Not collective, and the same on every run."""
    block = V.columns(X)
    short = allocate(max(1, min(len(block), ROWS_PER_COLUMN * len(X))), len(X), V.dtype)
    # Sizes vary a little too, so that equal entries cannot cancel to nothing.
    weights = np.random.default_rng([0x736B, V.comm.rank]).uniform(-0.1, 0.1, len(block))
    weights += np.copysign(0.95, weights)
    V.kernels.fold(short, block, weights)
    return Panel(short, V.comm, V.kernels)


def try_to_normalize(V: Panel, X: range, T: np.ndarray, original: np.ndarray | None) -> np.ndarray | None:
    """X ← XT⁻¹, and then XᴴX, in one Allreduce, for a T that is only likely to give columns of norm about 1.

    Long columns would spoil X = VR for good. So if one grows too much on any rank, all put X back and return None.
    Without an `original` to take it from, the rows that would do harm stay as they are, and the others return to
    within rounding.
    """
    block, whole, store = V.columns(X), range(len(X)), V.kernels.store()
    products, refused = np.empty(T.shape, np.result_type(V.dtype, np.float64)), np.zeros(len(block), bool)
    store.attach(block, T)
    store.queue(whole, NOTHING, T, False, 0, 0)
    if original is None:
        store.try_sweep(whole, LONGEST_COLUMN**2, products, refused)
    else:
        store.sweep(whole, whole, 0, products)
    if refused.any() or not products.diagonal().real.max() <= LONGEST_COLUMN**2:
        products[0, 0] = np.nan
    # R changes before the sum, which may be the last one in which ranks can compare it.
    earlier = V.rows_of_R(X).copy()
    V.rows_of_R(X)[...] = T @ earlier
    gram = V.comm.sum(products).astype(V.dtype)
    if not np.isnan(gram[0, 0]):
        return gram
    V.rows_of_R(X)[...] = earlier
    if original is None:
        _multiply_rows(block, ~refused, T)
    else:
        block[...] = original
    return None


def _multiply_rows(block: np.ndarray, chosen: np.ndarray, T: np.ndarray) -> None:
    for start in range(0, len(block), SLAB_ROWS):
        slab, rows = block[start : start + SLAB_ROWS], chosen[start : start + SLAB_ROWS]
        slab[rows] = slab[rows] @ T
