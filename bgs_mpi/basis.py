"""An orthonormal basis that grows a block at a time."""

import os
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.calls.prologue import plain_numpy, public_call
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import Error, interrupted
from bgs_mpi.io import resuming
from bgs_mpi.io.checkpoint import restarting_if_replaced
from bgs_mpi.kernels import kernels_for
from bgs_mpi.methods import METHODS, checked_names
from bgs_mpi.methods.growing import GrowingQR
from bgs_mpi.methods.intra import INTRA
from bgs_mpi.methods.method import Settings
from bgs_mpi.operators import inner_product
from bgs_mpi.panel import allocate, panel_for
from bgs_mpi.stats import Stats

DEFAULT_CAPACITY = 32


class _Call:
    """Times a call, and notes whether it came to an end. Our own errors do: they leave the basis as it was."""

    def __init__(self, comm: Communicator) -> None:
        self._comm, self._started = comm, 0.0
        self.unfinished, self.can_be_undone = False, True

    def __enter__(self) -> None:
        self.unfinished, self._started = True, perf_counter()

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self._comm.rider = None
        self._comm.stats.seconds += perf_counter() - self._started
        self.unfinished = error is not None and not isinstance(error, Error)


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
            self._comm, self._call = agreement.comm, _Call(agreement.comm)
            with agreement:
                rows = agreement.rows = arguments.count(local_rows, "local_rows", 0)
                capacity = DEFAULT_CAPACITY if capacity is None else arguments.count(capacity, "capacity", 0)
                dtype = arguments.working_dtype(dtype, "the basis")
                B = self._product = inner_product(product, rows, agreement, "the basis")
                dtype = B.promoted(dtype) if B else dtype
                method, _ = checked_names(method, None, weighted=product is not None)
                policy = arguments.choice(dependent, "dependent", ("replace", "drop", "raise"))
                tolerance = arguments.rank_tolerance(tol, dtype)
                self._options: dict[str, Any] = {"method": method, "policy": policy, "tol": tolerance}
                agreement.facts |= {
                    "dtype": dtype.type.__name__,
                    "method": method,
                    "dependent": policy,
                    "tol": tolerance,
                }
                self._qr = self._grow_in(allocate(rows, capacity + 1, dtype))
            agreement.reach()
            if B:
                B.connect(self._comm, self._qr.method.V.dtype)
                if not B.is_function:  # which is spared the probes until its second block
                    B.examine()
        self._qr.rows, self._comm.stats.backend = agreement.rows, self._qr.method.V.kernels.name

    def _grow_in(self, memory: np.ndarray) -> GrowingQR:
        """Not collective."""
        V = panel_for(memory, self._comm, kernels_for("native", memory.dtype), self._product)
        method, intra = checked_names(self._options["method"], None, weighted=self._product is not None)
        scheme = METHODS[method](V, Settings(INTRA[intra], drop=self._options["policy"] != "replace"))
        return GrowingQR(scheme, memory.shape[1] - 1, self._options["policy"], self._options["tol"])

    def _begin(self) -> None:
        """Undo what an interrupt has left of the last call. Finished columns never change, but a pushed block does."""
        if self._call.unfinished:
            old = self._qr
            with plain_numpy(), Agreement(self._comm) as agreement:
                if not self._call.can_be_undone:
                    raise interrupted("Basis")
                agreement.facts = {"how far the basis had got when it was interrupted": old.shape}
                old.method.V.finish()
                new = self._grow_in(old.method.V.memory)
                new.rows = old.rows
                new.restore(old.state())
            agreement.reach()
            self._qr = new
            self._call.unfinished = False
        self._call.can_be_undone = not self._qr.method.pending

    @property
    def Q(self) -> np.ndarray:
        """This rank's rows of the finished columns, as a read-only view. It stays valid as the basis grows."""
        view = self._qr.Q()
        view.flags.writeable = False
        return view

    @property
    def R(self) -> np.ndarray:
        """The finished columns' coefficients: upper triangular, or in echelon form once a column was dropped."""
        return self._qr.R()

    @property
    def rank(self) -> int:
        """How many of the finished columns were independent."""
        return self._qr.shape[1] - len(self.dependent)

    @property
    def dependent(self) -> list[int]:
        """Which of the finished columns, counted over all blocks, were dependent."""
        return self._qr.dependent()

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
        self._begin()
        with self._call:
            first = self._qr.method.V.tracked
            self._qr.add(block, "append")
            return self._qr.R_from(first)

    def push(self, block: ArrayLike) -> None:
        """Add a block in one synchronization. The next push, append or flush finishes it. Otherwise as `append`."""
        self._begin()
        with self._call:
            self._qr.add(block, "push")

    def flush(self) -> None:
        """Finish the block that was pushed last."""
        self._begin()
        with self._call:
            self._qr.flush()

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
        self._begin()
        with self._call:
            return self._qr.coefficients(block)

    def save(self, path: str | os.PathLike[str], ids: ArrayLike | None = None) -> None:
        """Flush, and write a checkpoint. An earlier file of that name stays whole until the new one is.

        Parameters
        ----------
        path : str or Path
            In a folder that all ranks see.
        ids : array_like, optional
            An integer for each of this rank's rows, which no other row of any rank has. The checkpoint can then be
            loaded with its rows in any order.

        Raises
        ------
        InputError
            On every rank, if the file cannot be written, or two rows have the same id.
        """
        self._begin()
        with public_call("Basis.save", self._comm) as agreement:
            saving = resuming.Saving(path, ids, len(self.Q), agreement)
        self.flush()
        with public_call("Basis.save", self._comm):
            saving.write("Basis", self._options | self._qr.state(), self.Q, self._product)

    @classmethod
    @restarting_if_replaced
    def load(
        cls,
        path: str | os.PathLike[str],
        ids: ArrayLike | None = None,
        *,
        local_rows: int | None = None,
        product: Any = None,
        comm: Any = None,
    ) -> "Basis":
        """Resume from a checkpoint, on any number of ranks.

        Parameters
        ----------
        path : str or Path
        ids : array_like, optional
            Those of the rows that this rank takes, in its order. Needed if, and only if, it was saved with ids.
        local_rows : int, optional
            How many rows this rank takes. By default as many as `ids` or `product` has; or else as it had, on the same
            number of ranks; or else its share of an even split.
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
        saved = resuming.Resumption(path, "Basis", ids, local_rows, product, comm)
        state = saved.state
        options = {"method": state["method"], "dependent": state["policy"], "tol": state["tol"], "dtype": saved.dtype}
        capacity = saved.columns + max(DEFAULT_CAPACITY, saved.columns // 4)
        basis = cls(saved.local_rows, capacity=capacity, product=product, comm=saved.comm, **options)
        with public_call("Basis.load", saved.comm):
            saved.read(basis._qr.method.V.vacant(saved.columns), basis._product)
            basis._qr.restore(state)
        return basis
