"""The argument `product`: B in ⟨x, y⟩ = xᴴBy."""

from typing import Any

import numpy as np
import scipy.sparse

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.comm import HEADER, Communicator
from bgs_mpi.errors import Error, InputError
from bgs_mpi.operators.faults import Faults
from bgs_mpi.operators.given import Given, connect
from bgs_mpi.operators.linear_map import LinearMap
from bgs_mpi.operators.operator import Operator
from bgs_mpi.panel.weighted import not_hermitian

NAME = "the product"
# Of ‖B − Bᴴ‖ over ‖B‖, in the Frobenius norm, and in units of eps.
MOST_ASYMMETRY = 1e4
# For each row: two complex vectors, their images, and what goes into making them.
PROBE_BYTES = 96


class _Weights(LinearMap):
    def __init__(self, value: Any, local_rows: int) -> None:
        given = arguments.as_matrix(value, NAME, vector_is_column=True)
        if len(given) != local_rows:
            raise InputError(f"{NAME} has {len(given)} weights, but the vectors have {local_rows} rows")
        if not np.isfinite(given).all():
            raise InputError(f"{NAME} is not finite: it holds NaN or infinity")
        if np.imag(given).any():
            raise InputError(f"{NAME} is not Hermitian: a weight is not real")
        self._weights = np.real(given).astype(np.float64)
        if (self._weights < 0).any():
            raise InputError(f"{NAME} is negative or indefinite: weight {np.argmax(self._weights < 0)} is negative")

    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        np.multiply(self._weights, X, out=out)


class _Probe:
    """Tests a matrix for zᴴBy = (Bz)ᴴy with random vectors, as a rider: the columns alone might never show it."""

    room: int | None = None
    outgrown, usual_totals = False, b""

    def __init__(self, vectors: np.ndarray, images: np.ndarray, eps: float) -> None:
        difference = np.vdot(vectors[:, 0], images[:, 1]) - np.vdot(images[:, 0], vectors[:, 1])
        self.header = np.zeros(HEADER)
        self.header[:3] = difference.real, difference.imag, np.vdot(images, images).real
        self._eps = eps

    def settle(self, totals: np.ndarray) -> None:
        if np.hypot(*totals[:2]) > MOST_ASYMMETRY * self._eps * np.sqrt(totals[2]):
            raise not_hermitian()


class InnerProduct:
    """Checked on this rank when it is made. The ranks must agree on describe(), and then connect()."""

    def __init__(self, value: Any, local_rows: int) -> None:
        self._rows, self._given = local_rows, None
        self._map: LinearMap
        if callable(value) or isinstance(value, Operator) or scipy.sparse.issparse(value) or np.ndim(value) != 1:
            self._given = Given(value, NAME, local_rows)
        else:
            self._map = _Weights(value, local_rows)
        self.exchanges = self._given is not None
        self.known_hermitian = self._given is None

    def describe(self) -> str:
        if self._given is None:
            return "weights"
        return f"{self._given.describe()}, {'complex' if self._given.is_complex else 'real'}"

    def promoted(self, dtype: np.dtype) -> np.dtype:
        """The type in which vectors of that type can meet it. Their precision stays."""
        return np.result_type(dtype, np.complex64) if self._given is not None and self._given.is_complex else dtype

    def connect(self, comm: Communicator, dtype: np.dtype) -> None:
        """Collective. Rows of a matrix are planned, as an Operator is. The test of a matrix rides on the next sum."""
        self._faults, given = Faults(comm), self._given
        if given is None:
            return
        (self._map,) = connect([given], self._faults)
        if given.order is not None and comm.rider is None:
            random = np.random.default_rng([0x7072, comm.rank])
            vectors = random.uniform(-1, 1, (2, self._rows)).T.astype(self.promoted(np.dtype(float)), copy=False)
            images = np.empty_like(vectors, order="F")
            self._map.apply(vectors, images)
            comm.rider, self.known_hermitian = _Probe(vectors, images, float(np.finfo(dtype).eps)), True

    def apply(self, X: np.ndarray, out: np.ndarray) -> bool:
        """out = B X, for blocks in Fortran order. Returns False if the caller's function failed on this rank."""
        earlier, self._faults.first = self._faults.first, None
        self._map.apply(X, out)
        sound = self._faults.first is None
        self._faults.first = self._faults.first or earlier
        return sound

    def failure(self) -> Error:
        """Collective. Raises the function's error, if it has failed on any rank."""
        self._faults.agreement().reach()
        return InputError(f"inner products are not finite: {NAME} is too large for these columns, or they hold NaN")


def inner_product(value: Any, local_rows: int, agreement: Agreement) -> InnerProduct | None:
    """Check the argument inside that agreement, and add it to the facts."""
    product = None if value is None else InnerProduct(value, local_rows)
    if product and product.exchanges:
        agreement.comm.headroom += PROBE_BYTES * local_rows
    agreement.facts[NAME] = product and product.describe()
    return product
