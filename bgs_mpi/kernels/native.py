"""The C kernels. Each operation of a routine step is one call, on memory that is kept from step to step."""

from functools import partial

import numpy as np

from bgs_mpi.kernels.arithmetic import Arithmetic, Matrix
from bgs_mpi.kernels.double_double import DoubleDoubleArithmetic
from bgs_mpi.kernels.libraries import function, load
from bgs_mpi.kernels.native_arithmetic import NativeHardware, NativeRoutines

# As in c/store.h
SUBTRACT, SOLVE, SOLVE_EXTENDED, COMBINE = range(4)
REALS, DOUBLES, DOUBLE_DOUBLES = range(3)
STORE_BYTES = 128

NOTHING, NO_MEMORY = range(0), np.empty(0, np.uint8)


def _at_least(size: int, memory: np.ndarray) -> np.ndarray:
    return memory if size <= len(memory) else np.empty(max(size, 2 * len(memory)), np.uint8)


class NativeKernels:
    name = "native"

    def __init__(self, dtype: np.dtype, isa: str) -> None:
        self.dtype, self.real, wide = dtype, np.finfo(dtype).dtype, np.result_type(dtype, np.float64)
        self.isa, self.parts = isa, 2 if dtype.kind == "c" else 1
        double = load(f"{isa}_double")
        library = double if dtype == wide else load(f"{isa}_single")
        self.attach = function(library, "attach", "paan")
        self.provide = function(library, "provide", "paa")
        self.enqueue = function(library, "enqueue", "pnrrannn", returns="n")
        self.sweep = function(library, "sweep", "prrnppn", returns="n")
        self.try_sweep = function(library, "try_sweep", "prdpp", returns="n")
        self.load = function(library, "load_block", "pandd", returns="n")
        self.follow = function(library, "follow", "pnnn", returns="n")
        self.most_work = function(library, "most_work", "pnn", returns="n")
        self._take = function(library, "take_columns", "panp")
        self._squared_norms = function(library, "squared_norms_extended", "anp")
        self._fold = function(library, "fold_rows", "aapn")
        self.working = NativeHardware(dtype, dtype, library)
        self.extended: Arithmetic = (
            DoubleDoubleArithmetic(dtype, NativeRoutines(double))
            if dtype == wide
            else NativeHardware(wide, dtype, double)
        )
        # By a small matrix's number of axes, and the size of its numbers.
        self.formats = {(2, wide.itemsize): DOUBLES, (2, dtype.itemsize): REALS, (4, 8): DOUBLE_DOUBLES}

    def take(self, V: np.ndarray, X: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
        if X.dtype != self.dtype or not X.flags.aligned:
            V[...] = X
            X = V
        sizes = np.empty(V.shape[1], self.real) if sizes is None else sizes
        self._take(V, X, self.parts, sizes)
        return sizes

    def squared_norms_extended(self, V: np.ndarray) -> np.ndarray:
        """Of the columns of a matrix in Fortran order, to u², as the rows (high, low)."""
        squares = np.empty((V.shape[1], 2))
        self._squared_norms(V, self.parts, squares)
        return squares

    def fold(self, folded: np.ndarray, V: np.ndarray, weights: np.ndarray) -> None:
        self._fold(folded, V, weights.astype(self.real, copy=False), self.parts)

    def store(self) -> "NativeStore":
        return NativeStore(self)


class NativeStore:
    def __init__(self, kernels: NativeKernels) -> None:
        self._kernels, self._formats = kernels, kernels.formats
        self._enqueue, self._sweep = kernels.enqueue, kernels.sweep
        self._fields = np.zeros(STORE_BYTES, np.uint8)
        self.load, self.follow = partial(kernels.load, self._fields), partial(kernels.follow, self._fields)
        self._V: np.ndarray = NO_MEMORY
        self._R = self._queue = self._work = self._V

    def attach(self, V: np.ndarray, R: np.ndarray) -> None:
        self._V, self._R = V, R
        self._kernels.attach(self._fields, V, R, self._kernels.parts)

    def reserve(self, columns: int, width: int) -> int:
        queue = 8 * (columns + width) * width * self._kernels.parts**2 + 256
        self._grow(queue, self._kernels.most_work(self._fields, columns, width))
        return 0

    def _grow(self, queue: int = 0, work: int = 0) -> None:
        """To at least so many bytes."""
        # Both the old and the new memory stay alive if an interrupt comes between these lines.
        memory = self._provided = _at_least(queue, self._queue), _at_least(work, self._work)
        self._kernels.provide(self._fields, *memory)
        self._queue, self._work = memory

    def queue(self, target: range, against: range, F: Matrix, extended: bool, first: int, last: int) -> None:
        kind, numbers = SOLVE_EXTENDED if extended else SOLVE, self._formats[F.ndim, F.itemsize]
        while needed := self._enqueue(self._fields, kind, target, against, F, numbers, first, last):
            self._grow(queue=needed)

    def finish(self) -> None:
        while needed := self._sweep(self._fields, NOTHING, NOTHING, 0, None, None, 0):
            self._grow(work=needed)

    def sweep(self, left: range, right: range, extended: int, out: np.ndarray) -> None:
        while needed := self._sweep(self._fields, left, right, extended, out, None, 0):
            self._grow(work=needed)

    def try_sweep(self, block: range, most_square: float, out: np.ndarray, refused: np.ndarray) -> None:
        while needed := self._kernels.try_sweep(self._fields, block, most_square, out, refused):
            self._grow(work=needed)

    def products_with(self, left: range, W: np.ndarray, out: np.ndarray) -> None:
        self.finish()
        self._run(left, range(left.stop, left.stop + W.shape[1]), out, W, left.stop)

    def combine(self, target: range | np.ndarray, source: range, C: np.ndarray) -> None:
        annex, split = None, self._V.shape[1]
        if not isinstance(target, range):
            if target.dtype != self._V.dtype or len(target) != len(self._V) or not target.flags.f_contiguous:
                raise ValueError("a combination goes to a matrix in Fortran order that is like the panel")
            annex, target = target, range(split, split + C.shape[1])
        C = C.astype(self._V.dtype, copy=False)
        while needed := self._enqueue(self._fields, COMBINE, target, source, C, REALS, 0, 0):
            self._grow(queue=needed)
        self._run(NOTHING, NOTHING, None, annex, split)

    def _run(self, left: range, right: range, out: np.ndarray | None, annex: np.ndarray | None, split: int) -> None:
        """A sweep in u, in which the columns from `split` on are those of the annex."""
        while needed := self._sweep(self._fields, left, right, 0, out, annex, split):
            self._grow(work=needed)
