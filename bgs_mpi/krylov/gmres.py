"""The entry point of GMRES: its arguments, and the result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.calls.prologue import library_call
from bgs_mpi.calls.rounding import rounding_facts
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.kernels import kernels_for
from bgs_mpi.krylov.restarts import Controls, RestartedGMRES
from bgs_mpi.krylov.result import GMRESResult
from bgs_mpi.methods import METHODS
from bgs_mpi.operators import ComplexResult, Faults, Given
from bgs_mpi.panel import Panel, allocate

LEAST_DEFAULT_MAXITER = 10_000
# A huge `restart` means "never", not "reserve that much": beyond this many iterations the panel grows as needed.
RESERVED_ITERATIONS = 200


def gmres(
    A: Any,
    b: ArrayLike,
    *,
    x0: ArrayLike | None = None,
    M: Any = None,
    rtol: ArrayLike = 1e-8,
    atol: ArrayLike = 0.0,
    restart: int = 60,
    maxiter: int | None = None,
    step: int = 1,
    method: str = "auto",
    comm: Any = None,
    callback: Callable[[int, np.ndarray], object] | None = None,
) -> GMRESResult:
    """Solve Ax = b by restarted block GMRES, in double precision. Collective.

    A, M: this rank's rows of a sparse or dense matrix, or a function or LinearOperator that maps local blocks to
        local blocks. M approximates the inverse of A, and is applied on the right.
    b, x0: this rank's rows of one vector, or of several columns.
    rtol, atol: a column has converged when ‖b − Ax‖ ≤ max(rtol‖b‖, atol). Each is a number, or one per column.
    restart, maxiter: Krylov dimensions per right-hand side, in a cycle and in all. By default maxiter is ten times
        the order of A, and at least 10,000.
    step: products per synchronization. Above 1, several right-hand sides are solved in turn.
    callback: called on every rank as callback(iteration, residuals), with the estimates of `history`.
    """
    communicator = Communicator(comm)
    with library_call(communicator):
        with Agreement(communicator) as agreement:
            B = _vectors(b, "b")
            guess = None if x0 is None else _vectors(x0, "x0")
            if guess is not None and guess.shape != B.shape:
                raise InputError(f"x0 has {guess.shape} rows and columns, but b has {B.shape}")
            if callback is not None and not callable(callback):
                raise InputError(f"callback must be callable, not {callback!r}")
            given_A, given_M = Given(A, "A", len(B)), None if M is None else Given(M, "M", len(B))
            relative, absolute = _tolerances(rtol, "rtol", B.shape[1]), _tolerances(atol, "atol", B.shape[1])
            restart, step = arguments.count(restart, "restart", 1), arguments.count(step, "step", 1)
            maxiter = None if maxiter is None else arguments.count(maxiter, "maxiter", 0)
            method = arguments.choice(method, "method", METHODS)
            is_complex = any(given.is_complex for given in (given_A, given_M) if given is not None)
            is_complex |= any(vectors.dtype.kind == "c" for vectors in (B, guess) if vectors is not None)
            agreement.facts = {
                "the number of right-hand sides": B.shape[1],
                "A": given_A.describe(),
                "M": given_M and given_M.describe(),
                "whether x0 is given": guess is not None,
                "whether the problem is complex": is_complex,
                "rtol": relative.tolist(),
                "atol": absolute.tolist(),
                "restart": restart,
                "maxiter": maxiter,
                "step": step,
                "method": method,
                **rounding_facts(),
            }
            groups = np.arange(B.shape[1]).reshape((1, -1) if step == 1 else (-1, 1))
            capacity = (min(restart, RESERVED_ITERATIONS) + 1) * groups.shape[1]
            V = _panel(len(B), capacity, complex if is_complex else float, communicator)
        agreement.reach()
        communicator.stats.backend = V.kernels.name

        starts = np.cumsum([0, *communicator.allgather(len(B))])
        faults = Faults(communicator)
        operator = given_A.connect(starts, communicator, faults)
        preconditioner = None if given_M is None else given_M.connect(starts, communicator, faults)
        maxiter = max(LEAST_DEFAULT_MAXITER, 10 * int(starts[-1])) if maxiter is None else maxiter
        controls = Controls(relative, absolute, restart, maxiter, min(step, restart), method, callback)
        try:
            result = RestartedGMRES(V, operator, preconditioner, controls, faults).solve(B, guess, groups)
        except ComplexResult:
            faults.first, V = None, _panel(len(B), capacity, complex, communicator)
            result = RestartedGMRES(V, operator, preconditioner, controls, faults).solve(B, guess, groups)
    return replace(result, x=result.x[:, 0]) if np.ndim(b) == 1 else result


def _panel(rows: int, capacity: int, number: type, comm: Communicator) -> Panel:
    dtype = np.dtype(number)
    return Panel(allocate(rows, capacity, dtype), comm, kernels_for("native", dtype))


def _vectors(value: Any, name: str) -> np.ndarray:
    columns = arguments.as_matrix(value, name, vector_is_column=True)
    if columns.shape[1] == 0:
        raise InputError(f"{name} has no columns")
    arguments.require_finite(np.where(np.isfinite(columns).all(axis=0), 0, np.inf), name)
    return columns


def _tolerances(value: Any, name: str, columns: int) -> np.ndarray:
    try:
        values = np.broadcast_to(np.asarray(value).astype(float, casting="same_kind"), (columns,))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or one for each of the {columns} columns, not {value!r}") from None
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name} must be finite and not negative, not {value!r}")
    return values
