"""An orthonormal basis that grows a block at a time."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.prologue import Clock, public_call
from bgs_mpi.errors import InputError
from bgs_mpi.io import resuming
from bgs_mpi.kernels import kernels_for
from bgs_mpi.methods import METHODS, checked_names
from bgs_mpi.methods.growing import GrowingQR
from bgs_mpi.methods.intra import INTRA
from bgs_mpi.methods.method import Settings
from bgs_mpi.operators import inner_product
from bgs_mpi.panel import allocate, panel_for
from bgs_mpi.stats import Stats

DEFAULT_CAPACITY = 32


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
                rows = agreement.rows = arguments.count(local_rows, "local_rows", 0)
                capacity = DEFAULT_CAPACITY if capacity is None else arguments.count(capacity, "capacity", 0)
                dtype = arguments.working_dtype(dtype, "the basis")
                self._product = inner_product(product, rows, agreement)
                if self._product and self._product.promoted(dtype) != dtype:
                    raise InputError(f"the product is complex, but the basis has dtype {dtype}")
                method, intra = checked_names(method, None, weighted=product is not None)
                policy = arguments.choice(dependent, "dependent", ("replace", "drop", "raise"))
                tolerance = arguments.rank_tolerance(tol, dtype)
                self._options = {"method": method, "policy": policy, "tol": tolerance}
                agreement.facts |= {
                    "dtype": dtype.type.__name__,
                    "method": method,
                    "dependent": policy,
                    "tol": tolerance,
                }
                kernels = kernels_for("native", dtype)
                V = self._V = panel_for(allocate(rows, capacity + 1, dtype), self._comm, kernels, self._product)
                scheme = METHODS[method](V, Settings(INTRA[intra], drop=policy != "replace"))
                self._qr = GrowingQR(scheme, capacity, policy, tolerance)
            agreement.reach()
            if self._product:
                self._product.connect(self._comm, V.dtype)
                self._comm.settle()
        self._qr.rows, self._comm.stats.backend = agreement.rows, kernels.name

    @property
    def Q(self) -> np.ndarray:
        """This rank's rows of the finished columns, as a read-only view. It stays valid as the basis grows."""
        view = self._V.columns(range(self._qr.shape[0]))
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
        with self._clock:
            first = self._V.tracked
            self._qr.add(block, "append")
            return self._qr.R_from(first)

    def push(self, block: ArrayLike) -> None:
        """Add a block in one synchronization. The next push, append or flush finishes it. Otherwise as `append`."""
        with self._clock:
            self._qr.add(block, "push")

    def flush(self) -> None:
        """Finish the block that was pushed last."""
        with self._clock:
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
        with self._clock:
            return self._qr.coefficients(block)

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
            self._qr.flush()
            resuming.save(path, "Basis", self._options | self._qr.state(), self.Q, self._product, self._comm)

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
            basis._qr.restore(state)
        return basis
