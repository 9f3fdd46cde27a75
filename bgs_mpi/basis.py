"""An orthonormal basis that grows a block at a time."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.calls.prologue import library_call
from bgs_mpi.calls.rounding import rounding_facts
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import BreakdownError, Error, InputError
from bgs_mpi.kernels import kernels_for
from bgs_mpi.methods import METHODS
from bgs_mpi.methods.intra import householder
from bgs_mpi.methods.method import Settings
from bgs_mpi.methods.stream import Stream
from bgs_mpi.panel import Panel, allocate, scaling
from bgs_mpi.panel.dependence import Span
from bgs_mpi.stats import Recovery, Stats

DEFAULT_CAPACITY = 32
# Ranks may be handed blocks of different widths by mistake, yet must send equally long messages. So a block's first
# message is padded to what the widest block so far would need, and at least to this many numbers.
LEAST_ROOM, FIRST_ROOM = 4096, 128**2


class Basis:
    """Orthogonalizes blocks as they arrive: at all times, the finished columns are Q R.

    The constructor, append, push and flush are collective. The attributes are not.

    local_rows: how many rows this rank holds.
    capacity: columns to make room for. The basis grows past it, at the cost of a copy.
    dependent: what becomes of a column of which at most the share `tol` is new. "replace" gives Q a fresh direction
        for it, "drop" gives Q no column for it, and "raise" refuses its block.
    """

    def __init__(
        self,
        local_rows: int,
        *,
        capacity: int | None = None,
        dtype: DTypeLike = float,
        method: str = "auto",
        dependent: str = "replace",
        comm: Any = None,
        tol: float | None = None,
    ) -> None:
        self._comm = Communicator(comm)
        with library_call(self._comm):
            with Agreement(self._comm) as agreement:
                self._local_rows = agreement.rows = arguments.count(local_rows, "local_rows", 0)
                capacity = DEFAULT_CAPACITY if capacity is None else arguments.count(capacity, "capacity", 0)
                dtype = arguments.working_dtype(dtype, "the basis")
                method = arguments.choice(method, "method", METHODS)
                self._policy = arguments.choice(dependent, "dependent", ("replace", "drop", "raise"))
                self._tol = arguments.rank_tolerance(tol, dtype)
                agreement.facts = {
                    "dtype": dtype.type.__name__,
                    "method": method,
                    "dependent": self._policy,
                    "tol": self._tol,
                    **rounding_facts(),
                }
                kernels = kernels_for("native", dtype)
                self._V = Panel(allocate(self._local_rows, capacity, dtype), self._comm, kernels)
            agreement.reach()
        self._comm.stats.backend = kernels.name
        self._rows = agreement.rows
        self._stream = Stream(METHODS[method](self._V, Settings(householder, drop=self._policy != "replace")))
        self._widest = 0
        self._exponents = np.zeros(0, np.intc)
        # What the attributes show. Only a call that succeeds moves these on.
        self._shape = (0, 0)
        self._span = Span.empty(self._V.dtype)
        self._dependent: list[int] = []

    @property
    def Q(self) -> np.ndarray:
        """This rank's rows of the finished columns, as a read-only view. It stays valid as the basis grows."""
        view = self._V.columns(range(self._shape[0]))
        view.flags.writeable = False
        return view

    @property
    def R(self) -> np.ndarray:
        """The finished columns' coefficients: upper triangular, or in echelon form once a column was dropped."""
        rows, columns = self._shape
        return scaling.restored(self._V.R[:rows, :columns], self._exponents[:columns])

    @property
    def rank(self) -> int:
        return self._shape[1] - len(self._dependent)

    @property
    def dependent(self) -> list[int]:
        """Which of the finished columns, counted over all blocks, were dependent."""
        return list(self._dependent)

    @property
    def stats(self) -> Stats:
        """The costs so far, as a snapshot."""
        return replace(self._comm.stats, recoveries=list(self._comm.stats.recoveries))

    def append(self, block: ArrayLike) -> np.ndarray:
        """Add a block, or one vector, and finish it. Returns its columns of R, as a 2-D array."""
        first = self._add(block, finish=True)
        return scaling.restored(self._V.R[:, first:], self._exponents[first:])

    def push(self, block: ArrayLike) -> None:
        """Add a block in one synchronization. The next push, append or flush finishes it."""
        self._add(block, finish=False)

    def flush(self) -> None:
        """Finish the block that was pushed last."""
        with library_call(self._comm):
            self._stream.flush()
            self._publish(*self._judge())

    def _add(self, block: ArrayLike, finish: bool) -> int:
        V, stream = self._V, self._stream
        width, first = V.width, V.tracked
        with library_call(self._comm):
            with Agreement(self._comm) as agreement:
                columns = self._checked(block, finish, agreement)
            if agreement.problem is not None:
                columns = np.zeros((self._local_rows, 1), V.dtype)
            room = self._room()
            exponents = stream.push(columns, agreement, "the block", room)
            if columns.shape[1] > self._widest:
                self._widest = columns.shape[1]
                if self._products(width, columns.shape[1]) > room:
                    self._comm.stats.recoveries.append(Recovery(V.blocks - 1, "the block was the widest so far"))
            try:
                # A block that may have to be dropped or refused cannot wait: a later one would build on it.
                if finish or (self._policy != "replace" and not stream.is_surely_independent(self._tol)):
                    stream.flush()
                if exponents.any():
                    scaling.restored(V.R[:, first:], exponents)
                span, dependent = self._judge(last_block=(width, first))
            except Error:
                stream.rewind(width, first)
                raise
            self._exponents = np.concatenate([self._exponents[:first], exponents])
            self._publish(span, dependent)
        return first

    def _checked(self, block: ArrayLike, finish: bool, agreement: Agreement) -> np.ndarray:
        V = self._V
        columns = arguments.as_matrix(block, "the block", vector_is_column=True)
        rows, width = columns.shape
        dtype = arguments.working_dtype(columns.dtype, "the block")
        agreement.facts = {
            "the number of columns": width,
            "dtype": dtype.type.__name__,
            "the call": "append" if finish else "push",
        }
        if rows != self._local_rows:
            raise InputError(f"the block has {rows} rows, but the basis has {self._local_rows}")
        if width == 0:
            raise InputError("the block has no columns")
        if not np.can_cast(dtype, V.dtype):
            raise InputError(f"the block has dtype {columns.dtype}, which a {V.dtype} basis could only cast down")
        if self._policy == "replace" and V.width + width > self._rows:
            raise InputError(
                f"the basis would have {V.width + width} columns but only {self._rows} rows in all; "
                'dependent="drop" takes any number of columns'
            )
        V.vacant(width)
        return columns

    def _products(self, columns: int, width: int) -> int:
        """How many real numbers the first reduction of a block of that width carries, at most."""
        return (columns + width) * (self._widest + width) * (2 if self._V.dtype.kind == "c" else 1)

    def _room(self) -> int:
        return max(LEAST_ROOM if self._widest else FIRST_ROOM, self._products(self._V.width, self._widest))

    def _finished(self) -> tuple[int, int]:
        pending = self._stream.method.pending
        return (pending.start, self._V.origin(pending)) if pending else (self._V.width, self._V.tracked)

    def _judge(self, last_block: tuple[int, int] | None = None) -> tuple[Span, list[int]]:
        """Find the dependent ones among the columns that were finished since the last call."""
        (rows, columns), judged = self._finished(), self._shape[1]
        if self._policy == "replace":
            span, dependent = self._span.extended(self._V.R[:rows, judged:columns], self._tol)
            return span, [judged + j for j in dependent]
        if last_block is None or self._stream.method.pending:
            return self._span, []
        start, first = last_block
        dependent = self._stream.drop_dependent(start, self._tol)
        if dependent and self._policy == "raise":
            raise BreakdownError(
                f"column {dependent[0]} of block {self._V.blocks - 1} is dependent on the columns before it. "
                'dependent="drop" or "replace" would take it'
            )
        if self._V.width > self._rows:
            raise self._V.breakdown(range(start, self._V.width), "the method kept more columns than there are rows")
        return self._span, [first + j for j in dependent]

    def _publish(self, span: Span, dependent: list[int]) -> None:
        self._shape, self._span = self._finished(), span
        self._dependent += dependent
