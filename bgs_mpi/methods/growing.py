"""The state behind a Basis: the checks of each block, its scaling, its dependent columns, and rolling back."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.calls.prologue import plain_numpy
from bgs_mpi.errors import BreakdownError, Error, InputError
from bgs_mpi.kernels import NARROW
from bgs_mpi.methods.intake import AMPLE_ROOM, TIGHT_ROOM, Intake
from bgs_mpi.methods.method import Method
from bgs_mpi.methods.stream import Stream
from bgs_mpi.panel import NOTHING, Panel, allocate, scaling
from bgs_mpi.panel.dependence import Span

UNGUARDED = nullcontext()
# A run is the kind of block that needs no more checks, its width, its agreement, and the last column of R that such a
# block can start at before something has to grow.
NO_RUN: tuple[object, int, Any, int] = (None, 0, None, 0)


def _query_zeros(V: Panel) -> None:
    V.inner_with(NOTHING, np.zeros_like(V.vacant(1)))


class GrowingQR:
    """The finished columns equal QR. add(), flush() and coefficients() are collective."""

    def __init__(self, method: Method, capacity: int, policy: str, tol: float) -> None:
        V = self._V = method.V
        self.method, V.open_ended = method, True
        self._comm, self._stream, self._policy, self._tol = V.comm, Stream(method), policy, tol
        self._local_rows = len(V.vacant(0))
        self.rows = 0
        """On all ranks together. The owner sets it once that is known."""
        self._additions = Intake(V, method.first_products, self._stream.push_zeros, TIGHT_ROOM)
        self._queries = Intake(V, lambda width: V.width * width, partial(_query_zeros, V), AMPLE_ROOM)
        # By the call and the kind of block. Making one takes as long as a step.
        self._agreements: dict[tuple[str, int, np.dtype], Agreement] = {}
        self._run = NO_RUN
        self.shape = (0, 0)
        """Of the finished part of R. Only a call that succeeds moves it on."""
        self._exponents: dict[int, np.ndarray] = {}  # of the blocks that were scaled, by their first column
        self._dependent: list[int] = []
        self._span, self._judged = Span.empty(V.dtype), 0  # of that many first columns
        self._reserve(capacity, 1)

    # What the finished columns show

    def Q(self) -> np.ndarray:
        """The updates that are still due may finish some of these columns."""
        return self._V.columns(range(self.shape[0]))

    def R(self) -> np.ndarray:
        rows, columns = self.shape
        with np.errstate(all="ignore"):
            return scaling.restored(self._V.R[:rows, :columns], self._column_exponents())

    def R_from(self, first: int) -> np.ndarray:
        """The columns of R that the last call has added, which start there."""
        if first == self._V.tracked:
            return np.zeros((self._V.width, 0), self._V.dtype)
        return self._last_columns_of_R(self._exponents.get(first))

    def dependent(self) -> list[int]:
        """With "replace", nothing hangs on them, so they are found only now."""
        rows, columns = self.shape
        if self._policy == "replace" and columns > self._judged:
            with plain_numpy():
                span, dependent = self._span.extended(self._V.R[:rows, self._judged : columns], self._tol)
            dependent = self._dependent + [self._judged + j for j in dependent]
            self._span, self._dependent, self._judged = span, dependent, columns  # at once, in case of an interrupt
        return [j for j in self._dependent if j < columns]

    def state(self) -> dict[str, Any]:
        """All but Q, as the last call that succeeded left it. That call must have left nothing pending."""
        R, starts = self._V.earlier_state(*self.shape)
        return {"R": R, "starts": starts, "exponents": self._column_exponents(), "dependent": self.dependent()}

    def restore(self, state: dict[str, Any]) -> None:
        """Q is in the panel's vacant columns."""
        self._V.restore(state["R"], state["starts"])
        self._publish()
        self._dependent = [] if self._policy == "replace" else [int(j) for j in state["dependent"]]
        self._exponents = {0: state["exponents"]} if state["exponents"].any() else {}

    def _column_exponents(self) -> np.ndarray:
        columns, exponents = self.shape[1], np.zeros(self._V.tracked, np.intc)
        for first, of_block in self._exponents.items():
            if first < columns:
                exponents[first : first + len(of_block)] = of_block
        return exponents[:columns]

    # Calls

    def add(self, block: Any, call: str) -> None:
        """`call` is "push" or "append"."""
        kind, width, agreement, until = self._run
        if type(block) is np.ndarray and (call, block.shape, block.dtype) == kind and self._V.tracked <= until:
            self._step(block, call, agreement, self._additions.steady_room(width))
            return
        self._run, (columns, agreement) = NO_RUN, self._checked(block, call)
        V, width = self._V, columns.shape[1]
        room = self._additions.room_for(width, agreement)
        with self._guard(width):
            if not width:
                self.flush()
                return
            self._step(columns, call, agreement, room)
        self._additions.accept(width, agreement, V.blocks - 1)
        if width == self._additions.steady and self._guard(width) is UNGUARDED and type(block) is np.ndarray:
            spare = min(V.reserved() - 1, self.rows - V.width)
            self._run = ((call, block.shape, block.dtype), width, agreement, V.tracked + spare - width)

    def flush(self) -> None:
        with self._guard(0):
            self._stream.flush()
        self._publish()

    def coefficients(self, block: ArrayLike) -> np.ndarray:
        V, finished = self._V, range(self.shape[0])
        with plain_numpy():
            V.examine_product()
            columns, agreement = self._checked(block, "coefficients")
            W = allocate(self._local_rows, 0, V.dtype)
            with agreement:
                W = allocate(self._local_rows, columns.shape[1], V.dtype)
                arguments.require_finite(V.weighed(W, V.kernels.take(W, columns)), "the block")
            width = 0 if agreement.problem else W.shape[1]
            room = self._queries.room_for(width, agreement)
            if not width:
                return np.zeros((len(finished), 0), V.dtype)
            agreement.ride(room)
            C = V.inner_with(finished, W)
            self._queries.accept(width, agreement, V.blocks)
            if not np.isfinite(C).all():
                raise InputError(f"the coefficients are too large for {V.dtype}")
        return C[:, 0] if np.ndim(block) == 1 else C

    # Their parts

    def _reserve(self, columns: int, width: int) -> None:
        """One column more lets a later call reach its first sum, to say that it has no memory."""
        if self._V.reserve(columns + 1, width):
            self._additions.reserve(width)

    def _guard(self, width: int) -> AbstractContextManager[None]:
        """plain_numpy() takes a good part of the time of a routine step, which has no need of it."""
        method = self._stream.method
        routine = method.guards_numpy and self._V.euclidean and width + len(method.pending) <= NARROW
        return UNGUARDED if routine else plain_numpy()

    def _step(self, block: np.ndarray, call: str, agreement: Agreement, room: int | None) -> None:
        V, stream = self._V, self._stream
        start, first = V.width, V.tracked
        exponents = stream.push(block, agreement, "the block", room)
        try:
            if self._policy == "replace":
                if call == "append":
                    stream.flush()
            # A block that may have to be dropped or refused cannot wait: a later one would build on it.
            elif call == "append" or not stream.is_surely_independent(self._tol):
                stream.flush()
                self._drop_or_refuse(start, first)
            if exponents is not None:
                self._last_columns_of_R(exponents)  # refuses an R that overflows
                self._exponents[first] = exponents
            elif first in self._exponents:  # of a block that broke down after it was pushed
                del self._exponents[first]
        except Error:
            stream.rewind(start, first)
            self._dependent = [j for j in self._dependent if j < first]
            raise
        self._publish()

    def _checked(self, block: ArrayLike, call: str) -> tuple[np.ndarray, Agreement]:
        """If the block is unusable, the agreement says so, and it comes back with no columns."""
        V = self._V
        try:
            columns = arguments.as_block(block, self._local_rows, V.dtype, "basis")
            width, adding = columns.shape[1], call != "coefficients"
            if adding and self._policy == "replace" and V.width + width > self.rows:
                raise InputError(
                    f"the basis would have {V.width + width} columns but only {self.rows} rows in all; "
                    'dependent="drop" takes any number of columns'
                )
            agreement = self._agreements.get((call, width, columns.dtype)) or self._new_agreement(call, columns)
            if adding:
                self._reserve(width, width)
                agreement.check_headroom()
        except Exception as error:
            columns, agreement = V.vacant(0), Agreement(self._comm)
            agreement.hold(error)
        return columns, agreement

    def _new_agreement(self, call: str, columns: np.ndarray) -> Agreement:
        dtype, width = arguments.working_dtype(columns.dtype, "the block"), columns.shape[1]
        agreement = self._agreements[call, width, columns.dtype] = Agreement(self._comm)
        agreement.facts = {
            "the number of columns": width or "no columns",
            "dtype": dtype.type.__name__,
            "the call": call,
        }
        return agreement

    def _last_columns_of_R(self, exponents: np.ndarray | None) -> np.ndarray:
        if exponents is None:
            return self._V.last_columns_of_R().copy()
        with np.errstate(all="ignore"):
            return scaling.restored(self._V.last_columns_of_R(), exponents)

    def _drop_or_refuse(self, start: int, first: int) -> None:
        """For the dependent columns of the last block, which is finished and starts at these columns of V and R."""
        V = self._V
        dependent = self._stream.drop_dependent(start, self._tol)
        if dependent and self._policy == "raise":
            raise BreakdownError(
                f"column {dependent[0]} of block {V.blocks - 1} is dependent on the columns before it. "
                'dependent="drop" or "replace" would take it'
            )
        if V.width > self.rows:
            raise V.breakdown(range(start, V.width), "the method kept more columns than there are rows")
        self._dependent += [first + j for j in dependent]

    def _publish(self) -> None:
        waiting = len(self._stream.method.pending)
        self.shape = (self._V.width - waiting, self._V.tracked - waiting)
