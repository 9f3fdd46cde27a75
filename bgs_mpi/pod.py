"""Proper orthogonal decomposition of a stream of snapshots."""

import math
import os
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import allocate_together
from bgs_mpi.calls.prologue import public_call
from bgs_mpi.errors import InputError
from bgs_mpi.io import resuming
from bgs_mpi.kernels import kernels_for
from bgs_mpi.modes import spectrum
from bgs_mpi.modes.summary import BATCH, Ledger, Summary
from bgs_mpi.operators import inner_product
from bgs_mpi.panel import allocate, panel_for, scaling
from bgs_mpi.singular_values import SVDResult
from bgs_mpi.stats import Stats

# Entries. So few stay in cache while they are converted.
SCANNED_AT_ONCE = 2**16


class POD:
    """The leading modes of snapshots that are seen once. Memory follows the modes kept, not the snapshots seen.

    The constructor and all methods are collective. The attributes are not.

    Parameters
    ----------
    local_rows : int
        How many rows of each snapshot this rank holds.
    rtol : float
        The relative error allowed, ‖X − UUᴴBX‖ / ‖X‖ in the Frobenius norm of B, over all snapshots X. Rounding
        keeps it above about 1e-14, or 4e-6 in single precision.
    modes : int, optional
        Return at most this many modes, even if the error is then above `rtol`.
    product : optional
        B in the inner product xᴴBy. As for `qr`.
    dtype : dtype
        The working type. Snapshots are never cast down to it.
    comm : mpi4py communicator, optional
        COMM_WORLD by default.

    Raises
    ------
    InputError
        If an argument is unusable on any rank, or ranks disagree on one.

    Examples
    --------
    >>> import numpy as np, bgs_mpi as bgs
    >>> x = np.linspace(0, 1, 1000)[bgs.local_rows(1000)]
    >>> pod = bgs.POD(len(x), rtol=1e-10)
    >>> for t in range(500):
    ...     pod.add(np.sin(5 * x - t))
    >>> len(pod.result().s)
    2
    """

    def __init__(
        self,
        local_rows: int,
        *,
        rtol: float = 1e-8,
        modes: int | None = None,
        product: Any = None,
        dtype: DTypeLike = float,
        comm: Any = None,
    ) -> None:
        with public_call("POD", comm) as agreement:
            self._comm = agreement.comm
            with agreement:
                rows = arguments.count(local_rows, "local_rows", 0)
                rtol, modes = spectrum.checked_limits(rtol, modes)
                dtype = arguments.working_dtype(dtype, "the POD")
                agreement.facts |= {"dtype": dtype.type.__name__, "rtol": rtol, "modes": modes}
                B = self._product = inner_product(product, rows, agreement)
                if B and B.promoted(dtype) != dtype:
                    raise InputError(f"the product is complex, but the POD has dtype {dtype}")
                kernels = self._kernels = kernels_for("native", dtype)
                V = panel_for(allocate(rows, 2 * BATCH, dtype), self._comm, kernels, B)
                self._summary = Summary(V, rtol, modes)
                # Snapshots wait here until there are enough for a pass over the modes to pay.
                self._queue = allocate(rows, BATCH, dtype)
            agreement.reach()
            if B:
                B.connect(self._comm, V.dtype)
                self._comm.settle()
        self._comm.stats.backend = kernels.name
        self._waiting = 0
        self._largest = 0.0

    @property
    def snapshots(self) -> int:
        """How many have been added, including those before a checkpoint."""
        return self._summary.ledger.snapshots + self._waiting

    @property
    def stats(self) -> Stats:
        """The costs so far, as a snapshot."""
        return replace(self._comm.stats, recoveries=list(self._comm.stats.recoveries))

    def add(self, block: ArrayLike) -> None:
        """Add one snapshot, or a block with one in each column. It is not kept, nor changed.

        Parameters
        ----------
        block : array_like
            This rank's rows.

        Raises
        ------
        InputError
            If the block is unusable on any rank. None of it is then added, and the POD can still be used.
        """
        ledger = self._summary.ledger
        with public_call("add", self._comm) as agreement:
            with agreement:
                columns = arguments.as_block(block, len(self._queue), self._queue.dtype, "POD")
                agreement.facts["the number of columns"] = columns.shape[1]
                largest = np.array([max(self._largest, self._scan(columns))], self._queue.real.dtype)
                agreement.votes = scaling.votes(largest, np.array([ledger.exponent]))
            agreement.reach()
            self._largest = float(largest[0])
            if agreement.needs_scaling:
                ledger.rescale(int(scaling.agree_on_exponents(largest, self._comm, self.snapshots // BATCH)[0]))
            while columns.shape[1]:
                if self._waiting == 0 and columns.shape[1] >= BATCH:
                    part = columns[:, :BATCH]
                    self._summary.absorb(part)
                else:
                    part = columns[:, : BATCH - self._waiting]
                    self._kernels.take(self._queue[:, self._waiting : self._waiting + part.shape[1]], part)
                    if self._waiting + part.shape[1] == BATCH:
                        self._summary.absorb(self._queue)
                    self._waiting = (self._waiting + part.shape[1]) % BATCH
                columns = columns[:, part.shape[1] :]

    def result(self) -> SVDResult:
        """The modes of all snapshots so far. More can be added afterwards.

        Returns
        -------
        SVDResult
            As from `svd`, with the same signs. `Vh` is None, and `error` is an upper bound.
        """
        summary = self._summary
        with public_call("result", self._comm) as agreement:
            agreement.reach()
            self._absorb_waiting()
            axes = summary.axes()
            count = summary.needed(axes)
            s = spectrum.restored_values(axes.s[:count], summary.ledger.exponent, self._queue.dtype)
            U = allocate_together(len(self._queue), count, self._queue.dtype, self._comm)
            summary.V.combination(axes.rotation[:, :count], U)
        return SVDResult(U, s, None, float(axes.errors[count]), self.stats)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. An earlier file of that name stays whole until the new one is.

        Parameters
        ----------
        path : str or Path
            In a folder that all ranks see.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        summary = self._summary
        with public_call("POD.save", self._comm) as agreement:
            path = resuming.agreed_path(path, agreement)
            self._absorb_waiting()
            state = {**vars(summary.ledger), "rtol": summary.rtol}
            if summary.modes is not None:
                state["modes"] = summary.modes
            resuming.save(path, "POD", state, summary.V.columns(summary.start_with_Q()), self._product, self._comm)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, local_rows: int | None = None, product: Any = None, comm: Any = None
    ) -> "POD":
        """Resume from a checkpoint, on any number of ranks. The arguments and errors are those of `Basis.load`."""
        saved = resuming.Resumption(path, "POD", local_rows, product, comm)
        state = saved.state
        options = {"rtol": state["rtol"], "modes": state.get("modes"), "dtype": saved.dtype}
        pod = cls(saved.local_rows, product=product, comm=saved.comm, **options)
        with public_call("POD.load", saved.comm):
            pod._summary.make_room(saved.columns + BATCH)
            saved.read(pod._summary.V.vacant(saved.columns), pod._product)
        ledger = pod._summary.ledger = Ledger(**{field.name: state[field.name] for field in fields(Ledger)})
        # It stands for the earlier snapshots in the votes on scaling.
        pod._largest = math.ldexp(0.5, ledger.exponent) if ledger.norm else 0.0
        return pod

    def _scan(self, columns: np.ndarray) -> float:
        """The largest entry. All columns are looked at before any is taken in, which could not be undone."""
        (rows, width), dtype, take = columns.shape, self._queue.dtype, self._kernels.take
        if columns.dtype == dtype and columns.flags.f_contiguous and columns.flags.aligned:
            sizes = take(columns, columns)
        else:
            sizes, step = np.zeros(width), SCANNED_AT_ONCE // max(width, 1) + 1
            for part in (columns[start : start + step] for start in range(0, rows, step)):
                sizes = np.maximum(sizes, take(allocate(len(part), width, dtype), part))
        arguments.require_finite(sizes, "the block")
        return float(sizes.max(initial=0))

    def _absorb_waiting(self) -> None:
        if self._waiting:
            self._summary.absorb(self._queue[:, : self._waiting])
            self._waiting = 0
