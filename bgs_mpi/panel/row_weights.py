"""How much each of this rank's rows counts in an inner product. Nothing here communicates."""

import math
from functools import cached_property

import numpy as np

from bgs_mpi.kernels import kernels_for

# Entries. So few stay in cache while they are weighed.
AT_ONCE = 2**15
# By the size of a real number: with weights this far apart, or from 1, the largest entry is a fair guide to scaling.
HARMLESS_SPREAD = {4: 2.0**16, 8: 2.0**128}
# Of many rows, a run of this length in every so many is a sample. The period is no likely width of a grid.
RUN, PERIOD, LEAST_RUNS = 8, 499, 16


class RowWeights:
    """The weights themselves if B is diagonal, and otherwise about the sum of each row's magnitudes."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, self._least, self._most = values, float(values.min(initial=math.inf)), float(values.max(initial=0))
        self.weightless = np.flatnonzero(values == 0) if self._least == 0 else np.arange(0)
        """The rows that count for nothing, and so may hold anything."""

    @cached_property
    def _roots(self) -> np.ndarray:
        return np.sqrt(self.values)[:, None]

    def sizes(self, X: np.ndarray, largest: np.ndarray) -> np.ndarray:
        """For columns with these largest entries, the largest √weight·entry: its square is what must not overflow."""
        spread = HARMLESS_SPREAD[largest.itemsize]
        if 1 / spread < self._least <= self._most < spread:
            return largest
        if self._most < spread * self._least:
            sizes, nonzero = largest * np.float64(math.sqrt(self._most)), largest > 0
            finite = np.isfinite(largest)
        else:
            sizes = self._largest_weighed(X)
            finite, nonzero = np.isfinite(sizes), sizes > 0
            sizes *= math.sqrt(self._most)
        info = np.finfo(largest.dtype)
        return np.where(finite, np.clip(sizes, nonzero * info.smallest_subnormal, info.max), np.nan).astype(info.dtype)

    def _largest_weighed(self, X: np.ndarray) -> np.ndarray:
        """Over the root of the largest weight, so that nothing overflows."""
        wide, sizes = np.result_type(X, np.float64), np.zeros(X.shape[1])
        take = kernels_for("native", wide).take
        for rows in _chunks(X):
            roots = self._roots[rows] / (math.sqrt(self._most) or 1)
            weighed = np.multiply(roots, X[rows], dtype=wide, order="F")
            if not np.isfinite(largest := take(weighed, weighed)).all():
                weighed[self.values[rows] == 0] = 0
                largest = take(weighed, weighed)
            sizes = np.maximum(sizes, largest)
        return sizes

    def clear(self, X: np.ndarray) -> bool:
        """Put zeros for NaN and infinity in the weightless rows, since 0·NaN is not 0. Returns whether it did."""
        if 16 * len(self.weightless) > len(X) and np.isfinite(kernels_for("native", X.dtype).take(X, X)).all():
            return False
        found, step = False, AT_ONCE // max(X.shape[1], 1) + 1
        for start in range(0, len(self.weightless), step):
            rows = self.weightless[start : start + step]
            if not (finite := np.isfinite(entries := X[rows])).all():
                X[rows], found = np.where(finite, entries, 0), True
        return found

    def gross_squares(self, X: np.ndarray) -> np.ndarray:
        """Σ weight·|entry|² for each column: about |x|ᴴ|B||x|, which is what the rounding of xᴴBx follows."""
        return sum((_squares(self._roots[rows] * X[rows]) for rows in _chunks(X)), np.zeros(X.shape[1]))

    def sampled_gross_squares(self, X: np.ndarray) -> np.ndarray | None:
        """The same from a sample of the rows, or None if that would save little."""
        if self._sample is None:
            return None
        rows, roots = self._sample
        return _squares(roots * X.T.take(rows, axis=1).T)

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Its rows, and the roots of their weights. Rows far heavier than all in the runs stand for themselves."""
        if len(self.values) < LEAST_RUNS * PERIOD:
            return None
        runs = (np.arange(0, len(self.values) - RUN, PERIOD)[:, None] + np.arange(RUN)).ravel()
        heavy = np.flatnonzero(self.values > 16 * self.values[runs].max())
        if len(heavy) > len(runs):
            return None
        return np.r_[runs, heavy], np.sqrt(np.r_[PERIOD / RUN * self.values[runs], self.values[heavy]])[:, None]


def typical(weights: np.ndarray) -> float:
    """About the median of those that are positive, or 0. Unlike a mean, it takes no notice of penalties."""
    few = weights[:: len(weights) // 1024 + 1]
    few = np.sort(few[few > 0] if few.any() else weights[weights > 0])
    return float(few[len(few) // 2]) if len(few) else 0.0


def _chunks(X: np.ndarray) -> list[slice]:
    step = max(AT_ONCE // max(X.shape[1], 1), 256)
    return [slice(start, start + step) for start in range(0, len(X), step)]


def _squares(A: np.ndarray) -> np.ndarray:
    return _squares(A.real) + _squares(A.imag) if A.dtype.kind == "c" else np.einsum("ij,ij->j", A, A)
