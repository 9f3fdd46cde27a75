"""An orthonormal basis that grows a block at a time."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.calls.prologue import Clock, plain_numpy, public_call
from bgs_mpi.errors import BreakdownError, Error, InputError
from bgs_mpi.kernels import NARROW, kernels_for
from bgs_mpi.methods import METHODS
from bgs_mpi.methods.intra import householder
from bgs_mpi.methods.method import Settings
from bgs_mpi.methods.stream import Stream
from bgs_mpi.panel import Panel, allocate, scaling
from bgs_mpi.panel.dependence import Span
from bgs_mpi.stats import Stats

DEFAULT_CAPACITY = 32
UNGUARDED = nullcontext()


class _NothingToAdd(Exception):
    pass


class _NoColumns(Agreement):
    """Ends the step once all ranks know that the block is empty."""

    def settle(self, totals: np.ndarray) -> None:
        super().settle(totals)
        raise _NothingToAdd


class Basis:
    """Orthogonalizes blocks as they arrive: at all times, the finished columns are Q R.

    The constructor and the methods are collective. The attributes are not.

    Parameters
    ----------
    local_rows : int
        How many rows this rank holds.
    capacity : int, optional
        Columns to make room for. The basis grows past it, at the cost of a copy.
    dtype : dtype
        float32, float64, complex64 or complex128.
    method : str
        As for `qr`.
    dependent : {"replace", "drop", "raise"}
        What becomes of a column of which at most the share `tol` is new. "replace" gives Q a fresh direction for it,
        "drop" gives Q no column for it, and "raise" refuses its block.
    comm : mpi4py communicator, optional
        COMM_WORLD by default.
    tol : float, optional
        By default 1e-13, or 2e-5 in single precision.

    Raises
    ------
    InputError
        On every rank, if an argument is unusable on one, or if ranks disagree.

    Examples
    --------
    >>> X = bgs.gallery.gaussian(1000, 8)
    >>> basis = bgs.Basis(len(X))
    >>> basis.push(X[:, :4])
    >>> basis.append(X[:, 4:]).shape
    (8, 4)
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
        with public_call("Basis", comm) as agreement:
            self._comm, self._clock = agreement.comm, Clock(agreement.comm)
            with agreement:
                self._local_rows = agreement.rows = arguments.count(local_rows, "local_rows", 0)
                capacity = DEFAULT_CAPACITY if capacity is None else arguments.count(capacity, "capacity", 0)
                dtype = arguments.working_dtype(dtype, "the basis")
                method = arguments.choice(method, "method", METHODS)
                self._policy = arguments.choice(dependent, "dependent", ("replace", "drop", "raise"))
                self._tol = arguments.rank_tolerance(tol, dtype)
                agreement.facts |= {
                    "dtype": dtype.type.__name__,
                    "method": method,
                    "dependent": self._policy,
                    "tol": self._tol,
                }
                kernels = kernels_for("native", dtype)
                self._V = Panel(allocate(self._local_rows, capacity + 1, dtype), self._comm, kernels)
                self._stream = Stream(METHODS[method](self._V, Settings(householder, drop=self._policy != "replace")))
                self._stream.reserve(capacity, 1)
            agreement.reach()
        self._comm.stats.backend = kernels.name
        self._rows = agreement.rows
        # By the call and the kind of block. Making one takes as long as a step.
        self._agreements: dict[tuple[str, int, np.dtype], Agreement] = {}
        # What the attributes show. Only a call that succeeds moves these on.
        self._shape = (0, 0)
        self._exponents: dict[int, np.ndarray] = {}  # of the blocks that were scaled, by their first column
        self._span: Span | None = None  # until a column is in doubt, the span is all of Q's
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
        exponents = np.zeros(self._V.tracked, np.intc)
        for first, of_block in self._exponents.items():
            if first < columns:
                exponents[first : first + len(of_block)] = of_block
        with np.errstate(all="ignore"):
            return scaling.restored(self._V.R[:rows, :columns], exponents[:columns])

    @property
    def rank(self) -> int:
        """How many of the finished columns were independent."""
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
        """Add a block, or one vector, and finish it, in two synchronizations.

        Parameters
        ----------
        block : array_like
            This rank's rows.

        Returns
        -------
        ndarray
            The block's columns of R, as a 2-D array.

        Raises
        ------
        InputError, BreakdownError
            On every rank. Q and R are then as before, and the basis can still be used.
        """
        with self._clock:
            first = self._V.tracked
            self._add(block, "append")
            return self._last_columns_of_R(first, self._exponents.get(first))

    def push(self, block: ArrayLike) -> None:
        """Add a block in one synchronization. The next push, append or flush finishes it. Otherwise as `append`."""
        with self._clock:
            self._add(block, "push")

    def flush(self) -> None:
        """Finish the block that was pushed last."""
        with self._clock, self._guard(0):
            self._stream.flush()
            self._publish()

    def _guard(self, width: int) -> AbstractContextManager[None]:
        """plain_numpy() takes a good part of the time of a routine step, which has no need of it."""
        method = self._stream.method
        return UNGUARDED if method.guards_numpy and width + len(method.pending) <= NARROW else plain_numpy()

    def _add(self, block: ArrayLike, call: str) -> None:
        V, stream = self._V, self._stream
        start, first = V.width, V.tracked
        columns, agreement = self._checked(block, call)
        with self._guard(columns.shape[1]):
            try:
                exponents = stream.push_any(columns, agreement, "the block")
            except _NothingToAdd:
                stream.flush()
                self._publish()
                return
            try:
                # A block that may have to be dropped or refused cannot wait: a later one would build on it.
                if call == "append" or (self._policy != "replace" and not stream.is_surely_independent(self._tol)):
                    stream.flush()
                if exponents is not None:
                    self._last_columns_of_R(first, exponents)  # refuses an R that overflows
                if self._policy != "replace" and not stream.method.pending:
                    self._drop_or_refuse(start, first)
            except Error:
                stream.rewind(start, first)
                raise
            if exponents is not None:
                self._exponents[first] = exponents
            elif first in self._exponents:  # of a block that broke down after it was pushed
                del self._exponents[first]
            self._publish()

    def _checked(self, block: ArrayLike, call: str) -> tuple[np.ndarray, Agreement]:
        """If the block is unusable or empty, the agreement says so, and a column of zeros stands in for it."""
        V = self._V
        try:
            columns = arguments.as_matrix(block, "the block", vector_is_column=True)
            rows, width = columns.shape
            if rows != self._local_rows:
                raise InputError(f"the block has {rows} rows, but the basis has {self._local_rows}")
            if self._policy == "replace" and V.width + width > self._rows:
                raise InputError(
                    f"the basis would have {V.width + width} columns but only {self._rows} rows in all; "
                    'dependent="drop" takes any number of columns'
                )
            agreement = self._agreements.get((call, width, columns.dtype)) or self._new_agreement(call, columns)
            if width:
                self._stream.reserve(width, width)
                return columns, agreement
        except Exception as error:
            agreement = Agreement(self._comm)
            agreement.hold(error)
        V.vacant(1)[...] = 0
        return V.vacant(1), agreement

    def _new_agreement(self, call: str, columns: np.ndarray) -> Agreement:
        dtype, width = arguments.working_dtype(columns.dtype, "the block"), columns.shape[1]
        if not np.can_cast(dtype, self._V.dtype):
            raise InputError(f"the block has dtype {columns.dtype}, which a {self._V.dtype} basis could only cast down")
        agreement = self._agreements[call, width, columns.dtype] = (Agreement if width else _NoColumns)(self._comm)
        agreement.facts = {
            "the number of columns": width or "no columns",
            "dtype": dtype.type.__name__,
            "the call": call,
        }
        return agreement

    def _last_columns_of_R(self, first: int, exponents: np.ndarray | None) -> np.ndarray:
        if exponents is None or first == self._V.tracked:
            return self._V.R[:, first:].copy()
        with np.errstate(all="ignore"):
            return scaling.restored(self._V.R[:, first:], exponents)

    def _drop_or_refuse(self, start: int, first: int) -> None:
        """For the dependent columns of the last block, which is finished and starts at these columns of V and R."""
        V = self._V
        dependent = self._stream.drop_dependent(start, self._tol)
        if dependent and self._policy == "raise":
            raise BreakdownError(
                f"column {dependent[0]} of block {V.blocks - 1} is dependent on the columns before it. "
                'dependent="drop" or "replace" would take it'
            )
        if V.width > self._rows:
            raise V.breakdown(range(start, V.width), "the method kept more columns than there are rows")
        self._dependent += [first + j for j in dependent]

    def _publish(self) -> None:
        """Show the columns that were finished since the last call. With "replace", find their dependent ones first."""
        V, pending, judged = self._V, self._stream.method.pending, self._shape[1]
        rows, columns = (pending.start, V.origin(pending)) if pending else (V.width, V.tracked)
        if self._policy == "replace" and columns > judged:
            new = V.R[:rows, judged:columns]
            if self._span is not None or not V.working.least_novelty(new) > self._tol:
                with plain_numpy():
                    self._span, dependent = (self._span or Span.whole(judged, V.dtype)).extended(new, self._tol)
                self._dependent += [judged + j for j in dependent]
        self._shape = (rows, columns)
