"""The tolerances, history and callback of gmres, as a Monitor."""

import math
from collections.abc import Callable
from itertools import chain
from operator import le

import numpy as np

from bgs_mpi.operators import Faults

Callback = Callable[[int, np.ndarray], object]


class Progress:
    """Follows some columns of b through their solve. `latest` holds the relative residuals of all columns."""

    def __init__(
        self,
        columns: slice,
        rtol: list[float],
        atol: list[float],
        unreachable: list[float],
        latest: np.ndarray,
        callback: Callback | None,
        faults: Faults,
    ) -> None:
        """`unreachable` gives the norms of parts of b that no x can meet, and that the solver does not see."""
        self._columns, self._latest, self._callback, self._faults = columns, latest, callback, faults
        self._rtol, self._atol, self._unreachable = rtol[columns], atol[columns], unreachable[columns]
        self._b_norms = np.empty(0)
        self._aims: list[float] = []
        self._norms: list[list[float]] = []
        self.tolerances: list[float] = []
        """The absolute norms at which the columns have converged."""

    def targets(self, b_norms: list[float]) -> list[float]:
        whole = list(map(math.hypot, b_norms, self._unreachable))
        self._b_norms = np.array([norm or 1.0 for norm in whole])
        self.tolerances = [
            max(rtol * norm if norm else 0.0, atol)
            for rtol, atol, norm in zip(self._rtol, self._atol, whole, strict=True)
        ]
        self._aims = [
            tolerance * math.sqrt(1 - (part / tolerance) ** 2) if part < tolerance else tolerance
            for tolerance, part in zip(self.tolerances, self._unreachable, strict=True)
        ]
        return self._aims

    def judge(self, iteration: int, norms: list[float], recomputed: bool) -> bool:
        self._norms[iteration:] = [norms]
        if self._callback is not None and not recomputed:
            self._latest[self._columns] = np.hypot(norms, self._unreachable) / self._b_norms
            self._faults.notify(self._callback, iteration, self._latest.copy())
        return norms[0] <= self._aims[0] and all(map(le, norms, self._aims))

    def history(self, final_norms: list[float]) -> np.ndarray:
        """The relative residuals, a row for each iteration, ending with the true ones of x."""
        history = np.array([*chain.from_iterable(self._norms)]).reshape(len(self._norms), -1)
        if any(self._unreachable):
            np.hypot(history, self._unreachable, out=history)
        history[-1] = final_norms
        history /= self._b_norms
        self._latest[self._columns] = history[-1]
        return history
