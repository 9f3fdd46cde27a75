"""Threads. The kernels follow the caller's BLAS setting.

BLAS itself is limited for the length of a call, and the caller's settings come back after it.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

from bgs_mpi.calls.cores import share_of_cores
from bgs_mpi.kernels.libraries import count_threads_with

UNCHANGED = nullcontext()
_lowered: ContextVar[tuple[tuple[Any, int], ...]] = ContextVar("lowered", default=())


@functools.cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[None]:
    for library in _controller().lib_controllers:
        if (library.get_num_threads() or 0) > 1:
            return _limited()
    return UNCHANGED


@contextmanager
def _limited() -> Iterator[None]:
    libraries = _controller().lib_controllers
    lowered = tuple((library, count) for library in libraries if (count := library.get_num_threads() or 0) > 1)
    token = _lowered.set(lowered)
    try:
        # Only limit() hands a library back when it ends, so that another Python thread can set its own limit.
        with _controller().limit(limits=1):
            yield
    finally:
        _lowered.reset(token)


def kernel_threads() -> int:
    """The caller's setting for BLAS, up to this rank's share of the cores."""
    counts = [count for _, count in _lowered.get()]
    setting = max(counts or [library.get_num_threads() or 1 for library in _controller().lib_controllers], default=1)
    return min(setting, share_of_cores()) if setting > 1 else 1


count_threads_with(kernel_threads)


def with_blas_threads_of_caller(function: Callable[..., Any], *values: Any) -> Any:
    """Within one_blas_thread, run the caller's own function with its settings, up to this rank's share of the node."""
    lowered = _lowered.get()
    if not lowered or (share := share_of_cores()) == 1:
        return function(*values)
    for library, count in lowered:
        library.set_num_threads(min(count, share))
    try:
        return function(*values)
    finally:
        for library, _ in lowered:
            library.set_num_threads(1)
