"""The panel in the inner product ⟨x, y⟩ = xᴴBy. Only the columns on the right meet B, so BQ is never stored."""

import math
from typing import Protocol

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import BreakdownError, Error, InputError
from bgs_mpi.kernels import Arithmetic, Kernels, Matrix
from bgs_mpi.panel.panel import Panel
from bgs_mpi.panel.storage import allocate

# B meets this many columns at a time.
SLAB = 32
# In units of √eps. Smooth vectors in a stiff product lose many digits of xᴴBy, so this cannot be near eps.
MOST_ASYMMETRY = 30


class Product(Protocol):
    exchanges: bool
    """Whether apply() may exchange messages."""
    known_hermitian: bool

    def apply(self, X: np.ndarray, out: np.ndarray) -> bool:
        """out = B X. Returns False if that failed on this rank."""

    def failure(self) -> Error:
        """Why a sum of products is not finite. Collective."""


def panel_for(V: np.ndarray, comm: Communicator, kernels: Kernels, product: Product | None) -> Panel:
    return Panel(V, comm, kernels) if product is None else WeightedPanel(V, comm, kernels, product)


class WeightedPanel(Panel):
    """B·U is rounded to u, so there is no u² here. Every result is tested for what it shows of B."""

    euclidean = False
    # Rounding needs far smaller shifts. One that hides a small negative eigenvalue makes it large in the next pass.
    largest_shift = 0.03

    def __init__(self, V: np.ndarray, comm: Communicator, kernels: Kernels, product: Product) -> None:
        super().__init__(V, comm, kernels)
        self._product, self.exchanges = product, product.exchanges
        self._images = allocate(len(V), 0, V.dtype)
        self._norm_of_noise = 0.0

    def reserve(self, more: int, width: int, tracked: int = 0) -> bool:
        self._images_of(min(2 * width, self.width + more, SLAB))
        return super().reserve(more, width, tracked)

    def _images_of(self, width: int) -> np.ndarray:
        if width > self._images.shape[1]:
            self._images = allocate(len(self._images), width, self.dtype)
        return self._images[:, :width]

    def inner(self, left: range, right: range, extended: int = 0) -> Matrix:
        assert not extended
        self._make_room(len(left) * len(right) * self.working.doubles)
        shared = left.stop - right.start  # columns that are on both sides
        M = self._products(left, self.columns(right), shared if self._product.known_hermitian else 0)
        if shared > 0:
            self._test_and_symmetrize(M[-shared:, :shared])
        return M

    def inner_with(self, left: range, W: np.ndarray) -> np.ndarray:
        return self._products(left, W, 0)

    def _products(self, left: range, W: np.ndarray, mirrored: int) -> np.ndarray:
        """V[:, left]ᴴ B W. If W starts with the last `mirrored` of those columns, that triangle is formed only once."""
        M, sound = np.zeros((len(left), W.shape[1]), np.result_type(self.dtype, np.float64)), True
        width = W.shape[1] + self.phantom_columns
        for start in range(0, width, SLAB):
            images = self._images_of(min(SLAB, width - start))
            if self.phantom_columns:
                self._product.apply(np.zeros_like(images), images)
                continue
            sound &= self._product.apply(W[:, start : start + SLAB], images)
            needed = left[: len(left) - max(0, mirrored - start - SLAB)]
            products = np.empty((len(needed), images.shape[1]), M.dtype)
            self._store.products_with(needed, images, products)
            M[: len(needed), start : start + SLAB] = products
        if not sound:
            M[...] = np.nan
        M = self.comm.sum(M).astype(self.dtype, copy=False)
        if not np.isfinite(M).all():
            raise self._product.failure()
        for start in range(SLAB, mirrored, SLAB):
            gram = M[-mirrored:, :mirrored]
            gram[start:, start - SLAB : start] = gram[start - SLAB : start, start:].conj().T
        return M

    def _test_and_symmetrize(self, gram: np.ndarray) -> None:
        squares = gram.diagonal().real
        if (squares < 0).any():
            raise _indefinite()
        norms, adjoint = np.sqrt(squares), gram.conj().T
        if (np.abs(gram - adjoint) > MOST_ASYMMETRY * math.sqrt(self.eps) * norms[:, None] * norms).any():
            raise not_hermitian()
        gram[...] = gram / 2 + adjoint / 2

    def norm_of_noise(self) -> float:
        if not self._norm_of_noise:
            noise = np.random.default_rng([0x6E6F, self.comm.rank]).standard_normal((len(self._images), 1))
            noise = (noise / math.sqrt(max(1, len(noise) * self.comm.size))).astype(self.dtype)
            image = self._images_of(1)
            self._product.apply(noise, image)
            self._norm_of_noise = math.sqrt(abs(self.comm.sum(np.array([np.vdot(noise, image)]))[0])) or 1.0
        return self._norm_of_noise

    def pythagorean(self, M: Matrix, U: range, precision: Arithmetic | None = None) -> Matrix:
        try:
            return super().pythagorean(M, U, precision)
        except BreakdownError:
            omega = M[-len(U) :, : len(U)]
            squares = omega.diagonal().real
            if (
                squares.all()
                and np.linalg.eigvalsh(omega / np.sqrt(np.outer(squares, squares)))[0] < -self.largest_shift
            ):
                raise _indefinite() from None
            raise

    def beyond_shifts(self, block: range) -> Error:
        return _indefinite()

    def breakdown(self, block: range, cause: str) -> BreakdownError:
        return BreakdownError(
            f"{super().breakdown(block, cause)}, if the product is positive definite on as many directions as it has "
            "columns, and is neither tiny nor huge"
        )


def not_hermitian() -> InputError:
    return InputError("the product is not Hermitian: ⟨x, y⟩ is not the conjugate of ⟨y, x⟩ for some x and y")


def _indefinite() -> InputError:
    return InputError("the product is negative or indefinite: ⟨x, x⟩ < 0 for a combination x of these columns")
