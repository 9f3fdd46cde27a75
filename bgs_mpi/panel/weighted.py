"""The panel in the inner product ⟨x, y⟩ = xᴴBy. Only the columns on the right meet B, so BQ is never stored.

Rows of weight zero go through the same updates as all others, and so a copy of another row stays one. They are
multiplied by exact zeros, which takes away anything finite; what is not finite is cleared first.
"""

import math
from typing import Any, Protocol

import numpy as np

from bgs_mpi.comm import Communicator
from bgs_mpi.errors import BreakdownError, Error, InputError
from bgs_mpi.kernels import Arithmetic, Kernels, Matrix, squared_norms
from bgs_mpi.panel.panel import Panel
from bgs_mpi.panel.row_weights import RowWeights
from bgs_mpi.panel.storage import allocate

# B meets this many columns at a time.
SLAB = 32
# In units of √eps. A function may be far less exact than a matrix.
MOST_ASYMMETRY_OF_COLUMNS = 30
# Rounding needs far smaller shifts. One that hides a small negative eigenvalue makes it large in the next pass.
LARGEST_SHIFT = 0.03
# In units of eps·|x|ᴴ|B||x|: xᴴBy is wrong by less than this, even if B is applied in the working precision.
MOST_ROUNDING = 16
# A column is nearly without length if rounding can be this share of its square.
NEARLY_NULL = 1e-4
DOUBLE_EPS = float(np.finfo(float).eps)


class Product(Protocol):
    """See operators/inner_product.py."""

    eps: float
    exchanges: bool
    is_function: bool
    constrains: bool
    vanishing: np.ndarray
    weights: RowWeights | None
    census: np.ndarray
    totals: Any

    def apply(self, X: np.ndarray, out: np.ndarray) -> bool: ...

    def examine(self) -> bool: ...

    def judge(self, sums: np.ndarray) -> None: ...

    def require_vanishing(self, X: np.ndarray) -> None: ...

    def require_vanishing_everywhere(self, blocks: list[np.ndarray]) -> None: ...

    def take_fault(self) -> Any: ...

    def failure(self) -> Error: ...


class NearlyNull(Exception):
    """Raised on all ranks, by a panel that `watches`, when a column lies almost in the null space of B."""


def panel_for(V: np.ndarray, comm: Communicator, kernels: Kernels, product: Product | None) -> Panel:
    return Panel(V, comm, kernels) if product is None else WeightedPanel(V, comm, kernels, product)


class WeightedPanel(Panel):
    """B·U is rounded to u, so there is no u² here. Every result is judged against the rounding of B."""

    euclidean = False

    def __init__(self, V: np.ndarray, comm: Communicator, kernels: Kernels, product: Product) -> None:
        super().__init__(V, comm, kernels)
        self._product, self.exchanges = product, product.exchanges
        self._images = self._unjudged = allocate(len(V), 0, V.dtype)
        # A matrix is applied in double precision. And a direction must stand clear of the rounding of its own entries.
        self.resolution = 4 * DOUBLE_EPS + (16 * self.eps) ** 2
        self.largest_shift = LARGEST_SHIFT
        self._lengthless = np.zeros(0, bool)
        self._gross_as_given: dict[int, np.ndarray] = {}  # of the last two blocks, by their first column in R
        self._newcomers = 0

    def reserve(self, more: int, width: int, tracked: int = 0) -> bool:
        self._images_of(min(2 * width, self.width + more, SLAB))
        return super().reserve(more, width, tracked)

    def _images_of(self, width: int) -> np.ndarray:
        if width > self._images.shape[1]:
            self._images = allocate(len(self._images), width, self.dtype)
        return self._images[:, :width]

    # Taking columns in

    def try_to_load(self, block: np.ndarray) -> int:
        return 0

    def weighed(self, X: np.ndarray, largest: np.ndarray) -> np.ndarray:
        product = self._product
        product.require_vanishing(X)
        if not product.totals.weighted_rows and product.exchanges:
            self._unjudged = X
        if product.weights is not None:
            return product.weights.sizes(X, largest)
        # Whether NaN matters is not known yet. A call for scaling has the product examined.
        return np.where(np.isfinite(largest), largest, np.finfo(largest.dtype).max)

    def examine_product(self) -> bool:
        if examined := self._product.examine():
            self._require_vanishing()
        return examined

    def _require_vanishing(self) -> None:
        unjudged, self._unjudged = self._unjudged, self._images[:, :0]
        if self._product.constrains:
            self._product.require_vanishing_everywhere([unjudged, self.columns(range(self.width))])

    def admit(self, width: int) -> range:
        self._newcomers = width
        return super().admit(width)

    # Products

    def extra_numbers(self, width: int) -> int:
        return width + len(self._product.census)

    def inner(self, left: range, right: range, extended: int = 0) -> Matrix:
        assert not extended
        M = self._judged_products(left, right)
        if self.exchanges and left.stop > right.start:
            self._clear_lengthless(M, M[right.start - left.stop :, : left.stop - right.start])
        return M

    def gram(self, Q: range) -> np.ndarray:
        return self._judged_products(Q, Q)

    def _judged_products(self, left: range, right: range) -> np.ndarray:
        product = self._product
        self._make_room(len(left) * len(right) * self.working.doubles)
        shared = max(0, left.stop - right.start)  # columns that are on both sides
        M = self._products(left, self.columns(right), shared)
        gram = M[len(M) - shared :, :shared]
        # A function is spared the probes as long as whole blocks can vouch for it.
        doubtful = shared == 1 or (self.open_ended and self.blocks > 1)
        if product.weights is None and (doubtful or self._flaw(gram) or not gram.diagonal().all()):
            self.examine_product()
            M = self._products(left, self.columns(right), shared)
            gram = M[len(M) - shared :, :shared]
        if self._newcomers and right.stop == self.width and len(right) >= self._newcomers:
            latest = list(self._gross_as_given.items())[-1:]
            self._gross_as_given = dict([*latest, (self.tracked - self._newcomers, self.gross[-self._newcomers :])])
            self._newcomers = 0
        if self.exchanges and (flaw := self._flaw(gram)):
            raise flaw()
        gram[...] = gram / 2 + gram.conj().T / 2
        self.cancels |= bool((self.gross[:shared] > 16 * gram.diagonal().real).any())
        return M

    def inner_with(self, left: range, W: np.ndarray) -> np.ndarray:
        return self._products(left, W, 0)

    def _products(self, left: range, W: np.ndarray, shared: int) -> np.ndarray:
        """V[:, left]ᴴ B W, where W starts with the last `shared` of those columns."""
        product, weights = self._product, self._product.weights
        mirrored = 0 if product.is_function else shared  # that triangle is formed only once
        M, sound = np.zeros((len(left), W.shape[1]), np.result_type(self.dtype, np.float64)), True
        width, masked = W.shape[1] + self.phantom_columns, weights is not None and len(weights.weightless)
        for start in range(0, width, SLAB):
            images, slab = self._images_of(min(SLAB, width - start)), W[:, start : start + SLAB]
            if self.phantom_columns:
                product.apply(np.zeros_like(images), images)
                continue
            if weights and masked:
                weights.clear(slab)
            sound &= product.apply(slab, images)
            needed = left[: len(left) - max(0, mirrored - start - SLAB)]
            products = np.empty((len(needed), images.shape[1]), M.dtype)
            self._store.products_with(needed, images, products)
            if weights and masked and not np.isfinite(products).all() and weights.clear(self.columns(needed)):
                self._store.products_with(needed, images, products)
            M[: len(needed), start : start + SLAB] = products
        gross = self._local_gross(W, M[len(M) - shared :, :shared].diagonal().real)
        message = np.concatenate([M.reshape(-1).view(np.float64), gross, product.census])
        if not sound:
            message[...] = np.nan
        try:
            self.comm.sum(message)
        except BaseException:  # a rider has other news
            product.take_fault()
            raise
        end = len(message) - len(product.census)
        M = message[: end - len(gross)].view(M.dtype).reshape(M.shape).astype(self.dtype, copy=False)
        if not (np.isfinite(M).all() and np.isfinite(message[end:]).all()):
            raise product.failure()
        self.gross, first_verdict = message[end - len(gross) : end], not product.totals.weighted_rows
        if first_verdict:
            product.judge(message[end:])
            self._require_vanishing()
        for start in range(SLAB, mirrored, SLAB):
            gram = M[-mirrored:, :mirrored]
            gram[start:, start - SLAB : start] = gram[start - SLAB : start, start:].conj().T
        return M

    # Rounding

    def _local_gross(self, W: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """This rank's share of `gross`. A sample will do if it has seen the column, and its length is clear."""
        weights = self._product.weights
        if weights is None or not self.exchanges or self.phantom_columns:
            return np.zeros(W.shape[1])
        gross = weights.sampled_gross_squares(W)
        if gross is None:
            return weights.gross_squares(W)
        sampled = gross[: len(squares)]
        for j in np.flatnonzero((16 * sampled <= squares) | (self.resolution * sampled >= NEARLY_NULL / 16 * squares)):
            gross[j] = weights.gross_squares(W[:, j : j + 1])[0]
        return gross

    def _flaw(self, gram: np.ndarray) -> Any:
        """What makes the error, if a Gram matrix is less than Hermitian and semi-definite by more than rounding."""
        squares, info, eps = gram.diagonal().real.astype(np.float64), np.finfo(self.dtype), self._product.eps
        rounding = MOST_ROUNDING * eps * self.gross[: len(gram)] + float(info.tiny / info.eps)
        if (squares < -rounding).any():
            return _indefinite
        allowed = np.sqrt(MOST_ASYMMETRY_OF_COLUMNS * math.sqrt(eps) * np.abs(squares) + rounding)
        return not_hermitian if (np.abs(gram - gram.conj().T) > allowed[:, None] * allowed).any() else None

    def _clear_lengthless(self, M: np.ndarray, gram: np.ndarray) -> None:
        """A column whose square is lost in rounding has no length, and so no product with any other."""
        squares, gross = gram.diagonal().real.astype(np.float64), self.gross[: len(gram)]
        if self.watches and (self.resolution * gross > NEARLY_NULL * np.abs(squares)).any():
            raise NearlyNull
        lengthless = self._lengthless = squares <= self.resolution * gross
        gram[lengthless] = M[:, : len(gram)][:, lengthless] = 0
        blur = MOST_ROUNDING * self.eps * float((gross[~lengthless] / squares[~lengthless]).sum())
        self.largest_shift = min(LARGEST_SHIFT + blur, Panel.largest_shift)

    def discard(self, U: range, spent: np.ndarray) -> None:
        if not self.exchanges:
            return
        rows, origin = np.abs(self.rows_of_R(U)).astype(np.float64), self.origin(U)
        lost = np.sqrt(self.resolution * self.gross[: len(U)] * (spent & self._lengthless[: len(U)])) @ rows
        self.lost = math.hypot(self.lost, float(np.linalg.norm(lost)))
        given = self._gross_as_given.get(origin)
        if given is None or self.may_lose:
            return
        lengths = np.sqrt(squared_norms(self.R[:, origin : origin + len(given)]))
        if (lost[: len(given)] > np.maximum(100 * np.sqrt(self.resolution * given), 1e-3 * lengths)).any():
            raise BreakdownError(
                f"breakdown in block {self.block_of(U)}: what is new in an earlier column lies so close to the null "
                "space of the product that rounding hides a later one. Take the null space out of the columns, or use "
                "svd or POD"
            )

    def rounding_errors(self, C: np.ndarray, H: np.ndarray) -> np.ndarray:
        if not self.cancels:
            return super().rounding_errors(C, H)
        gross = self.gross[: len(C)]
        length, gross_length = float(np.linalg.norm(C)), math.sqrt(gross @ squared_norms(C.T))
        # Rounding its entries moves a vector by eps·√gross. In a product, the errors of the rows partly cancel.
        of_modes = np.sqrt(np.cumsum(np.r_[0, gross @ np.abs(H) ** 2]) / self._product.totals.weighted_rows)
        return 2 * self.eps * gross_length + 4 * (self.eps * length + DOUBLE_EPS * gross_length) * of_modes

    def noise_scales(self) -> np.ndarray:
        product = self._product
        self.examine_product()
        assert product.weights is not None
        scales = (product.weights.values > 0) / np.sqrt(
            np.maximum(product.weights.values, product.totals.typical_weight)
        )
        return scales * ~product.vanishing if product.constrains else scales

    # Errors

    def pythagorean(self, M: Matrix, U: range, precision: Arithmetic | None = None) -> Matrix:
        try:
            return super().pythagorean(M, U, precision)
        except BreakdownError:
            omega = M[-len(U) :, : len(U)]
            norms = np.sqrt(omega.diagonal().real.astype(np.float64))
            if norms.all() and np.linalg.eigvalsh(omega / norms / norms[:, None])[0] < -self.largest_shift:
                raise _indefinite() from None
            raise

    def beyond_shifts(self, block: range) -> Error:
        return _indefinite()

    def breakdown(self, block: range, cause: str) -> BreakdownError:
        return BreakdownError(
            f"{super().breakdown(block, cause)}, if the product is positive definite on as many directions as it has "
            "columns"
        )


def not_hermitian() -> InputError:
    return InputError("the product is not Hermitian: ⟨x, y⟩ is not the conjugate of ⟨y, x⟩ for some x and y")


def _indefinite() -> InputError:
    return InputError("the product is negative or indefinite: ⟨x, x⟩ < 0 for a combination x of these columns")
