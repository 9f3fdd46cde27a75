"""Local arithmetic. Nothing here communicates."""

import functools
from typing import cast

import numpy as np

from bgs_mpi.kernels.arithmetic import Arithmetic, Matrix, polished, squared_norms, squared_size
from bgs_mpi.kernels.interface import Kernels, Store
from bgs_mpi.kernels.libraries import address, instruction_set
from bgs_mpi.kernels.native import NativeKernels
from bgs_mpi.kernels.native_arithmetic import NARROW
from bgs_mpi.kernels.qd import QDScalars, qd_library
from bgs_mpi.kernels.reference import ReferenceKernels
from bgs_mpi.kernels.scalars import NumpyScalars

__all__ = [
    "BACKENDS",
    "NARROW",
    "Arithmetic",
    "Kernels",
    "Matrix",
    "NativeKernels",
    "Store",
    "address",
    "instruction_set",
    "kernels_for",
    "native_kernels",
    "polished",
    "qd_library",
    "squared_norms",
    "squared_size",
]

BACKENDS = ("native", "numpy", "qd")


@functools.cache
def _kernels(backend: str, dtype: np.dtype, isa: str) -> Kernels:
    if backend == "native":
        return NativeKernels(dtype, isa)
    return ReferenceKernels(backend, dtype, QDScalars() if backend == "qd" else NumpyScalars())


def native_kernels(dtype: np.dtype) -> NativeKernels:
    """For those who need more than every backend has."""
    return cast(NativeKernels, kernels_for("native", dtype))


def kernels_for(backend: str, dtype: np.dtype) -> Kernels:
    """The kernels of one of BACKENDS for one working type."""
    return _kernels(backend, dtype, instruction_set())
