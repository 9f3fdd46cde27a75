"""Points that are missing from every snapshot, such as the land in an ocean model."""

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.failures import escaped
from bgs_mpi.io.memory import chunks
from bgs_mpi.io.reading import MatrixFile
from bgs_mpi.io.together import on_every_rank


class Mask:
    """Reads snapshots without the points that the first one lacks, and refuses any that lacks others.

    Points that are `weightless` may hold anything. The first read must start with the first snapshot.
    """

    def __init__(self, file: MatrixFile, weightless: np.ndarray) -> None:
        file.keep_missing()
        self._file, self._weightless = file, weightless
        self.kept = np.ones_like(weightless)
        """Of this rank's rows, those that reads give."""
        self.missing = np.zeros_like(weightless)
        """The other rows, and the weightless ones in which a gap has shown."""

    def read(self, columns: slice) -> np.ndarray:
        """The kept rows of a run of columns, in Fortran order. Collective."""
        block = self._file.read_dense(columns)
        return on_every_rank(self._file.comm, lambda: self._without_missing(block, columns.start))

    def _without_missing(self, block: np.ndarray, first_column: int) -> np.ndarray:
        if first_column == 0:
            self.kept = ~np.isnan(block[:, 0])
            self.missing |= ~self.kept
        runs = list(chunks(block.shape[1], block[:, :1].nbytes))
        for run in runs:
            self._check(block[:, run], first_column + run.start)
        if self.kept.all():
            return block
        # The kept rows move to the front of the block's own memory.
        shape = block.shape[1], np.count_nonzero(self.kept)
        snapshots = block.T.reshape(-1)[: shape[0] * shape[1]].reshape(shape)
        for run in runs:
            snapshots[run] = block.T[run].compress(self.kept, axis=1)
        return snapshots.T

    def _check(self, block: np.ndarray, first_column: int) -> None:
        finite = np.isfinite(block)
        if self.kept.all() and finite.all():
            return
        differs = (finite != self.kept[:, None]).any(axis=1)
        if (wrong := differs & ~self._weightless).any():
            row = int(wrong.argmax())
            column = int((finite[row] != self.kept[row]).argmax())
            raise self._refusal(row, first_column + column, block[row, column])
        block[differs] = 0
        self.missing |= differs

    def _refusal(self, row: int, column: int, value: complex) -> InputError:
        point = self._file.rows.start + row
        if np.isinf(value):
            return InputError(f"{self._file.place(point, column)} is {value}")
        absent, present = (column, 0) if self.kept[row] else (0, column)
        advice = self._file.misplaced_time() or "Fill the gaps in, or give such points a weight of 0 with --product"
        return InputError(
            f"{self._file.place(point, absent)} is nan, marked as missing or never written, but that point has a value "
            f"in snapshot {present} (from 0). Only points that are missing at all times are left out. "
            + escaped(advice)
        )

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """From the kept rows to all of this rank's, with NaN at the missing points."""
        if not self.missing.any():
            return rows
        whole = np.empty((len(self.kept), *rows.shape[1:]), rows.dtype, order="F")
        whole[self.kept] = rows
        whole[self.missing] = complex(np.nan, np.nan) if rows.dtype.kind == "c" else np.nan
        return whole
