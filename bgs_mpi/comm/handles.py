"""MPI objects that are made once and reused: the double-double datatype and op, and private communicators."""

import atexit
import ctypes
import functools
from collections.abc import Callable
from typing import Any

from bgs_mpi.comm.launch import mpi
from bgs_mpi.errors import LaunchError


class _AfterExitHandlers:
    """Calls a function when Python drops its exit handlers, which it does once all have run.

    A handler of our own would run before any that the program registered earlier, and those may still call us.
    """

    def __init__(self, function: Callable[[], None]) -> None:
        self._function = function
        atexit.register(id, self)

    def __del__(self) -> None:
        self._function()


def free_before_finalize(handle: Any) -> None:
    MPI = mpi()

    def free(*_: object) -> None:
        if handle and not MPI.Is_finalized():
            handle.Free()

    # MPI_Finalize deletes COMM_SELF's attributes first. When mpi4py calls it at exit, Python is already gone.
    MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=free), True)
    _AfterExitHandlers(free)


@functools.cache
def double_double_type() -> Any:
    """hi and lo as one element, since a library may cut a reduction buffer anywhere between elements."""
    datatype = mpi().DOUBLE.Create_contiguous(2).Commit()
    free_before_finalize(datatype)
    return datatype


@functools.cache
def reduction_op(function_address: int) -> Any:
    """A commutative MPI.Op around a C function. mpi4py's Op.Create would call back into Python."""
    MPI = mpi()
    # A lookup through mpi4py's own module finds the MPI library that mpi4py is using.
    create = ctypes.CDLL(MPI.__file__).MPI_Op_create
    op = MPI.Op()
    if create(ctypes.c_void_p(function_address), ctypes.c_int(1), ctypes.c_void_p(MPI._addressof(op))) != MPI.SUCCESS:
        raise LaunchError("the MPI library refused to create the double-double reduction op")
    free_before_finalize(op)
    return op


@functools.cache
def _private_key() -> int:
    return int(mpi().Comm.Create_keyval(delete_fn=lambda comm, key, private: private.Free()))


def has_private_copy(comm: Any) -> bool:
    return comm.Get_attr(_private_key()) is not None


def private_copy(comm: Any) -> Any:
    """A duplicate of comm, so that our messages never match the caller's. Collective the first time only."""
    if not has_private_copy(comm):
        comm.Set_attr(_private_key(), comm.Dup())
    return comm.Get_attr(_private_key())
