"""The C kernels, through ctypes. The format of a sweep's program is in c/plan.h."""

import ctypes
import struct

import numpy as np

from bgs_mpi.kernels.arithmetic import Hardware
from bgs_mpi.kernels.double_double import DoubleDouble, as_real, extended_arithmetic, with_zero_low_parts
from bgs_mpi.kernels.interface import Update
from bgs_mpi.kernels.libraries import address, function, function_address, load

SUBTRACT, SOLVE, SOLVE_EXTENDED, COMBINE = range(4)
_header = struct.Struct("Q9q").pack
_step = struct.Struct("5q").pack
NOTHING = range(0)


class NativeRoutines:
    """Double-double operations on small matrices."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self.adder = function_address(load("common"), "add_double_doubles")
        self._downdate = function(library, "downdate", "pppnnn")
        self._cholesky = function(library, "cholesky", "pn", returns_int=True)
        self._solve_transposed = function(library, "solve_transposed", "ppnn")

    def downdate(self, A: np.ndarray, W: np.ndarray, Z: np.ndarray) -> None:
        self._downdate(address(A), W.tobytes(), Z.tobytes(), len(W), len(A), A.shape[1])

    def cholesky(self, A: np.ndarray) -> bool:
        return bool(self._cholesky(address(A), len(A)))

    def solve_transposed(self, P: np.ndarray, R: np.ndarray) -> None:
        self._solve_transposed(address(P), R.tobytes(), len(P), P.shape[1])


class NativeKernels:
    name = "native"

    def __init__(self, dtype: np.dtype, isa: str) -> None:
        self._dtype = dtype
        self._real = np.finfo(dtype).dtype
        self._wide = np.result_type(dtype, np.float64)
        self._parts = 2 if dtype.kind == "c" else 1
        library = load(f"{isa}_double" if dtype == self._wide else f"{isa}_single")
        self._sweep = function(library, "sweep", "pip", returns_int=True)
        self._take = function(library, "take_columns", "ppnnnnnp")
        self.working = Hardware(dtype, dtype)
        self.extended = extended_arithmetic(dtype, NativeRoutines(load(f"{isa}_double")))

    def take(self, V: np.ndarray, X: np.ndarray) -> np.ndarray:
        if X.dtype != self._dtype or not X.flags.aligned:
            V[...] = X
            X = V
        sizes = np.zeros(V.shape[1], self._real)
        row_step, column_step = (stride // sizes.itemsize for stride in X.strides)
        self._take(address(V.T), address(X.T), *V.shape, self._parts, row_step, column_step, address(sizes))
        return sizes

    def _encode(self, kind: int, target: range, against: range) -> bytes:
        parts = self._parts
        return _step(kind, parts * target.start, parts * target.stop, parts * against.start, parts * against.stop)

    def _run(self, V: np.ndarray, steps: list[bytes], left: range, right: range, extended: int) -> np.ndarray:
        parts, rows = self._parts, len(V)
        limbs = 2 if extended and self._dtype == self._wide else 1
        shape = (len(left), len(right))
        product = np.empty((*shape, parts, 2)) if limbs == 2 else np.empty(shape, self._wide)
        ranges = (parts * left.start, parts * left.stop, parts * right.start, parts * right.stop)
        header = _header(address(V.T), rows, parts * rows, parts, *ranges, parts * extended, len(steps))
        if not self._sweep(header + b"".join(steps), limbs, address(product)):
            raise MemoryError("no memory for a tile of the panel")
        return product if extended else product.astype(self._dtype, copy=False)

    def sweep(self, V: np.ndarray, updates: list[Update], left: range, right: range, extended: int) -> np.ndarray:
        steps = []
        for target, against, C, R, in_extended in updates:
            if R is None:
                kind, factor = SUBTRACT, b""
            elif not in_extended:
                kind, factor = SOLVE, as_real(R).tobytes()
            else:
                limbs = R.limbs if isinstance(R, DoubleDouble) else with_zero_low_parts(as_real(R))
                kind, factor = SOLVE_EXTENDED, limbs.tobytes()
            # Where u² is asked for, C is a tiny correction, and its product with V needs only u.
            weights = C.limbs[:, :, 0] if isinstance(C, DoubleDouble) else as_real(C)
            steps.append(self._encode(kind, target, against) + weights.tobytes() + factor)
        return self._run(V, steps, left, right, extended)

    def combine(self, V: np.ndarray, target: range, source: range, C: np.ndarray) -> None:
        step = self._encode(COMBINE, target, source) + as_real(C.astype(self._dtype, copy=False)).tobytes()
        self._run(V, [step], NOTHING, NOTHING, 0)
