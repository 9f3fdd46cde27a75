"""BLAS threads. Limits are set for the length of a call, and the caller's settings come back after it."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@functools.cache
def blas_kernels() -> str:
    """Names the BLAS code in use. Ranks that differ in it would round the small matrices differently."""
    return ", ".join(sorted({str(getattr(library, "architecture", library.internal_api)) for library in _libraries()}))


@contextmanager
def blas_threads(most: int) -> Iterator[None]:
    lowered = [(library, count) for library in _libraries() if (count := library.get_num_threads() or 0) > most]
    for library, _ in lowered:
        library.set_num_threads(most)
    try:
        yield
    finally:
        for library, count in lowered:
            library.set_num_threads(count)
