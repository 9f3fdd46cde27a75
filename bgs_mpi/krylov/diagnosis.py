"""Likely causes of a failure to converge. They are looked for only after one."""

import numpy as np

from bgs_mpi.krylov.norms import global_norms
from bgs_mpi.operators import Faults, LinearMap
from bgs_mpi.panel import allocate

# Far above what rounding does to a linear operator, even an ill-conditioned one, or one in single precision.
PLAINLY_WRONG = 1e-5


def is_nonlinear(operator: LinearMap, like: np.ndarray, faults: Faults) -> bool:
    """Whether F(u − v) plainly differs from F(u) − F(v), for random u and v with the rows of `like`. Collective."""
    with faults.agreement() as agreement:
        given, results = (allocate(len(like), 3, like.dtype) for _ in range(2))
        given[:, :2] = np.random.default_rng([0x6C69, faults.comm.rank]).standard_normal((len(like), 2))
    agreement.reach()
    given[:, :2] /= global_norms(given.T[:1], faults)[0]
    np.subtract(given[:, 0], given[:, 1], out=given[:, 2])
    for j in range(3):
        operator.apply(given[:, j : j + 1], results[:, j : j + 1])
    results[:, 2] -= results[:, 0]
    results[:, 2] += results[:, 1]
    of_u, of_v, mismatch = global_norms(results.T, faults)
    return mismatch / (of_u + of_v or 1) > PLAINLY_WRONG
