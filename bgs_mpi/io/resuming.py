"""What saving and loading a Basis and a POD have in common: the path, the rows, and recognizing the product."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bgs_mpi.calls import arguments
from bgs_mpi.calls.agreement import Agreement, allocate_together
from bgs_mpi.calls.prologue import public_call
from bgs_mpi.comm import Communicator, distribution
from bgs_mpi.errors import InputError
from bgs_mpi.io import row_ids
from bgs_mpi.io.checkpoint import Checkpoint, write_checkpoint
from bgs_mpi.io.source import checked_path
from bgs_mpi.io.together import on_every_rank
from bgs_mpi.operators import InnerProduct
from bgs_mpi.operators.petsc_mat import local_rows_of

# A product is known by its action on this many fixed vectors, so that hardly any row cancels in all of them. A row of
# that may differ by this many eps of itself, as it does when a matrix is assembled or applied in another order.
PROBES, MOST_DIFFERENCE = 4, 2000


def _agreed_path(path: Any, ids: np.ndarray | None, agreement: Agreement) -> Path:
    """Reach the call's agreement, with the path among its facts."""
    with agreement:
        path = agreement.facts["the path"] = Path(checked_path(path))
        agreement.facts["whether there are ids"] = ids is not None
    agreement.reach()
    return path


class Saving:
    """A checkpoint on whose path and ids the ranks have agreed. Collective."""

    def __init__(self, path: Any, ids: Any, local_rows: int, agreement: Agreement) -> None:
        self._comm, self._ids = agreement.comm, None
        with agreement:
            self._ids = row_ids.checked(ids, local_rows)
        self._path = _agreed_path(path, self._ids, agreement)
        if self._ids is not None:
            row_ids.require_distinct(self._ids, self._comm)

    def write(self, kind: str, state: Mapping[str, Any], Q: np.ndarray, B: InnerProduct | None) -> None:
        comm, ids, tall = self._comm, self._ids, {"Q": Q}
        if B is not None:
            tall["images"] = _images(B, comm.starts(len(Q)).item(comm.rank) if ids is None else ids, Q, comm)
        if ids is not None:
            tall["ids"] = ids[:, None]
        write_checkpoint(self._path, kind, state, tall, comm)


class Resumption:
    """An open checkpoint, and the rows of it that this rank takes. Collective."""

    def __init__(self, path: Any, kind: str, ids: Any, local_rows: Any, product: Any, comm: Any) -> None:
        with public_call(f"{kind}.load", comm) as agreement:
            self.comm, self._ids = agreement.comm, None
            with agreement:
                local_rows = None if local_rows is None else arguments.count(local_rows, "local_rows", 0)
                self._ids = row_ids.checked(ids, local_rows)
                if local_rows is None:
                    local_rows = local_rows_of(product) if self._ids is None else len(self._ids)
            file = self._file = Checkpoint(_agreed_path(path, self._ids, agreement), kind, self.comm)
        self.state, split = file.state, file.split
        if ("ids" in self.state["tall"]) != (self._ids is not None):
            which = "with" if self._ids is None else "without"
            raise InputError(f"{file.path} was saved {which} ids, and must be loaded {which} them")
        if local_rows is None:
            even = distribution.local_rows(sum(split), comm)
            local_rows = split[self.comm.rank] if len(split) == self.comm.size else even.stop - even.start
        counts = self.comm.allgather(local_rows)
        if sum(counts) != sum(split):
            raise InputError(f"{self._file.path} has {sum(split)} rows, but the ranks are to hold {sum(counts)} in all")
        self.local_rows, self._first_row = local_rows, sum(counts[: self.comm.rank])
        self.dtype, self.columns = self._file.like("Q").dtype, self._file.like("Q").shape[1]

    def read(self, Q: np.ndarray, B: InnerProduct | None) -> None:
        """Fill Q, if B is the product that it was saved with."""
        file, comm, rows = self._file, self.comm, self._first_row if self._ids is None else self._ids
        read = row_ids.Permutation(file, rows, comm).read if isinstance(rows, np.ndarray) else self._read_run
        had_product = "images" in self.state["tall"]
        if had_product or B is not None:
            images = _images(B, rows, Q, comm)
            if had_product:
                saved = allocate_together(len(Q), PROBES, Q.dtype, comm)
                read("images", saved)
            else:
                saved = _images(None, rows, Q, comm)
            if any(comm.allgather(on_every_rank(comm, lambda: _differ(images, saved)))):
                which = "without a" if not had_product else "with a" if B is None else "with a different"
                hint = (
                    "If the rows have a new order, save and load with ids" if self._ids is None else "Check the ids too"
                )
                raise InputError(f"{file.path} was saved {which} product, and must be loaded with the same. {hint}")
        read("Q", Q)

    def _read_run(self, name: str, local: np.ndarray) -> None:
        self._file.read(name, self._first_row, local)


def _differ(images: np.ndarray, saved: np.ndarray) -> bool:
    allowed = MOST_DIFFERENCE * np.finfo(saved.dtype).eps * np.abs(saved).max(axis=1, keepdims=True)
    return not (np.abs(images - saved) <= allowed).all()


def _images(B: InnerProduct | None, rows: int | np.ndarray, Q: np.ndarray, comm: Communicator) -> np.ndarray:
    """This rank's rows of B times the probes, in Q's type. `rows` is their ids, or the number of the first."""
    probes = on_every_rank(comm, lambda: _probes(rows, len(Q)).astype(Q.dtype, order="F"))
    if B is None:
        return probes
    images = allocate_together(len(Q), PROBES, Q.dtype, comm)
    if not all(comm.allgather(B.apply(probes, images) and bool(np.isfinite(images).all()))):
        raise B.failure()
    return images


def _probes(rows: int | np.ndarray, count: int) -> np.ndarray:
    """Entries in [−1, 1] that depend only on their place or id, by SplitMix64. They are part of the file format."""
    ids = rows if isinstance(rows, np.ndarray) else np.arange(rows, rows + count)
    return row_ids.mixed((PROBES * ids[:, None] + np.arange(1, PROBES + 1)).astype(np.int64)) / 2.0**63 - 1
