"""Proper orthogonal decomposition of a stream of snapshots."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.calls.prologue import public_call
from bgs_mpi.errors import BreakdownError, InputError
from bgs_mpi.io import resuming
from bgs_mpi.io.checkpoint import restarting_if_replaced
from bgs_mpi.kernels import kernels_for
from bgs_mpi.modes import spectrum
from bgs_mpi.modes.summary import BATCH, Summary
from bgs_mpi.operators import inner_product
from bgs_mpi.panel import allocate, panel_for, scaling
from bgs_mpi.singular_values import SVDResult
from bgs_mpi.stats import Stats

# Entries. So few stay in cache while they are converted.
SCANNED_AT_ONCE = 2**16
PROGRESS = "how far the POD has got, as after an interrupt that reached them at different moments"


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
    compute_vh : bool
        Let `result()` have `Vh`. Every rank then holds a few numbers for each snapshot and direction.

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
        compute_vh: bool = False,
    ) -> None:
        with public_call("POD", comm) as agreement:
            self._comm = agreement.comm
            with agreement:
                rows = arguments.count(local_rows, "local_rows", 0)
                rtol, modes = spectrum.checked_limits(rtol, modes)
                dtype = arguments.working_dtype(dtype, "the POD")
                keeps_Z = bool(compute_vh)
                agreement.facts |= {"dtype": dtype.type.__name__, "rtol": rtol, "modes": modes, "compute_vh": keeps_Z}
                B = self._product = inner_product(product, rows, agreement, "the POD")
                kernels = self._kernels = kernels_for("native", B.promoted(dtype) if B else dtype)
                V = panel_for(allocate(rows, 2 * BATCH, dtype), self._comm, kernels, B)
                self._summary = Summary(V, B, rtol, modes, keeps_Z)
                # Snapshots wait here until there are enough for a pass over the modes to pay.
                self._queue = allocate(rows, BATCH, dtype)
            agreement.reach()
            if B:
                B.connect(self._comm, V.dtype)
                B.examine()
        self._comm.stats.backend = kernels.name

    @property
    def snapshots(self) -> int:
        """How many have been added, including those before a checkpoint."""
        return self._summary.committed.snapshots + len(self._summary.committed.waiting)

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
        summary = self._summary
        with public_call("add", self._comm) as agreement:
            with agreement:
                self._begin(agreement)
                columns = arguments.as_block(block, len(self._queue), self._queue.dtype, "POD")
                agreement.facts["the number of columns"] = columns.shape[1]
                exponent = summary.ledger.exponent
                largest = np.array([max(summary.ledger.largest, self._scan(columns))], self._queue.real.dtype)
                agreement.votes = scaling.votes(largest, np.array([exponent]) if exponent else None)
            agreement.reach()
            if summary.ledger.waiting.stop + columns.shape[1] >= BATCH:
                summary.tidy()
            if agreement.needs_scaling:
                exponents = scaling.agree_on_exponents(largest, self._comm, self.snapshots // BATCH)
                summary.ledger = summary.ledger.rescaled(int(exponents[0]))
            self._enqueue(self._absorb_whole_batches(columns), float(largest[0]))

    def result(self) -> SVDResult:
        """The modes of all snapshots so far. More can be added afterwards.

        Returns
        -------
        SVDResult
            As from `svd`, with the same signs. `Vh` is None without `compute_vh`, and `error` is an upper bound.
        """
        summary, dtype = self._summary, self._queue.dtype
        with public_call("result", self._comm) as agreement:
            with agreement:
                self._begin(agreement)
            agreement.reach()
            self._absorb_waiting()
            ledger, axes = summary.ledger, summary.axes()
            count = summary.needed(axes)
            s, G = spectrum.restored_values(axes.s[:count], ledger.exponent, dtype), axes.G[:, :count]
            with Agreement(self._comm) as agreement:
                U = allocate(len(self._queue), count, dtype)
                Vh = None if ledger.factors is None else ledger.right_vectors(G).conj().T.astype(dtype, order="C")
            agreement.reach()
            summary.V.combination(axes.rotation[:, :count], U)
            summary.fill_weightless_rows(U, G, axes.s[:count])
            summary.commit(ledger)
        return SVDResult(U, s, Vh, float(axes.errors[count]), self.stats)

    def save(self, path: str | os.PathLike[str], ids: ArrayLike | None = None) -> None:
        """Write a checkpoint. The arguments and errors are those of `Basis.save`."""
        summary = self._summary
        with public_call("POD.save", self._comm) as agreement:
            with agreement:
                self._begin(agreement)
            saving = resuming.Saving(path, ids, len(self._queue), agreement)
            self._absorb_waiting()
            Q = summary.Q_to_save()
            summary.commit(summary.ledger)
            state = {**summary.ledger.saved(), "rtol": summary.rtol}
            if summary.modes is not None:
                state["modes"] = summary.modes
            saving.write("POD", state, Q, self._product)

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
    ) -> "POD":
        """Resume from a checkpoint, on any number of ranks. The arguments and errors are those of `Basis.load`."""
        saved = resuming.Resumption(path, "POD", ids, local_rows, product, comm)
        state = saved.state
        options = {"rtol": state["rtol"], "modes": state.get("modes"), "dtype": saved.dtype}
        pod = cls(saved.local_rows, product=product, comm=saved.comm, **options)
        with public_call("POD.load", saved.comm):
            summary = pod._summary
            summary.make_room(saved.columns + BATCH)
            saved.read(summary.V.vacant(saved.columns), pod._product)
            summary.resume(summary.ledger.restored(state))
        return pod

    def _begin(self, agreement: Agreement) -> None:
        ledger = self._summary.begin()
        agreement.facts[PROGRESS] = (ledger.snapshots, ledger.waiting.stop, *ledger.C.shape, ledger.settled)

    def _scan(self, columns: np.ndarray) -> float:
        """The size by which to scale them. All are looked at before any is taken in."""
        (rows, width), dtype, take = columns.shape, self._queue.dtype, self._kernels.take
        if columns.dtype == dtype and columns.flags.f_contiguous and columns.flags.aligned:
            largest = take(columns, columns)
        else:
            largest, step = np.zeros(width, self._queue.real.dtype), SCANNED_AT_ONCE // max(width, 1) + 1
            for part in (columns[start : start + step] for start in range(0, rows, step)):
                largest = np.maximum(largest, take(allocate(len(part), width, dtype), part))
        sizes = self._summary.V.weighed(columns, largest)
        arguments.require_finite(sizes, "the block")
        return float(sizes.max(initial=0))

    def _absorb_whole_batches(self, columns: np.ndarray) -> np.ndarray:
        """Returns the columns that are left."""
        while (waiting := self._summary.ledger.waiting).stop + columns.shape[1] >= BATCH:
            part, columns = columns[:, : BATCH - waiting.stop], columns[:, BATCH - waiting.stop :]
            if not waiting:
                self._absorb(part, range(0))
                continue
            self._kernels.take(self._queue[:, waiting.stop :], part)
            try:
                self._absorb(self._queue[:, waiting.start :], range(0))
            except (InputError, BreakdownError):
                self._absorb_one_by_one()
                raise
        return columns

    def _enqueue(self, columns: np.ndarray, largest: float) -> None:
        """The last step of an add. It may overwrite snapshots that waited, so it can be repeated but not undone."""
        summary, waiting = self._summary, self._summary.ledger.waiting
        stop = waiting.stop + columns.shape[1]
        ledger = summary.ledger._replace(waiting=range(waiting.start, stop), largest=largest)

        def finish() -> None:
            summary.overwrite(backed_up=False)
            self._kernels.take(self._queue[:, waiting.stop : stop], columns)
            summary.commit(ledger)

        _in_spite_of_an_interrupt(finish)

    def _absorb(self, batch: np.ndarray, still_waiting: range) -> None:
        summary = self._summary
        summary.tidy()
        summary.make_room(batch.shape[1])
        summary.absorb(batch)
        summary.ledger = summary.ledger._replace(waiting=still_waiting)

    def _absorb_waiting(self) -> None:
        summary = self._summary
        if waiting := summary.ledger.waiting:
            try:
                self._absorb(self._queue[:, waiting.start : waiting.stop], range(0))
                summary.commit(summary.ledger)
            except (InputError, BreakdownError):
                self._absorb_one_by_one()
            summary.begin()

    def _absorb_one_by_one(self) -> None:
        """After the waiting snapshots have failed together. One that fails alone would block all others for good."""
        summary, first = self._summary, self._summary.committed.snapshots
        failures: dict[int, Exception] = {}
        for number, column in enumerate(summary.committed.waiting, first):
            rest = summary.begin().waiting[1:] or range(0)
            summary.tidy()
            summary.make_room(1)
            try:
                summary.absorb(self._queue[:, column : column + 1])
            except (InputError, BreakdownError) as error:
                failures[number] = error
                summary.begin()
            summary.commit(summary.ledger._replace(waiting=rest))
        if failures:
            cause, numbers = next(iter(failures.values())), ", ".join(map(str, failures))
            raise type(cause)(f"{cause}. Snapshots of earlier calls were left out for that, counted from 0: {numbers}")


def _in_spite_of_an_interrupt(repeatable: Callable[[], None]) -> None:
    try:
        repeatable()
    except BaseException:
        repeatable()
        raise
