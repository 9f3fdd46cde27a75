"""The coefficients of vectors in a basis that the caller holds."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import ScalingNeeded
from bgs_mpi.calls.prologue import public_call
from bgs_mpi.errors import InputError
from bgs_mpi.kernels import kernels_for
from bgs_mpi.methods.intake import AMPLE_ROOM
from bgs_mpi.methods.whole import readable, weigh_by_probing
from bgs_mpi.operators import inner_product, promoting
from bgs_mpi.panel import panel_for, scaling

# Ranks must send equally long messages before they know that their shapes and types agree.
ROOM = 2 * AMPLE_ROOM


def project(U: ArrayLike, X: ArrayLike, *, product: Any = None, comm: Any = None) -> np.ndarray:
    """UᴴBX, in one synchronization. For orthonormal modes U, these are the coefficients of X. Collective.

    Parameters
    ----------
    U, X : array_like
        This rank's rows of a matrix or a vector.
    product : optional
        B, as for `qr`. A matrix or a function takes one more synchronization, to agree on the shapes first.
    comm : mpi4py communicator, optional
        COMM_WORLD by default.

    Returns
    -------
    ndarray
        A row for each column of U, and a column for each of X; a vector if X is one. The same on every rank.

    Raises
    ------
    InputError
        On every rank, if an argument is unusable on one, or if ranks disagree.

    Examples
    --------
    >>> import numpy as np, bgs_mpi as bgs
    >>> X = bgs.gallery.gaussian(100, 3)
    >>> Q, R = bgs.qr(X)
    >>> np.allclose(bgs.project(Q, X), R)
    True
    """
    C = promoting(lambda B: _project(U, X, B, comm), product)
    return C[:, 0] if np.ndim(X) == 1 else C


def _project(U: Any, X: Any, product: Any, comm: Any) -> np.ndarray:
    with public_call("project", comm) as agreement:
        communicator = agreement.comm
        with agreement:
            U, X = (arguments.as_matrix(A, name, vector_is_column=True) for A, name in ((U, "U"), (X, "X")))
            if len(U) != len(X):
                raise InputError(f"U has {len(U)} rows, but X has {len(X)}")
            dtype = np.result_type(arguments.working_dtype(U.dtype, "U"), arguments.working_dtype(X.dtype, "X"))
            B = inner_product(product, len(U), agreement)
            dtype, k, n = B.promoted(dtype) if B else dtype, U.shape[1], X.shape[1]
            agreement.facts |= {"the columns of U": k, "the columns of X": n, "dtype": dtype.type.__name__}
            (U, largest_in_U), (X, largest_in_X) = readable(U, dtype), readable(X, dtype)
            panel = panel_for(U, communicator, kernels_for("native", dtype), B)
            panel.reserve(k, min(k, n))
            communicator.reserve(max(ROOM, 2 * k * n) + panel.extra_numbers(n))
            sizes = [panel.weighed(U, largest_in_U), panel.weighed(X, largest_in_X)]
            for of_columns, name in zip(sizes, "UX", strict=True):
                arguments.require_finite(of_columns, name)
            if B and B.exchanges and not np.isfinite(np.r_[largest_in_U, largest_in_X]).all():
                agreement.votes = scaling.votes(np.concatenate(sizes))
        agreement.check_headroom()
        agreement.ride(ROOM)
        if agreement.problem or (B and B.exchanges) or not k * n:
            with suppress(ScalingNeeded):
                communicator.sum(np.zeros(0))
        if B:
            B.connect(communicator, dtype)
        if B and agreement.needs_scaling:  # only B's rows can tell whether what is not finite counts
            weigh_by_probing(B, panel, U, largest_in_U, agreement, "U")
            with agreement:
                arguments.require_finite(panel.weighed(X, largest_in_X), "X")
            agreement.reach()
        C = panel.inner_with(range(k), X) if k * n else np.zeros((k, n), dtype)
        if not np.isfinite(C).all():
            raise InputError(f"the coefficients are too large for {dtype}")
    return C
