"""BLAS threads. Limits are set for the length of a call, and the caller's settings come back after it."""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

from bgs_mpi.comm.launch import ranks_on_node

_lowered: ContextVar[tuple[tuple[Any, int], ...]] = ContextVar("lowered", default=())


@functools.cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    libraries = _controller().lib_controllers
    lowered = tuple((library, count) for library in libraries if (count := library.get_num_threads() or 0) > 1)
    if not lowered:
        yield
        return
    token = _lowered.set(lowered)
    try:
        # Only limit() hands a library back when it ends, so that another Python thread can set its own limit.
        with _controller().limit(limits=1):
            yield
    finally:
        _lowered.reset(token)


@functools.cache
def _share_of_cores() -> int:
    return max(1, (os.cpu_count() or 1) // ranks_on_node())


def with_blas_threads_of_caller(function: Callable[..., Any], *values: Any) -> Any:
    """Within one_blas_thread, run the caller's own function with its settings, up to this rank's share of the node."""
    lowered = _lowered.get()
    if not lowered or _share_of_cores() == 1:
        return function(*values)
    for library, count in lowered:
        library.set_num_threads(min(count, _share_of_cores()))
    try:
        return function(*values)
    finally:
        for library, _ in lowered:
            library.set_num_threads(1)
