"""An orthonormal basis that grows a block at a time."""

import os
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.calls.prologue import Clock, plain_numpy, public_call
from bgs_mpi.errors import BreakdownError, Error, InputError
from bgs_mpi.io import resuming
from bgs_mpi.kernels import NARROW, kernels_for
from bgs_mpi.methods import METHODS, checked_names
from bgs_mpi.methods.intake import AMPLE_ROOM, TIGHT_ROOM, Intake
from bgs_mpi.methods.intra import INTRA
from bgs_mpi.methods.method import Settings
from bgs_mpi.methods.stream import Stream
from bgs_mpi.operators import inner_product
from bgs_mpi.panel import NOTHING, Panel, allocate, panel_for, scaling
from bgs_mpi.panel.dependence import Span
from bgs_mpi.stats import Stats

DEFAULT_CAPACITY = 32
UNGUARDED = nullcontext()
# A run is the kind of block that needs no more checks, its width, its agreement, and the last column of R that such a
# block can start at before something has to grow.
NO_RUN: tuple[object, int, Any, int] = (None, 0, None, 0)


def _query_zeros(V: Panel) -> None:
    V.inner_with(NOTHING, np.zeros_like(V.vacant(1)))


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
    product : optional
        B in the inner product xᴴBy, as for `qr`.

    Raises
    ------
    InputError
        On every rank, if an argument is unusable on one, or if ranks disagree.

    Examples
    --------
    >>> import bgs_mpi as bgs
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
        product: Any = None,
    ) -> None:
        with public_call("Basis", comm) as agreement:
            self._comm, self._clock = agreement.comm, Clock(agreement.comm)
            with agreement:
                self._local_rows = agreement.rows = arguments.count(local_rows, "local_rows", 0)
                capacity = DEFAULT_CAPACITY if capacity is None else arguments.count(capacity, "capacity", 0)
                dtype = arguments.working_dtype(dtype, "the basis")
                self._product = inner_product(product, self._local_rows, agreement)
                if self._product and self._product.promoted(dtype) != dtype:
                    raise InputError(f"the product is complex, but the basis has dtype {dtype}")
                method, intra = checked_names(method, None, weighted=product is not None)
                self._policy = arguments.choice(dependent, "dependent", ("replace", "drop", "raise"))
                self._tol = arguments.rank_tolerance(tol, dtype)
                agreement.facts |= {
                    "dtype": dtype.type.__name__,
                    "method": method,
                    "dependent": self._policy,
                    "tol": self._tol,
                }
                kernels = kernels_for("native", dtype)
                V = self._V = panel_for(allocate(local_rows, capacity + 1, dtype), self._comm, kernels, self._product)
                scheme = METHODS[method](V, Settings(INTRA[intra], drop=self._policy != "replace"))
                self._stream = Stream(scheme)
                self._additions = Intake(V, scheme.first_products, self._stream.push_zeros, TIGHT_ROOM)
                self._reserve(capacity, 1)
            agreement.reach()
            if self._product:
                self._product.connect(self._comm, V.dtype)
                self._comm.settle()
        self._comm.stats.backend = kernels.name
        self._rows, self._method_name = agreement.rows, method
        # By the call and the kind of block. Making one takes as long as a step.
        self._agreements: dict[tuple[str, int, np.dtype], Agreement] = {}
        self._run = NO_RUN
        self._queries = Intake(V, lambda width: V.width * width, partial(_query_zeros, V), AMPLE_ROOM)
        # What the attributes show. Only a call that succeeds moves these on.
        self._shape = (0, 0)
        self._exponents: dict[int, np.ndarray] = {}  # of the blocks that were scaled, by their first column
        self._span = Span.empty(V.dtype)  # of the first columns, that have been judged
        self._judged = 0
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
        with np.errstate(all="ignore"):
            return scaling.restored(self._V.R[:rows, :columns], self._column_exponents())

    @property
    def rank(self) -> int:
        """How many of the finished columns were independent."""
        return self._shape[1] - len(self.dependent)

    @property
    def dependent(self) -> list[int]:
        """Which of the finished columns, counted over all blocks, were dependent."""
        rows, columns = self._shape
        if self._policy == "replace" and columns > self._judged:
            with plain_numpy():
                self._span, dependent = self._span.extended(self._V.R[:rows, self._judged : columns], self._tol)
            self._dependent += [self._judged + j for j in dependent]
            self._judged = columns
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
            if first == self._V.tracked:
                return np.zeros((self._V.width, 0), self._V.dtype)
            return self._last_columns_of_R(self._exponents.get(first))

    def push(self, block: ArrayLike) -> None:
        """Add a block in one synchronization. The next push, append or flush finishes it. Otherwise as `append`."""
        with self._clock:
            self._add(block, "push")

    def flush(self) -> None:
        """Finish the block that was pushed last."""
        with self._clock, self._guard(0):
            self._stream.flush()
            self._publish()

    def coefficients(self, block: ArrayLike) -> np.ndarray:
        """QᴴB·block, for the finished columns Q and the product B, in one synchronization. The basis does not change.

        Parameters
        ----------
        block : array_like
            This rank's rows of a block or a vector.

        Returns
        -------
        ndarray
            The same on every rank; a vector for a vector.

        Raises
        ------
        InputError
            On every rank, if the block is unusable on one.
        """
        V, finished = self._V, range(self._shape[0])
        with self._clock, plain_numpy():
            columns, agreement = self._checked(block, "coefficients")
            W = allocate(self._local_rows, 0, V.dtype)
            with agreement:
                W = allocate(self._local_rows, columns.shape[1], V.dtype)
                arguments.require_finite(V.kernels.take(W, columns), "the block")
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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Flush, and write a checkpoint. An earlier file of that name stays whole until the new one is.

        Parameters
        ----------
        path : str or Path
            In a folder that all ranks see.

        Raises
        ------
        InputError
            On every rank, if the file cannot be written.
        """
        with public_call("Basis.save", self._comm) as agreement:
            path = resuming.agreed_path(path, agreement)
            self._stream.flush()
            self._publish()
            state = {"method": self._method_name, "policy": self._policy, "tol": self._tol, "R": self._V.R}
            state |= {"starts": self._V.starts, "exponents": self._column_exponents(), "dependent": self.dependent}
            resuming.save(path, "Basis", state, self.Q, self._product, self._comm)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, local_rows: int | None = None, product: Any = None, comm: Any = None
    ) -> "Basis":
        """Resume from a checkpoint, on any number of ranks.

        Parameters
        ----------
        path : str or Path
        local_rows : int, optional
            How many rows this rank takes. By default as many as `product` has; or else as it had, on the same number
            of ranks; or else its share of an even split.
        product : optional
            The one that it was saved with, in any form.
        comm : mpi4py communicator, optional

        Returns
        -------
        Basis

        Raises
        ------
        InputError
            On every rank, if the file is missing or damaged, or the rows or the product do not match it.
        """
        saved = resuming.Resumption(path, "Basis", local_rows, product, comm)
        state = saved.state
        options = {"method": state["method"], "dependent": state["policy"], "tol": state["tol"], "dtype": saved.dtype}
        capacity = saved.columns + max(DEFAULT_CAPACITY, saved.columns // 4)
        basis = cls(saved.local_rows, capacity=capacity, product=product, comm=saved.comm, **options)
        with public_call("Basis.load", saved.comm):
            saved.read(basis._V.vacant(saved.columns), basis._product)
            basis._V.restore(state["R"], state["starts"])
            basis._publish()
        basis._dependent = [] if basis._policy == "replace" else state["dependent"].tolist()  # else R shows them
        if state["exponents"].any():
            basis._exponents = {0: state["exponents"]}
        return basis

    def _column_exponents(self) -> np.ndarray:
        columns, exponents = self._shape[1], np.zeros(self._V.tracked, np.intc)
        for first, of_block in self._exponents.items():
            if first < columns:
                exponents[first : first + len(of_block)] = of_block
        return exponents[:columns]

    def _reserve(self, columns: int, width: int) -> None:
        """One column more lets a later call reach its first sum, to say that it has no memory."""
        if self._V.reserve(columns + 1, width):
            self._additions.reserve(width)

    def _guard(self, width: int) -> AbstractContextManager[None]:
        """plain_numpy() takes a good part of the time of a routine step, which has no need of it."""
        method = self._stream.method
        routine = method.guards_numpy and self._product is None and width + len(method.pending) <= NARROW
        return UNGUARDED if routine else plain_numpy()

    def _add(self, block: Any, call: str) -> None:
        kind, width, agreement, until = self._run
        if type(block) is np.ndarray and (call, block.shape, block.dtype) == kind and self._V.tracked <= until:
            self._step(block, call, agreement, self._additions.steady_room(width))
            return
        self._run, (columns, agreement) = NO_RUN, self._checked(block, call)
        V, width = self._V, columns.shape[1]
        room = self._additions.room_for(width, agreement)
        with self._guard(width):
            if not width:
                self._stream.flush()
                self._publish()
                return
            self._step(columns, call, agreement, room)
        self._additions.accept(width, agreement, V.blocks - 1)
        if width == self._additions.steady and self._guard(width) is UNGUARDED and type(block) is np.ndarray:
            spare = min(V.reserved() - 1, self._rows - V.width)
            self._run = ((call, block.shape, block.dtype), width, agreement, V.tracked + spare - width)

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
            columns = arguments.as_matrix(block, "the block", vector_is_column=True)
            rows, width = columns.shape
            if rows != self._local_rows:
                raise InputError(f"the block has {rows} rows, but the basis has {self._local_rows}")
            adding = call != "coefficients"
            if adding and self._policy == "replace" and V.width + width > self._rows:
                raise InputError(
                    f"the basis would have {V.width + width} columns but only {self._rows} rows in all; "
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
        if not np.can_cast(dtype, self._V.dtype):
            raise InputError(f"the block has dtype {columns.dtype}, which a {self._V.dtype} basis could only cast down")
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
        if V.width > self._rows:
            raise V.breakdown(range(start, V.width), "the method kept more columns than there are rows")
        self._dependent += [first + j for j in dependent]

    def _publish(self) -> None:
        waiting = len(self._stream.method.pending)
        self._shape = (self._V.width - waiting, self._V.tracked - waiting)
