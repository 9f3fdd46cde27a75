"""What gmres returns."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from bgs_mpi.stats import Stats


class Reason(Enum):
    """Why the solver stopped."""

    CONVERGED = "converged"
    MAXITER = "maxiter"
    STAGNATION = "stagnation"
    """Restart cycles no longer improve any unconverged residual."""
    BREAKDOWN = "breakdown"
    """The same, in a cycle that ended early because the named method broke down."""
    STOPPED = "stopped"
    """The callback raised StopIteration."""


@dataclass(frozen=True, eq=False)
class GMRESResult:
    x: np.ndarray
    """This rank's rows, in the shape of b."""
    converged: bool
    """Whether every column's recomputed residual meets its tolerance."""
    reason: Reason
    iterations: int
    """Krylov dimensions per right-hand side, over all cycles; the largest count if they differ."""
    cycles: int
    """Restart cycles in all."""
    residuals: np.ndarray
    """The recomputed ‖b − Ax‖ / ‖b‖ of each column."""
    history: np.ndarray
    """The same after 0, 1, ... iterations, a row each: estimated within a cycle, and recomputed at its end."""
    stats: Stats
    diagnosis: str = ""
    """The likely cause of a failure to converge, if one was found."""
