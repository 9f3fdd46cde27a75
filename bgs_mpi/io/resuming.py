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
from bgs_mpi.io.checkpoint import Checkpoint, write_checkpoint
from bgs_mpi.io.source import checked_path
from bgs_mpi.io.together import on_every_rank
from bgs_mpi.operators import InnerProduct

# A product is known by its action on this many fixed vectors, so that hardly any row cancels in all of them. A row of
# that may differ by this many eps of itself, as it does when a matrix is assembled or applied in another order.
PROBES, MOST_DIFFERENCE = 4, 2000


def agreed_path(path: Any, agreement: Agreement) -> Path:
    """Reach the call's agreement, with the path among its facts."""
    with agreement:
        path = agreement.facts["the path"] = Path(checked_path(path))
    agreement.reach()
    return path


def save(
    path: Path, kind: str, state: Mapping[str, Any], Q: np.ndarray, B: InnerProduct | None, comm: Communicator
) -> None:
    """Collective."""
    tall = {"Q": Q}
    if B is not None:
        tall["images"] = _images(B, comm.starts(len(Q)).item(comm.rank), Q, comm)
    write_checkpoint(path, kind, state, tall, comm)


class Resumption:
    """An open checkpoint, and the rows of it that this rank takes. Collective."""

    def __init__(self, path: Any, kind: str, local_rows: Any, product: Any, comm: Any) -> None:
        with public_call(f"{kind}.load", comm) as agreement:
            self.comm = agreement.comm
            with agreement:
                if local_rows is None and product is not None and not callable(product):
                    local_rows = next(iter(np.shape(product)), None)
                local_rows = None if local_rows is None else arguments.count(local_rows, "local_rows", 0)
            self._file = Checkpoint(agreed_path(path, agreement), kind, self.comm)
        self.state, split = self._file.state, self._file.split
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
        file, first_row, comm = self._file, self._first_row, self.comm
        had_product = "images" in self.state["tall"]
        if had_product or B is not None:
            images = _images(B, first_row, Q, comm)
            if had_product:
                saved = allocate_together(len(Q), PROBES, Q.dtype, comm)
                file.read("images", first_row, saved)
            else:
                saved = _images(None, first_row, Q, comm)
            if any(comm.allgather(on_every_rank(comm, lambda: _differ(images, saved)))):
                which = "without a" if not had_product else "with a" if B is None else "with a different"
                raise InputError(f"{file.path} was saved {which} product, and must be loaded with the same")
        file.read("Q", first_row, Q)


def _differ(images: np.ndarray, saved: np.ndarray) -> bool:
    allowed = MOST_DIFFERENCE * np.finfo(saved.dtype).eps * np.abs(saved).max(axis=1, keepdims=True)
    return not (np.abs(images - saved) <= allowed).all()


def _images(B: InnerProduct | None, first_row: int, Q: np.ndarray, comm: Communicator) -> np.ndarray:
    """This rank's rows of B times the probes, in Q's type."""
    probes = on_every_rank(comm, lambda: _probes(first_row, len(Q)).astype(Q.dtype, order="F"))
    if B is None:
        return probes
    images = allocate_together(len(Q), PROBES, Q.dtype, comm)
    if not all(comm.allgather(B.apply(probes, images) and bool(np.isfinite(images).all()))):
        raise B.failure()
    return images


def _probes(first_row: int, rows: int) -> np.ndarray:
    """Entries in [−1, 1] that depend only on their place, by SplitMix64. They are part of the file format."""
    bits = np.arange(PROBES * first_row + 1, PROBES * (first_row + rows) + 1, dtype=np.uint64)
    for factor, shift in ((0x9E3779B97F4A7C15, 30), (0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31)):
        bits *= np.uint64(factor)
        bits ^= bits >> np.uint64(shift)
    return (bits / 2.0**63 - 1).reshape(rows, PROBES)
