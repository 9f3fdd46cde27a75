"""Entrywise double-double arithmetic in NumPy, on arrays whose last axis is (hi, lo)."""

from typing import Protocol

import numpy as np

from bgs_mpi.kernels.double_double import with_zero_low_parts
from bgs_mpi.kernels.libraries import function_address, load

Pair = tuple[np.ndarray, np.ndarray]


class Scalars(Protocol):
    """Operands broadcast against each other. `adder` is the address of the matching MPI reduction function."""

    adder: int

    def add(self, a: np.ndarray, b: np.ndarray) -> np.ndarray: ...

    def multiply(self, a: np.ndarray, b: np.ndarray) -> np.ndarray: ...

    def divide(self, a: np.ndarray, b: np.ndarray) -> np.ndarray: ...

    def sqrt(self, a: np.ndarray) -> np.ndarray:
        """The root of one positive number."""


def _two_sum(a: np.ndarray, b: np.ndarray) -> Pair:
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _halves(a: np.ndarray) -> Pair:
    """Veltkamp's split into two numbers of 26 bits. NumPy has no fused multiply-add."""
    spread = (2.0**27 + 1) * a
    high = spread - (spread - a)
    return high, a - high


def _normalized(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    total = high + low
    return np.stack([total, low - (total - high)], axis=-1)


class NumpyScalars:
    def __init__(self) -> None:
        self.adder = function_address(load("common"), "add_double_doubles")

    def add(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        high, high_error = _two_sum(a[..., 0], b[..., 0])
        low, low_error = _two_sum(a[..., 1], b[..., 1])
        high, rest = _two_sum(high, high_error + low)
        return _normalized(high, rest + low_error)

    def multiply(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        x, y = a[..., 0], b[..., 0]
        (x1, x2), (y1, y2) = _halves(x), _halves(y)
        product = x * y
        error = ((x1 * y1 - product) + x1 * y2 + x2 * y1) + x2 * y2
        return _normalized(product, error + (x * b[..., 1] + a[..., 1] * y))

    def divide(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        quotient = with_zero_low_parts(a[..., 0] / b[..., 0])
        for _ in range(2):
            rest = self.add(a, -self.multiply(quotient, b))
            quotient = self.add(quotient, with_zero_low_parts(rest[..., 0] / b[..., 0]))
        return quotient

    def sqrt(self, a: np.ndarray) -> np.ndarray:
        root = with_zero_low_parts(np.sqrt(a[..., 0]))
        rest = self.add(a, -self.multiply(root, root))
        return _normalized(root[..., 0], rest[..., 0] / (2 * root[..., 0]))
