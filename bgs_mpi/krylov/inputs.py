"""What gmres and arnoldi both do with their arguments."""

from typing import Any

import numpy as np

from bgs_mpi.calls import arguments
from bgs_mpi.operators import Faults, Given, LinearMap


def finite_columns(value: Any, name: str) -> np.ndarray:
    columns = arguments.as_matrix(value, name, vector_is_column=True)
    if not np.isfinite(columns).all():
        arguments.require_finite(np.where(np.isfinite(columns).all(axis=0), 0, np.inf), name)
    return columns


def connect(given: list[Given], local_rows: int, faults: Faults) -> list[LinearMap]:
    """Collective. Only a matrix that is not planned yet needs to know how the rows are split."""
    comm = faults.comm
    starts = np.cumsum([0, *comm.allgather(local_rows)]) if any(each.needs_starts for each in given) else None
    return [each.connect(starts, comm, faults) for each in given]
