"""The families of the stability command, and the measurements at one point of a sweep."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import bgs_mpi as bgs
from bgs_mpi import gallery
from bgs_mpi.cli.stability_table import Point


@dataclass(frozen=True)
class Family:
    make: Callable[..., np.ndarray]
    """Takes rows, columns, the block size, the parameter, and the keywords seed and comm."""
    columns: int
    block_size: int
    sweep: Callable[[float], np.ndarray]
    """The parameters, for a precision that has this share of float64's digits."""
    rows: int = 1000


def _etas(digits: float) -> np.ndarray:
    return np.logspace(-1, -16 * digits, 10)


def _exponents(digits: float) -> np.ndarray:
    return np.arange(1, 13) * digits


def _kappas(digits: float) -> np.ndarray:
    return np.logspace(digits, 16 * digits, 11)


FAMILIES = {
    "laeuchli": Family(lambda m, n, s, eta, seed, comm: gallery.laeuchli(m, n, eta, comm=comm), 500, 5, _etas),
    "glued": Family(lambda m, n, s, c, **keywords: gallery.glued(m, n, c, **keywords), 200, 4, _exponents),
    "monomial": Family(
        lambda m, n, s, t, **keywords: gallery.monomial(m, n, min(int(t), n), **keywords),
        240,
        2,
        lambda digits: np.arange(2, 13, 2) * digits,
    ),
    "glued-narrow": Family(
        lambda m, n, s, c, **keywords: gallery.glued(m, n, c, group=s, **keywords), 200, 4, _exponents
    ),
    "rotated-laeuchli": Family(
        lambda m, n, s, eta, **keywords: gallery.rotated_laeuchli(m, n, eta, **keywords), 500, 5, _etas
    ),
    "geometric": Family(lambda m, n, s, kappa, **keywords: gallery.geometric(m, n, kappa, **keywords), 200, 4, _kappas),
    "piled": Family(gallery.piled, 200, 4, _kappas),
}


@dataclass(frozen=True)
class Sweep:
    family: str
    rows: int
    columns: int
    block_size: int
    dtype: str
    seed: int

    def parameters(self) -> list[float]:
        digits = 1.0 if np.finfo(self.dtype).bits == 64 else 0.5
        return FAMILIES[self.family].sweep(digits).tolist()

    def matrix(self, parameter: float, comm: Any) -> np.ndarray:
        make = FAMILIES[self.family].make
        X = make(self.rows, self.columns, self.block_size, parameter, seed=self.seed, comm=comm)
        if np.dtype(self.dtype).kind == "c":
            # A phase on each row and column makes every inner product complex and keeps the singular values.
            mine = bgs.local_rows(self.rows, comm)
            X = X * np.exp(1j * np.add.outer(np.arange(mine.start, mine.stop), np.arange(self.columns)))
        return np.asfortranarray(X, self.dtype)

    def measure(self, parameter: float, schemes: list[tuple[str, str]], comm: Any) -> Iterator[Point]:
        """One point for each pair of a method and an intra-block method. Collective."""
        X = self.matrix(parameter, comm)
        kappa = float(bgs.condition_number(X, comm=comm))
        for method, intra in schemes:
            loss = residual = syncs = None
            try:
                # Without the opening check, the count of synchronizations is the method's own.
                result = bgs.qr(X, self.block_size, method=method, intra=intra, comm=comm, check=False)
            except bgs.BreakdownError:
                pass
            else:
                Q, R = result
                loss = float(bgs.loss_of_orthogonality(Q, comm=comm))
                residual = float(bgs.relative_residual(X, Q, R, comm=comm))
                syncs = result.stats.syncs
            yield Point(
                **vars(self),
                parameter=parameter,
                kappa=kappa,
                method=method,
                intra=intra,
                loss=loss,
                residual=residual,
                syncs=syncs,
            )
