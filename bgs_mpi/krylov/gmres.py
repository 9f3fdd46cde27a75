"""The entry point of GMRES: its arguments, checked and agreed on."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.prologue import public_call
from bgs_mpi.errors import InputError
from bgs_mpi.krylov.progress import Callback
from bgs_mpi.krylov.restarts import Options
from bgs_mpi.krylov.result import GMRESResult
from bgs_mpi.krylov.solve import Problem, Solve
from bgs_mpi.methods import METHODS
from bgs_mpi.operators import ComplexResult, Faults, Given, connect

LEAST_DEFAULT_MAXITER = 10_000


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
    flexible: bool = False,
    nullspace: ArrayLike | None = None,
    comm: Any = None,
    callback: Callback | None = None,
) -> GMRESResult:
    """Solve Ax = b by restarted block GMRES, in double precision. Collective.

    Parameters
    ----------
    A : Operator, sparse or dense matrix, function or LinearOperator
        This rank's rows of a square matrix, or a map from local blocks to local blocks.
    b : array_like
        This rank's rows of one vector, or of several columns.
    x0 : array_like, optional
        A first guess, shaped like b.
    M : optional
        An approximate inverse of A, in any of the same forms. It is applied on the right.
    rtol, atol : float, or one per column
        A column has converged when ‖b − Ax‖ ≤ max(rtol‖b‖, atol).
    restart, maxiter : int
        Krylov dimensions per right-hand side, in a cycle and in all. By default maxiter is ten times the order
        of A, and at least 10,000.
    step : int
        Products per synchronization. Above 1, several right-hand sides are solved in turn.
    method : str
        The block Gram-Schmidt scheme, as for `qr`.
    flexible : bool
        Allow an M that changes, or is itself an iteration. It takes twice the memory, and needs step 1.
    nullspace : array_like, optional
        This rank's rows of vectors that A maps to zero. x is left free of them.
    comm : mpi4py intracommunicator, optional
        COMM_WORLD by default.
    callback : function, optional
        Called as callback(iteration, residuals), with the estimates of `history`. If it raises StopIteration on
        any rank, the solve ends on all.

    Returns
    -------
    GMRESResult
        Look at its `converged`: a failure to converge is not an error.

    Raises
    ------
    InputError
        If an argument is unusable, ranks disagree, or A or M gives a wrong shape or NaN.
    Error
        If A, M or the callback raises on some rank.

    Examples
    --------
    >>> import numpy as np
    >>> import bgs_mpi as bgs
    >>> rows = bgs.local_rows(100)
    >>> A = np.diag(np.arange(1.0, 101))[rows]
    >>> bgs.gmres(A, np.ones(100)[rows], step=5).converged
    True
    """
    with public_call("gmres", comm) as agreement:
        faults = Faults(agreement.comm)
        with agreement:
            B = arguments.finite_columns(b, "b")
            guess = None if x0 is None else arguments.finite_columns(x0, "x0")
            if guess is not None and guess.shape != B.shape:
                raise InputError(f"x0 has {guess.shape} rows and columns, but b has {B.shape}")
            null_vectors = None if nullspace is None else arguments.finite_columns(nullspace, "nullspace")
            if null_vectors is not None and len(null_vectors) != len(B):
                raise InputError(f"nullspace has {len(null_vectors)} rows, but b has {len(B)}; its vectors are columns")
            if callback is not None and not callable(callback):
                raise InputError(f"callback must be callable, not {callback!r}")
            if not isinstance(flexible, bool | np.bool_):
                raise InputError(f"flexible must be True or False, not {flexible!r}")
            given = [Given(A, "A", len(B)), *([] if M is None else [Given(M, "M", len(B))])]
            options = Options(
                arguments.count(restart, "restart", 1),
                arguments.count(step, "step", 1),
                arguments.choice(method, "method", METHODS),
                bool(flexible),
            )
            maxiter = None if maxiter is None else arguments.count(maxiter, "maxiter", 0)
            problem = Problem(
                B,
                guess,
                null_vectors if null_vectors is not None and null_vectors.shape[1] else None,
                _tolerances(rtol, "rtol", B.shape[1]),
                _tolerances(atol, "atol", B.shape[1]),
                callback,
                options,
            )
            is_complex = any(each.is_complex for each in given) or any(
                block is not None and block.dtype.kind == "c" for block in (B, guess, null_vectors)
            )
            agreement.rows = len(B)
            agreement.facts |= {
                "the number of right-hand sides": B.shape[1],
                "A": given[0].describe(),
                "M": None if M is None else given[1].describe(),
                "whether x0 is given": guess is not None,
                "the number of vectors in nullspace": 0 if null_vectors is None else null_vectors.shape[1],
                "whether the problem is complex": is_complex,
                "rtol": problem.rtol,
                "atol": problem.atol,
                "maxiter": maxiter,
                **options._asdict(),
            }
            solve = Solve(problem, np.dtype(complex if is_complex else float), faults)
        agreement.reach()

        operators = connect(given, faults)
        maxiter = max(LEAST_DEFAULT_MAXITER, 10 * agreement.rows) if maxiter is None else maxiter
        try:
            return solve.run(maxiter, np.ndim(b) == 1, *operators)
        except ComplexResult:
            faults.first, faults.stop_asked = None, False
            del solve
        with faults.agreement() as agreement:
            solve = Solve(problem, np.dtype(complex), faults)
        agreement.reach()
        return solve.run(maxiter, np.ndim(b) == 1, *operators)


def _tolerances(value: Any, name: str, columns: int) -> list[float]:
    try:
        values = (
            [value] * columns
            if type(value) is float
            else np.broadcast_to(np.asarray(value).astype(float, casting="same_kind"), (columns,)).tolist()
        )
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or one for each of the {columns} columns, not {value!r}") from None
    if not all(tolerance >= 0 for tolerance in values):
        raise InputError(f"{name} must be zero or more, not {value!r}")
    return values
