"""A short, random stand-in for a very tall block, whose triangular factor nearly orthonormalizes the block itself."""

import numpy as np

from bgs_mpi.panel import NOTHING, Panel, allocate

# With this many rows per column, a sketch keeps all lengths to within about a third.
ROWS_PER_COLUMN = 8
NARROWEST = 64
LONGEST_COLUMN = 2.0


def pays(rows: int, columns: int, ranks: int) -> bool:
    """Whether making and factoring a sketch takes clearly less time than one Gram matrix of the block."""
    return columns >= NARROWEST and rows >= 8 * ROWS_PER_COLUMN * columns * ranks


def headroom(rows: int, columns: int, itemsize: int) -> int:
    """The bytes for the sketch of that many local rows, its weights, and the backup of a slab."""
    return itemsize * (5 * rows + min(rows, 4096 + 16 * columns) * 2 * columns) if columns >= NARROWEST else 0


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
    Without an `original` to take it from, each slab of rows is backed up first, and X returns to within rounding.
    """
    block, whole, store = V.columns(X), range(len(X)), V.kernels.store()
    step = max(4096, 16 * len(X), 0 if original is None else len(block))
    backup = allocate(min(step, len(block)), len(X), V.dtype) if original is None else original
    # Off the diagonal the entries are small, and so are the errors of a plain sum over slabs.
    total, products = np.zeros((2, *T.shape), np.result_type(V.dtype, np.float64))
    squares, changed = np.zeros(len(X), np.longdouble), []
    for slab in (block[start : start + step] for start in range(0, len(block), step)):
        if original is None:
            backup = backup if len(backup) == len(slab) else allocate(len(slab), len(X), V.dtype)
            V.kernels.take(backup, slab)
        store.attach(slab, T)
        store.queue(whole, NOTHING, T, False, 0, 0)
        store.sweep(whole, whole, 0, products)
        total += products
        squares += products.diagonal().real
        if not squares.max() <= LONGEST_COLUMN**2:
            slab[...], squares[0] = backup, np.nan
            break
        changed.append(slab)
    np.fill_diagonal(total, squares)
    # R changes before the sum, which may be the last one in which ranks can compare it.
    earlier = V.rows_of_R(X).copy()
    V.rows_of_R(X)[...] = T @ earlier
    gram = V.comm.sum(total).astype(V.dtype)
    if np.isnan(gram[0, 0]):
        V.rows_of_R(X)[...] = earlier
        for slab in changed:
            slab[...] = slab @ T if original is None else original
        return None
    return gram
