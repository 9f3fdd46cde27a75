"""The known null space of a singular system."""

import numpy as np

from bgs_mpi.kernels import kernels_for
from bgs_mpi.krylov.arnoldi import SETTINGS
from bgs_mpi.krylov.norms import global_norms
from bgs_mpi.methods import Auto
from bgs_mpi.methods.stream import Stream
from bgs_mpi.operators import Faults, LinearMap
from bgs_mpi.panel import Panel, allocate

# What rounding leaves of a vector in directions where it has nothing.
ROUNDING = 1e-13


class NullSpace:
    """An orthonormal basis N of the vectors given. The constructor only allocates; all else is collective."""

    def __init__(self, vectors: np.ndarray, dtype: np.dtype, faults: Faults) -> None:
        self._vectors, self._faults = vectors, faults
        self._V = Panel(allocate(len(vectors), vectors.shape[1], dtype), faults.comm, kernels_for("native", dtype))
        self._pair = allocate(len(vectors), 2, dtype)
        self._N = self._pair[:, :0]
        self.is_left = False
        """Whether NᴴA = 0 too, as for a symmetric A. Then no x can meet the part of b along N."""
        self.defect = 0.0
        """‖An‖ for some unit vector n in the span of N, over the same for a random one."""

    def connect(self, A: LinearMap) -> None:
        V, comm = self._V, self._faults.comm
        stream = Stream(Auto(V, SETTINGS))
        stream.push(self._vectors, self._faults.agreement(), "nullspace")
        stream.flush()
        stream.drop_dependent(0, ROUNDING)
        self._N = V.columns(range(V.width))
        if not V.width:
            return
        z, Az = self._pair[:, :1], self._pair[:, 1:]
        z[:, 0] = np.random.default_rng([0x6E73, comm.rank]).standard_normal(len(z))
        z /= global_norms(z.T, self._faults)[0]
        A.apply(z, Az)
        (size,) = global_norms(Az.T, self._faults)
        self.is_left = self.project(Az)[0] <= ROUNDING * size
        np.matmul(self._N, np.full(V.width, V.width**-0.5, V.dtype), out=z[:, 0])
        A.apply(z, Az)
        self.defect = global_norms(Az.T, self._faults)[0] / (size or 1)

    def project(self, X: np.ndarray) -> list[float]:
        """X ← X − N NᴴX, in one synchronization. Returns the norms of what was taken out."""
        N, part = self._N, self._pair[:, 0]
        C = self._faults.comm.sum(np.array([[np.vdot(n, x) for n in N.T] for x in X.T], N.dtype))
        for x, c in zip(X.T, C, strict=True):
            x -= np.matmul(N, c, out=part)
        return np.hypot.reduce(np.abs(C), axis=1, initial=0.0).tolist()
