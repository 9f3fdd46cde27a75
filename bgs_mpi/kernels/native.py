"""The C kernels, through ctypes. The format of a sweep's program is in c/plan.h."""

import ctypes
import struct

import numpy as np

from bgs_mpi.kernels.arithmetic import Hardware, Matrix
from bgs_mpi.kernels.double_double import DoubleDouble, as_real, extended_arithmetic, with_zero_low_parts
from bgs_mpi.kernels.libraries import address, function, function_address, load

SUBTRACT, SOLVE, SOLVE_EXTENDED, COMBINE = range(4)
NARROW = 32
NOTHING = range(0)
_header = struct.Struct("Q9q").pack
_update = struct.Struct("7q").pack


class NativeRoutines:
    """Double-double operations on small matrices."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self.adder = function_address(load("common"), "add_double_doubles")
        self._downdate = function(library, "downdate", "pppnnn")
        self._pythagorean = function(library, "pythagorean_extended", "pnnnd", returns="n")
        self._solve = function(library, "solve", "ppnn")

    def downdate(self, A: np.ndarray, W: np.ndarray, Z: np.ndarray) -> None:
        self._downdate(address(A), W.copy(), Z.copy(), len(W), len(A), A.shape[1])

    def pythagorean(self, M: np.ndarray, k: int, smallest_pivot: float) -> bool:
        return bool(self._pythagorean(address(M), k, len(M), M.shape[1], smallest_pivot))

    def solve(self, P: np.ndarray, R: np.ndarray) -> None:
        self._solve(address(P), R.copy(), len(P), P.shape[1])


class NativeFloat64(Hardware):
    """With few rows per rank, the calls into NumPy and LAPACK for a narrow block would take longer than the sweep."""

    def __init__(self, library: ctypes.CDLL) -> None:
        super().__init__(np.dtype(np.float64), np.dtype(np.float64))
        self._pythagorean = function(library, "pythagorean", "pnnnd", returns="n")
        self._squared_condition = function(library, "squared_condition", "pnn", returns="d")
        self._squared_distance = function(library, "squared_distance", "pnn", returns="d")

    def pythagorean(self, M: np.ndarray, k: int) -> np.ndarray | None:
        rows, width = M.shape
        if width > NARROW:
            return super().pythagorean(M, k)
        F = M.copy()
        return F if self._pythagorean(address(F), k, rows, width, self._smallest_pivot) else None

    def squared_condition(self, F: np.ndarray) -> float:
        rows, width = F.shape
        return super().squared_condition(F) if width > NARROW else self._squared_condition(F.copy(), rows, width)

    def squared_distance(self, M: np.ndarray) -> float:
        return self._squared_distance(M.copy(), *M.shape)


class NativeKernels:
    name = "native"

    def __init__(self, dtype: np.dtype, isa: str) -> None:
        self._dtype = dtype
        self._real = np.finfo(dtype).dtype
        self._wide = np.result_type(dtype, np.float64)
        self._single = dtype != self._wide
        self._parts = 2 if dtype.kind == "c" else 1
        double = load(f"{isa}_double")
        library = load(f"{isa}_single") if self._single else double
        self._sweep = function(library, "sweep", "pnp", returns="n")
        self._mirror = function(library, "mirror", "pnnpn")
        self._take = function(library, "take_columns", "ppnnnnnp")
        self.working = NativeFloat64(double) if dtype == np.float64 else Hardware(dtype, dtype)
        self.extended = extended_arithmetic(dtype, NativeRoutines(double))
        self._doubles = np.ndarray.tobytes if dtype == np.float64 else lambda A: as_real(A).tobytes()

    def take(self, V: np.ndarray, X: np.ndarray) -> np.ndarray:
        if X.dtype != self._dtype or not X.flags.aligned:
            V[...] = X
            X = V
        sizes = np.zeros(V.shape[1], self._real)
        row_step, column_step = X.strides[0] // sizes.itemsize, X.strides[1] // sizes.itemsize
        self._take(address(V.T), address(X.T), *V.shape, self._parts, row_step, column_step, address(sizes))
        return sizes

    def _encode(self, kind: int, target: range, against: range, live: range) -> bytes:
        ends = (target.start, target.stop, against.start, against.stop, live.start, live.stop)
        return _update(kind, *ends) if self._parts == 1 else _update(kind, *(2 * end for end in ends))

    def prepare(self, target: range, against: range, F: Matrix, extended: bool, live: range) -> bytes:
        if not extended:
            return self._encode(SOLVE if len(F) > len(against) else SUBTRACT, target, against, live) + self._doubles(F)
        limbs, k = (
            F.limbs if isinstance(F, DoubleDouble) else with_zero_low_parts(as_real(F)),
            self._parts * len(against),
        )
        # Where u² is asked for, C is a tiny correction, and its product with V needs only u.
        return self._encode(SOLVE_EXTENDED, target, against, live) + limbs[:k, :, 0].tobytes() + limbs[k:].tobytes()

    def mirror(self, R: np.ndarray, updates: list[bytes]) -> None:
        self._mirror(
            address(R), R.shape[1] * self._parts, self._parts, np.frombuffer(b"".join(updates), np.uint8), len(updates)
        )

    def sweep(self, V: np.ndarray, updates: list[bytes], left: range, right: range, extended: int) -> np.ndarray:
        parts, rows = self._parts, len(V)
        if extended and not self._single:
            limbs, product = 2, np.empty((len(left), len(right), parts, 2))
        else:
            limbs, product = 1, np.empty((len(left), len(right)), self._wide)
        ranges = (parts * left.start, parts * left.stop, parts * right.start, parts * right.stop)
        header = _header(
            address(V.T), rows, V.strides[1] // self._real.itemsize, parts, *ranges, parts * extended, len(updates)
        )
        if not self._sweep(np.frombuffer(header + b"".join(updates), np.uint8), limbs, address(product)):
            raise MemoryError("no memory for a tile of the panel")
        return product.astype(self._dtype) if self._single and not extended else product

    def combine(self, V: np.ndarray, target: range, source: range, C: np.ndarray) -> None:
        update = self._encode(COMBINE, target, source, NOTHING) + self._doubles(C.astype(self._dtype, copy=False))
        self.sweep(V, [update], NOTHING, NOTHING, 0)
