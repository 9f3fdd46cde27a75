"""Feeding a matrix that is all there to a method."""

from collections.abc import Callable

import numpy as np

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement, ScalingNeeded
from bgs_mpi.calls.rounding import Witness
from bgs_mpi.errors import BreakdownError
from bgs_mpi.kernels import kernels_for
from bgs_mpi.methods import METHODS, sketching
from bgs_mpi.methods.auto import WIDE
from bgs_mpi.methods.intra import IntraOrtho, householder
from bgs_mpi.methods.method import Settings
from bgs_mpi.operators import InnerProduct
from bgs_mpi.panel import Panel, allocate, scaling

Progress = Callable[[int, int], None]
# For the result, its rank, and pivoting.
COPIES_OF_R = 8


def reserve(V: Panel, n: int, block_size: int) -> None:
    """For the first n columns of an empty panel, inside the call's agreement."""
    V.reserve(n, block_size)
    sketch = sketching.headroom(len(V.vacant(0)), n, V.dtype.itemsize) if block_size >= n else 0
    V.comm.headroom += COPIES_OF_R * n * n * np.result_type(V.dtype, float).itemsize + sketch


def readable(X: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """X as a panel can read it, and its columns' largest entries. It is a copy if a panel might have to clear NaN."""
    take = kernels_for("native", dtype).take
    if X.dtype == dtype and X.flags.f_contiguous and X.flags.aligned and np.isfinite(largest := take(X, X)).all():
        return X, largest
    V = allocate(len(X), X.shape[1], dtype)
    return V, take(V, X)


def weigh_by_probing(
    B: InnerProduct, V: Panel, X: np.ndarray, largest: np.ndarray, agreement: Agreement, name: str
) -> np.ndarray:
    """The sizes of columns in a matrix or a function, whose weights are known only once the ranks have agreed.

    Collective. The agreement must then be reached once more, or ride.
    """
    agreement.rows, agreement.needs_scaling, sizes = len(X), False, np.ones_like(largest)
    with agreement:
        B.probe()
        sizes = V.weighed(X, largest)
        arguments.require_finite(sizes, name)
    agreement.votes = scaling.votes(sizes)
    return sizes


def orthogonalize(
    V: Panel,
    sizes: np.ndarray,
    agreement: Agreement,
    block_size: int,
    method: str = "auto",
    intra: IntraOrtho = householder,
    drop: bool = False,
    progress: Progress | None = None,
    original: np.ndarray | None = None,
    may_shrink: bool = False,
) -> np.ndarray:
    """Factor the first vacant columns of an empty panel, whose sizes Kernels.take has found. Collective.

    The agreement is reached already, or rides on the first sum, or is left out. The last update stays in the queue.
    Returns the exponents that were taken out of the columns. `progress` is told the columns done, and their total.
    `original` is a copy of the columns, if there is one. With `may_shrink`, Q has fewer columns than a lone block if
    the inner product has no room for so many, as when weights are zero.
    """
    n = len(sizes)
    sketch = V.euclidean and agreement.settled and block_size >= n and sketching.pays(agreement.rows, n, V.comm.size)
    # R keeps a trace of every update, so it is enough to compare it in the last sums.
    witness = Witness(lambda: V.R, V.comm.size) if agreement.settled and V.comm.size > 1 else None
    original = None if agreement.needs_scaling else original
    settings = Settings(intra, drop=drop, lone_block=block_size >= n, sketch=sketch, original=original)

    def scale_and_factor() -> np.ndarray:
        exponents = agreement.scale(V.vacant(n), sizes)
        scheme = METHODS[method](V, settings)
        for start in range(0, n, block_size):
            if progress:
                progress(start, n)
            if start + block_size >= n and not scheme.pending:  # the flush may have no sum
                V.comm.witness = witness
            scheme.push(V.admit(min(block_size, n - start)))
        V.comm.witness = witness
        try:
            scheme.flush()
        except BreakdownError:
            if not may_shrink:
                raise
            scheme.settings = settings._replace(drop=True)
            scheme.flush()
        if progress:
            progress(n, n)
        return exponents

    try:
        return scale_and_factor()
    except ScalingNeeded:  # from the first sum, so the columns are still as they came
        V.truncate(0, 0)
        return scale_and_factor()
    finally:
        V.comm.witness = None


def combine_lone_block(V: Panel, C: np.ndarray, out: np.ndarray) -> None:
    """Write QC to `out`, which may be V's first columns, after `auto` has factored V as one block. That spends V."""
    if V.width >= WIDE:
        # Its last update is then in u and well-conditioned, so it can as well be applied to C. Q is never formed.
        C = V.withdraw_updates() @ C
    V.combination(C, out)
