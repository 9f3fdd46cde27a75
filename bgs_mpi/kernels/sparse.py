"""The local part of a sparse product. The format of a plan is in c/sparse.h."""

import functools
from typing import NamedTuple

import numpy as np

from bgs_mpi.kernels.libraries import function, instruction_set, load

MOST_COLUMNS = 2**31 - 2**9
"""Of one plan. Global indices have 64 bits."""


class SparseKernels:
    def __init__(self, isa: str) -> None:
        library = load(f"{isa}_sparse")
        self.indices_fit = function(library, "indices_fit", "apnnn", returns="n")
        self.all_finite = function(library, "all_finite", "pn", returns="n")
        self.plan_room = function(library, "plan_room", "nnn", returns="n")
        self.plan_rows = function(library, "plan_rows", "papnpnr", returns="n")
        self.take_foreign = function(library, "take_foreign", "pppnprpppp", returns="n")
        self.number_columns = function(library, "number_columns", "appn", returns="n")
        self.pack_rows = function(library, "pack_rows", "aanp")
        self.product = function(library, "sparse_product", "pnaapddpdd")
        self.add_product = function(library, "add_sparse_product", "pnaapd")
        self.shift_product = function(library, "shift_product", "pnpddpdd")


_of_instruction_set = functools.cache(SparseKernels)


def sparse_kernels() -> SparseKernels:
    return _of_instruction_set(instruction_set())


class Compressed(NamedTuple):
    """CSR in contiguous arrays: int64 starts, int32 or int64 columns, and float64 or complex128 values."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @property
    def parts(self) -> int:
        return self.values.itemsize // 8

    def is_well_formed(self, order: int) -> bool:
        entries = min(len(self.columns), len(self.values))
        return bool(sparse_kernels().indices_fit(self.starts, self.columns, self.columns.itemsize, entries, order))

    def is_finite(self) -> bool:
        return bool(sparse_kernels().all_finite(self.values, self.starts[-1] * self.parts))


class SplitRows:
    """Well-formed rows, planned in two parts: the entries in this rank's own columns, and the foreign ones."""

    def __init__(self, rows: Compressed, own: range) -> None:
        self._kernels = sparse_kernels()
        self.own, left_out = self._plan(rows, own)
        self.foreign: np.ndarray | None = None
        self.boundary = self.needed = np.empty(0, np.int64)
        """The rows of the foreign part, by local number, and its columns, by global number. Both are sorted."""
        if left_out:
            self._plan_foreign(rows, own, left_out)

    def _plan(self, rows: Compressed, columns: range) -> tuple[np.ndarray, int]:
        plan = np.empty(self._kernels.plan_room(len(rows.starts) - 1, rows.starts[-1], rows.parts), np.uint8)
        index_bytes = rows.columns.itemsize
        left_out = self._kernels.plan_rows(
            plan, rows.starts, rows.columns, index_bytes, rows.values, rows.parts, columns
        )
        return plan, left_out

    def _plan_foreign(self, rows: Compressed, own: range, entries: int) -> None:
        most_rows = min(entries, len(own))
        boundary, starts = np.empty(most_rows, np.int64), np.empty(most_rows + 1, np.int64)
        columns, values = np.empty(entries, np.int64), np.empty(entries, rows.values.dtype)
        given = (rows.starts, rows.columns, rows.columns.itemsize, rows.values)
        count = self._kernels.take_foreign(self.own, *given, own, boundary, starts, columns, values)
        if not count:
            return
        self.boundary, columns = boundary[:count], columns[: starts[count]]
        self.needed, columns = self._renumbered(columns)
        if len(self.needed) > MOST_COLUMNS:
            raise MemoryError(f"these rows need {len(self.needed)} entries from other ranks")
        self.foreign, _ = self._plan(Compressed(starts[: count + 1], columns, values), range(len(self.needed)))

    def _renumbered(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """np.unique with return_inverse, but sorting only the distinct columns. Spoils its argument."""
        most = min(len(columns), int(columns.max() - columns.min()) + 1)
        bits, distinct = most.bit_length() + 1, np.empty(most, np.int64)
        distinct = distinct[: self._kernels.number_columns(columns, distinct, np.zeros(2**bits, np.int64), bits)]
        order = distinct.argsort()
        places = np.empty(len(order), np.int32)
        places[order] = np.arange(len(order), dtype=np.int32)
        return distinct[order], places.take(columns)
