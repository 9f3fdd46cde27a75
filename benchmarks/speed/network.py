"""The controls of network.c, which every job preloads."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

SIZE_CLASSES = 2.0 ** np.arange(32)
"""The most bytes in each."""
LATENCIES = (0, 30, 100)
"""In µs: shared memory, a fast TCP network, and a slow one."""

_process = ctypes.CDLL(None)
_delays = np.ctypeslib.as_array((ctypes.c_double * len(SIZE_CLASSES) * 2).in_dll(_process, "network_delays"))
_counts = (ctypes.c_long * 2).in_dll(_process, "network_counts")
_seconds_delayed = ctypes.c_double.in_dll(_process, "network_seconds_delayed")


class Traffic(NamedTuple):
    """What one rank has started, on communicators of more than one rank."""

    collectives: int = 0
    messages: int = 0


class Latency(NamedTuple):
    """The µs that are added to each operation: one figure, or one for each of the SIZE_CLASSES."""

    collective: float | np.ndarray
    message: float | np.ndarray


def traffic(since: Traffic | None = None) -> Traffic:
    return Traffic(*(now - before for now, before in zip(_counts, since or Traffic(), strict=True)))


def seconds_delayed() -> float:
    return _seconds_delayed.value


def require_seen(name: str, seen: Traffic, least: Traffic) -> None:
    """Communication that passes the emulator by would be neither counted nor delayed, and would win every race."""
    if seen.collectives < least.collectives or seen.messages < least.messages:
        raise RuntimeError(f"{name} reports {least}, but the emulator saw only {seen}")


@contextmanager
def emulated(latency: float | Latency) -> Iterator[None]:
    """A plain number holds for collectives and messages alike, as it does between two hosts."""
    _delays[0], _delays[1] = latency if isinstance(latency, Latency) else (latency, latency)
    _delays[:] *= 1e-6
    try:
        yield
    finally:
        _delays[:] = 0


def with_latency(label: str, latency: float | Latency) -> str:
    if isinstance(latency, Latency):
        return f"{label}, {latency.collective} µs, but {latency.message} µs a message"
    return f"{label}, {latency} µs"
