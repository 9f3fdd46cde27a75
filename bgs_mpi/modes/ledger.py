"""The small part of what is remembered of a stream. It never changes, so an earlier one undoes an update."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bgs_mpi.modes import weightless
from bgs_mpi.panel import scaling

SIZES = ("norm", "skipped", "dropped", "worn", "gross")
SAVED = ("C", "weighted_sum", "snapshots", "exponent", "settled", *SIZES)


class Ledger(NamedTuple):
    """summary.py defines Q, C, Z, D and E. Norms are Frobenius norms, in units of 2**exponent."""

    C: np.ndarray
    weighted_sum: np.ndarray
    """The coordinates of Xw, from which the signs come."""
    snapshots: int = 0
    exponent: int = 0
    norm: float = 0.0
    skipped: float = 0.0
    dropped: float = 0.0
    worn: float = 0.0
    gross: float = 0.0
    """What the norm would be if no terms of the product cancelled, or 0."""
    settled: int = 0
    """The columns that Q had after it was last cut."""
    room: int = 0
    """The columns that all ranks have agreed to have room for."""
    factors: tuple[np.ndarray, ...] | None = None
    """If Z is wanted: it is diag(G₁, I) diag(G₂, I) … Multiplying each in at once would take quadratic time."""
    weightless: tuple[np.ndarray, ...] = ()
    """This rank's rows of weight zero of XZ, if it has any, in blocks of columns and in the caller's units."""
    waiting: range = range(0)
    """The columns of the queue that hold further snapshots."""
    largest: float = 0.0
    """This rank's size of all snapshots, for the votes on scaling."""

    def rescaled(self, exponent: int) -> "Ledger":
        shift = self.exponent - exponent
        sizes: dict[str, Any] = {name: float(np.ldexp(getattr(self, name), shift)) for name in SIZES}
        return self._replace(
            exponent=exponent,
            C=scaling.scale(self.C.copy(), shift),
            weighted_sum=scaling.scale(self.weighted_sum.copy(), shift),
            **sizes,
        )

    def narrowed(self, C: np.ndarray, G: np.ndarray) -> "Ledger":
        """With a new C, and ZG for Z."""
        factors = None if self.factors is None else (*self.factors, G)
        if factors and sum(factor.size for factor in factors) > 4 * self.snapshots * max(G.shape[1], 1):
            factors = (self.right_vectors(G),)
        return self._replace(
            C=C, factors=factors, weightless=(weightless.times(self.weightless, G),) if self.weightless else ()
        )

    def right_vectors(self, G: np.ndarray) -> np.ndarray:
        """ZG."""
        return _product((*(self.factors or ()), G))

    def saved(self) -> dict[str, Any]:
        """Under its names in a checkpoint. Nothing may be waiting."""
        state = {name: getattr(self, name) for name in SAVED}
        if self.factors is not None:
            state["Z"] = _product(self.factors) if self.factors else self.C[:0, :0]
        return state

    def restored(self, state: Mapping[str, Any]) -> "Ledger":
        saved = {name: state[name] for name in SAVED if name in state}
        return self._replace(**saved, factors=(state["Z"],) if "Z" in state else None)


def _product(factors: tuple[np.ndarray, ...]) -> np.ndarray:
    """diag(G₁, I) diag(G₂, I) … Gₖ, from the right."""
    head, tails = factors[-1], []
    for G in reversed(factors[:-1]):
        tails.append(head[G.shape[1] :])
        head = G @ head[: G.shape[1]]
    return np.concatenate([head, *reversed(tails)])
