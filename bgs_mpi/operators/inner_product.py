"""The argument `product`: B in ⟨x, y⟩ = xᴴBy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import Error, InputError
from bgs_mpi.operators.faults import Faults
from bgs_mpi.operators.function import ComplexResult
from bgs_mpi.operators.given import Given, connect
from bgs_mpi.operators.linear_map import LinearMap
from bgs_mpi.operators.operator import Operator
from bgs_mpi.operators.petsc_mat import without_petsc
from bgs_mpi.operators.probing import MOST_VECTORS, PROBE_BYTES, Census, probe
from bgs_mpi.panel.row_weights import RowWeights
from bgs_mpi.panel.weighted import MOST_ASYMMETRY_OF_COLUMNS, not_hermitian

T = TypeVar("T")

NAME = "the product"
# Of a matrix: ‖B − Bᴴ‖ over ‖B‖, in the Frobenius norm, and in units of eps. A function may be less exact.
MOST_ASYMMETRY = 1e4


class _Weights(LinearMap):
    def __init__(self, value: Any, local_rows: int) -> None:
        given = arguments.as_matrix(value, NAME, vector_is_column=True)
        if len(given) != local_rows:
            raise InputError(f"{NAME} has {len(given)} weights, but the vectors have {local_rows} rows")
        if not np.isfinite(given).all():
            raise InputError(f"{NAME} is not finite: it holds NaN or infinity")
        if np.imag(given).any():
            raise InputError(f"{NAME} is not Hermitian: a weight is not real")
        self.column = np.real(given).astype(np.float64)
        if (self.column < 0).any():
            raise InputError(f"{NAME} is negative or indefinite: weight {np.argmax(self.column < 0)} is negative")

    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        np.multiply(self.column, X, out=out)


class _Complex(NamedTuple):
    """A function that has turned out to be complex."""

    function: Any


def promoting(call: Callable[[Any], T], product: Any) -> T:
    """call(product), and once more in complex numbers if it is a function that makes real vectors complex."""
    try:
        return call(product)
    except ComplexResult:
        pass
    return call(_Complex(product))


class InnerProduct:
    """Checked on this rank when it is made. The ranks must agree on describe(), then connect(), and then probe()."""

    def __init__(self, value: Any, local_rows: int, owner: str | None = None) -> None:
        self._rows, self._given, self._owner = local_rows, None, owner
        self._is_complex = isinstance(value, _Complex)
        value = without_petsc(value.function if self._is_complex else value, NAME, local_rows)
        self._map: LinearMap
        self.weights: RowWeights | None = None
        """None until a matrix or a function has been probed."""
        self.census, self.totals = Census().packed(), Census()
        """This rank's share, which goes with every sum, and that of all ranks."""
        self._fixed = self.vanishing = np.zeros(0, bool)
        """If not empty: for each row, whether B is Hermitian only for vectors that vanish there."""
        self.constrains = False
        """Whether there is such a row on any rank."""
        if callable(value) or isinstance(value, Operator) or scipy.sparse.issparse(value) or np.ndim(value) != 1:
            self._given = Given(value, NAME, local_rows)
            self._is_complex |= self._given.is_complex
        else:
            self._map = diagonal = _Weights(value, local_rows)
            self.weights = RowWeights(diagonal.column[:, 0])
            self.census = Census.of(self.weights).packed()
        self.exchanges = self._given is not None
        self.is_function = self._given is not None and self._given.order is None

    def describe(self) -> str:
        if self._given is None:
            return "weights"
        return f"{self._given.describe()}, {'complex' if self._is_complex else 'real'}"

    def promoted(self, dtype: np.dtype) -> np.dtype:
        """The type in which vectors of that type can meet it. Their precision stays."""
        promoted = np.result_type(dtype, np.complex64) if self._is_complex else dtype
        if self._owner and promoted != dtype:
            raise self._too_real(dtype)
        return promoted

    def _too_real(self, dtype: np.dtype) -> InputError:
        return InputError(f"{NAME} is complex, but {self._owner} has dtype {dtype}")

    def connect(self, comm: Communicator, dtype: np.dtype, precision: np.dtype | None = None) -> None:
        """Collective. Rows of a matrix are planned, as an Operator is.

        It will meet vectors of `dtype`, and must be Hermitian to the rounding of that, or else of `precision`.
        """
        self._faults, self._dtype = Faults(comm), dtype
        self.eps = float(np.finfo(dtype if precision is None else precision).eps)
        if self._given is not None:
            (self._map,) = connect([self._given], self._faults)

    def probe(self) -> None:
        """Find the weights of a matrix or a function. Collective, but it raises on this rank alone, and has no sum."""
        dtype = self._dtype if self.is_function else np.dtype(complex if self._is_complex else float)
        self._faults.first = None
        count = MOST_VECTORS if self.eps > np.finfo(float).eps else 2
        weights, fixed, census = probe(self._map.apply, self._rows, dtype, self._faults.comm.rank, count)
        if self._faults.first is not None:
            raise self.take_fault()
        if not np.isfinite(census.packed()).all():
            raise InputError(f"{NAME} is too large for {dtype}")
        self.weights, self._fixed, self.census = weights, fixed, census.packed()

    def take_fault(self) -> Any:
        """The error of the caller's function on this rank, if any, which is then forgotten."""
        fault, self._faults.first = self._faults.first, None
        return self._too_real(self._dtype) if self._owner and isinstance(fault, ComplexResult) else fault

    def examine(self) -> bool:
        """Probe and judge it now, in one synchronization, unless its weights are known. Returns whether it did."""
        if self.weights is not None:
            return False
        comm = self._faults.comm
        try:
            with Agreement(comm) as agreement:
                self.probe()
            agreement.ride()
            self.judge(comm.sum(self.census.copy()))
        except BaseException:
            self.weights, self.census = None, Census().packed()
            raise
        return True

    def judge(self, sums: np.ndarray) -> None:
        """Take in the census of all ranks."""
        totals = Census.unpacked(sums)
        share = MOST_ASYMMETRY_OF_COLUMNS * math.sqrt(self.eps) if self.is_function else MOST_ASYMMETRY * self.eps
        allowed = share * math.sqrt(totals.squared_images)
        if max(map(abs, totals.asymmetries)) > allowed:
            raise not_hermitian()
        if abs(totals.coupling) > allowed:
            self.constrains, self.vanishing = True, self._fixed
        self.totals = totals

    def require_vanishing(self, X: np.ndarray) -> None:
        """Not collective."""
        if self.constrains and (nonzero := X[self.vanishing].any(axis=1)).any():
            raise InputError(
                f"{NAME} is not Hermitian: some rows are zero off the diagonal, as for Dirichlet conditions, but their "
                f"columns are not, and the vectors do not vanish in row {np.flatnonzero(self.vanishing)[nonzero][0]}. "
                "Clear those columns too, or subtract the boundary values"
            )

    def require_vanishing_everywhere(self, blocks: list[np.ndarray]) -> None:
        """The same, in one synchronization."""
        with Agreement(self._faults.comm) as agreement:
            for block in blocks:
                self.require_vanishing(block)
        agreement.reach()

    def apply(self, X: np.ndarray, out: np.ndarray) -> bool:
        """out = B X, for blocks in Fortran order. Returns False if the caller's function failed on this rank."""
        earlier, self._faults.first = self._faults.first, None
        self._map.apply(X, out)
        sound = self._faults.first is None
        self._faults.first = self._faults.first or earlier
        return sound

    def failure(self) -> Error:
        """Collective. Raises the function's error, if it has failed on any rank."""
        self._faults.first = self.take_fault()
        self._faults.agreement().reach()
        return InputError(f"inner products are not finite: {NAME} is too large for these columns, or they hold NaN")


def inner_product(value: Any, local_rows: int, agreement: Agreement, owner: str | None = None) -> InnerProduct | None:
    """Check the argument inside that agreement, and add it to the facts. An `owner` has a type that cannot change."""
    product = None if value is None else InnerProduct(value, local_rows, owner)
    if product and product.exchanges:
        agreement.comm.headroom += PROBE_BYTES * local_rows
    agreement.facts[NAME] = product and product.describe()
    return product
