"""The controls of network.c, which every job preloads."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

_process = ctypes.CDLL(None)
_latency = ctypes.c_double.in_dll(_process, "network_latency")
_reductions = ctypes.c_long.in_dll(_process, "network_reductions")

LATENCIES = (0, 30, 100)
"""In µs: shared memory, a good network, and a large or a busy one."""


def reductions() -> int:
    """How many this rank has begun."""
    return _reductions.value


@contextmanager
def emulated_latency(microseconds: float) -> Iterator[None]:
    _latency.value = 1e-6 * microseconds
    try:
        yield
    finally:
        _latency.value = 0.0


def with_latency(label: str, microseconds: int) -> str:
    return f"{label}, {microseconds} µs"
