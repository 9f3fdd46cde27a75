"""Small matrices in C. With few rows per rank, NumPy and LAPACK would take longer for them than the sweep does."""

import ctypes

import numpy as np

from bgs_mpi.kernels.arithmetic import Hardware
from bgs_mpi.kernels.libraries import function, function_address, load

NARROW = 32
"""Up to this many columns, no operation of a routine step calls on BLAS or computes with NumPy."""


class NativeRoutines:
    """Double-double operations."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self.adder = function_address(load("common"), "add_double_doubles")
        self._pythagorean = function(library, "pythagorean_extended", "pnnndn", returns="n")
        self._solve = function(library, "solve", "ppnnn")

    def pythagorean(self, M: np.ndarray, k: int, smallest_pivot: float) -> bool:
        rows, width, parts, _ = M.shape
        return self._pythagorean(M, k, rows, width, smallest_pivot, parts)

    def solve(self, P: np.ndarray, R: np.ndarray) -> None:
        self._solve(P, np.ascontiguousarray(R), *P.shape[:3])


class NativeHardware(Hardware):
    """Narrow blocks go to C, and wide ones to LAPACK."""

    def __init__(self, dtype: np.dtype, working: np.dtype, library: ctypes.CDLL) -> None:
        super().__init__(dtype, working)
        self._parts, self._single = self.doubles, dtype.char in "fF"
        self._narrow_in_place = function(library, "narrow_in_place", "pn")
        self._pythagorean = function(library, "pythagorean", "pandn", returns="n")
        self._squared_condition = function(library, "squared_condition", "an", returns="d")
        self._squared_distance = function(library, "squared_distance", "an", returns="d")
        self._sound_factor = function(library, "sound_factor", "panndddn", returns="n")
        self._has_spectrum_within = function(library, "has_spectrum_within", "adddn", returns="n")
        self._least_novelty = function(library, "least_novelty", "an", returns="d")

    def matrix(self, message: np.ndarray, rows: int, columns: int) -> np.ndarray:
        if self._single:
            self._narrow_in_place(message, rows * columns * self._parts)
        return np.ndarray((rows, columns), self.dtype, message)

    def pythagorean(self, M: np.ndarray, k: int, memory: np.ndarray | None = None) -> np.ndarray | None:
        shape = M.shape
        if shape[1] > NARROW or M.dtype != self.dtype:
            return super().pythagorean(M, k)
        F = np.ndarray(shape, self.dtype, memory)
        return F if self._pythagorean(F, M, k, self._smallest_pivot, self._parts) else None

    def squared_condition(self, F: np.ndarray) -> float:
        if F.shape[1] > NARROW or F.dtype != self.dtype or F.strides[1] != F.itemsize:
            return super().squared_condition(F)
        return self._squared_condition(F, self._parts)

    def squared_distance(self, M: np.ndarray) -> float:
        return self._squared_distance(M, self._parts)

    def sound_factor(
        self, M: np.ndarray, k: int, s: int, most_distance: float, most_condition: float, memory: np.ndarray
    ) -> np.ndarray | None:
        if len(M) - k > NARROW:
            return super().sound_factor(M, k, s, most_distance, most_condition, memory)
        F = np.ndarray(M.shape, self.dtype, memory)
        return (
            F
            if self._sound_factor(F, M, k, s, most_distance, most_condition, self._smallest_pivot, self._parts)
            else None
        )

    def has_spectrum_within(self, gram: np.ndarray, least: float, most: float) -> bool:
        if len(gram) > NARROW:
            return super().has_spectrum_within(gram, least, most)
        return bool(self._has_spectrum_within(gram, least, most, self._smallest_pivot, self._parts))

    def least_novelty(self, R: np.ndarray) -> float:
        return self._least_novelty(R, self._parts)
