"""The entry point of Arnoldi's process, for those who build their own Krylov methods."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.prologue import public_call
from bgs_mpi.kernels import kernels_for
from bgs_mpi.krylov.arnoldi import SETTINGS, Arnoldi
from bgs_mpi.krylov.norms import global_norms, normalize
from bgs_mpi.methods import METHODS
from bgs_mpi.methods.stream import Stream
from bgs_mpi.operators import ComplexResult, Faults, Given, LinearMap, connect
from bgs_mpi.panel import Panel, allocate
from bgs_mpi.stats import Stats

# A column with no more than this share outside the space so far adds nothing to it. So much may A V − V H lack.
DEPENDENT = 3e-15


@dataclass(frozen=True, eq=False)
class ArnoldiResult:
    """A V[:, :H.shape[1]] = V H. It unpacks as V, H."""

    V: np.ndarray
    """This rank's rows of the orthonormal basis, in Fortran order."""
    H: np.ndarray
    """Block upper Hessenberg. It is square if the space has become invariant."""
    stats: Stats

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.V, self.H))


def arnoldi(A: Any, start: ArrayLike, steps: int, *, method: str = "auto", comm: Any = None) -> ArnoldiResult:
    """An orthonormal basis V of the Krylov space of `start`, with A V[:, :H.shape[1]] = V H. Collective.

    Parameters
    ----------
    A : Operator, sparse or dense matrix, function or LinearOperator
        As for `gmres`.
    start : array_like
        This rank's rows of one vector, or of a block.
    steps : int
        How often to apply A to the latest block. Each time takes one synchronization.
    method : str
        The block Gram-Schmidt scheme, as for `qr`.
    comm : mpi4py intracommunicator, optional
        COMM_WORLD by default.

    Returns
    -------
    ArnoldiResult
        V and H, in double precision, and `stats`. For s starting vectors, V has (steps + 1)·s columns, and H has
        steps·s. Dependent columns are left out, so there may be fewer. If the space becomes invariant, the
        process ends there, and H is square.

    Raises
    ------
    InputError
        If an argument is unusable, ranks disagree, or A gives a wrong shape or NaN.
    BreakdownError
        If a named method cannot go on, as a Cholesky method may at an invariant space.
    Error
        If A raises on some rank.

    Examples
    --------
    >>> import numpy as np
    >>> import bgs_mpi as bgs
    >>> rows = bgs.local_rows(100)
    >>> V, H = bgs.arnoldi(np.diag(2.0 ** -np.arange(100))[rows], np.ones(100)[rows], 12)
    >>> H.shape, round(float(np.linalg.eigvals(H[:12]).real.max()), 10)
    ((13, 12), 1.0)
    """
    with public_call("arnoldi", comm) as agreement:
        faults = Faults(agreement.comm)
        with agreement:
            block = arguments.finite_columns(start, "start")
            given = Given(A, "A", len(block))
            steps, method = arguments.count(steps, "steps", 0), arguments.choice(method, "method", METHODS)
            is_complex = given.is_complex or block.dtype.kind == "c"
            agreement.rows = len(block)
            agreement.facts |= {
                "the number of starting vectors": block.shape[1],
                "A": given.describe(),
                "whether the problem is complex": is_complex,
                "steps": steps,
                "method": method,
            }
        agreement.reach()
        (operator,) = connect([given], faults)
        steps = min(steps, agreement.rows)
        capacity = min(steps * block.shape[1], agreement.rows) + block.shape[1]
        try:
            return _decompose(operator, block, steps, method, capacity, complex if is_complex else float, faults)
        except ComplexResult:
            faults.first = None
        return _decompose(operator, block, steps, method, capacity, complex, faults)


def _decompose(
    A: LinearMap, start: np.ndarray, steps: int, method: str, capacity: int, number: type, faults: Faults
) -> ArnoldiResult:
    comm, dtype = faults.comm, np.dtype(number)
    with faults.agreement() as agreement:
        V = Panel(allocate(len(start), capacity, dtype), comm, kernels_for("native", dtype))
        process = Arnoldi(Stream(METHODS[method](V, SETTINGS)), faults, capacity, start.shape[1])
        copy = process.clear(start.shape[1])
        copy[...] = start
    agreement.reach()
    comm.stats.backend = V.kernels.name
    nonzero = [(column, norm) for column, norm in zip(copy.T, global_norms(copy.T, faults), strict=True) if norm]
    for place, (column, norm) in zip(copy.T, nonzero, strict=False):
        normalize(column, norm, place)
    if nonzero:
        process.start(process.clear(len(nonzero)), DEPENDENT)
    # A named method that has lost orthogonality does not see the space end.
    while process.frontier and len(process.dimensions) <= steps and V.width + len(process.frontier) <= capacity:
        process.expand(A, DEPENDENT)
    process.finish()
    return ArnoldiResult(V.columns(range(V.width)), process.hessenberg(), comm.stats)
