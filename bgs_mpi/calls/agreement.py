"""One sum by which all ranks learn whether every rank's input is sound, and alike where it must be."""

import zlib
from collections import Counter
from types import TracebackType
from typing import Any

import numpy as np

from bgs_mpi.calls.memory import require_headroom
from bgs_mpi.comm import HEADER, Communicator
from bgs_mpi.errors import Error, InputError
from bgs_mpi.panel import allocate, scaling

# A fingerprint travels in pieces so short that sums of their squares are exact on any number of ranks.
PIECES, PIECE_BITS = 3, 11
ROWS, PROBLEMS, FINGERPRINT, SQUARES, VOTES = 0, 1, 2, 2 + PIECES, 2 + 2 * PIECES


NO_HEADER = np.zeros(0)


class ScalingNeeded(Exception):
    """Raised on all ranks by the sum on which an agreement rode: that sum was of no use."""


class Stopped(Error):
    """Raised on all ranks by the sum that brings word of a callback's StopIteration, unless it also brings an error."""


class Agreement:
    """Local checks run inside `with agreement:`, which holds back their error until all ranks can raise it.

    The header has the same length whatever the input. It is summed by reach(), or rides on another sum. One
    agreement can ride again and again, with new votes or problems, as long as its facts stay the same.
    """

    def __init__(self, comm: Communicator) -> None:
        self.comm = comm
        self.facts: dict[str, Any] = {}
        """What must be the same on all ranks, by the name that an error message gives it."""
        self.problem: Error | None = None
        self.rows = 0
        """Local at first, and global once settled."""
        self.least_rows = 0
        self.votes = scaling.ORDINARY
        self.needs_scaling = self.settled = False
        self.exponents = np.zeros(1, np.intc)
        """Those that scale() has taken out."""
        # As a rider
        self.room: int | None = None
        self.header = self._usual = NO_HEADER
        self.outgrown, self.usual_totals = False, b""

    def __enter__(self) -> "Agreement":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> bool:
        if not isinstance(error, Exception):
            return False
        self.hold(error)
        return True

    def hold(self, error: Exception) -> None:
        """Keep this rank's first error for the next sum."""
        if not isinstance(error, Error):
            # Whatever an odd argument has set off, letting it through would leave the other ranks waiting.
            cause, error = (
                error,
                InputError(f"{'out of memory' if isinstance(error, MemoryError) else 'unusable input'}: {error}"),
            )
            error.__cause__ = cause
        self.problem = self.problem or error

    def _header(self) -> np.ndarray:
        digest = zlib.crc32(repr(self.facts).encode())
        pieces = [digest >> (PIECE_BITS * i) & (2**PIECE_BITS - 1) for i in range(PIECES)]
        header = np.empty(HEADER)
        header[:VOTES] = [self.rows, self.problem is not None, *pieces, *(piece**2 for piece in pieces)]
        header[VOTES:] = self.votes
        return header

    def reach(self) -> None:
        """Spend one synchronization on agreeing."""
        self.check_headroom()
        self._judge(self.comm.sum(self._header()))

    def check_headroom(self) -> None:
        try:
            require_headroom(self.comm.headroom)
        except MemoryError as error:
            self.hold(error)

    def skip(self) -> None:
        """Take the caller's word that the other ranks are as this one."""
        if self.problem is not None:
            raise self._take_problem()

    def _take_problem(self) -> Any:
        # Its traceback leads to the caller's frame, and so back here. That cycle would keep the matrices alive.
        problem, self.problem = self.problem, None
        return problem

    def ride(self, room: int | None = None) -> None:
        """Agree with the next sum. If ranks may disagree on its length, all must give the same room."""
        self.comm.rider, self.room = self, room
        if self.problem is not None or self.votes is not scaling.ORDINARY:
            self.header = self._header()
            return
        if self._usual is NO_HEADER:
            self._usual = self._header()
            self.usual_totals = b"" if self.rows or self.least_rows else (self.comm.size * self._usual).tobytes()
        self.header = self._usual

    def scale(self, V: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """If the votes ask for it, spend a synchronization on scaling V. Returns the exponents taken out."""
        if not self.needs_scaling:
            return np.zeros(len(sizes), np.intc)
        self.exponents = scaling.agree_on_exponents(sizes, self.comm, block=0)
        scaling.scale(V, -self.exponents)
        return self.exponents

    def settle(self, totals: np.ndarray) -> None:
        self._judge(totals)
        if self.needs_scaling:
            raise ScalingNeeded

    def _judge(self, totals: np.ndarray) -> None:
        sums = [int(total) for total in totals[:VOTES].tolist()]
        # Numbers are all equal exactly when their variance is zero.
        alike = all(sums[FINGERPRINT + i] ** 2 == self.comm.size * sums[SQUARES + i] for i in range(PIECES))
        if sums[PROBLEMS] or not alike:
            problem = self._take_problem()
            raise _explain(self.comm.allgather((problem, self.facts))) from problem and problem.__cause__
        self.rows = sums[ROWS]
        if self.rows < self.least_rows:
            raise InputError(
                f"the matrix has {self.least_rows} columns but only {self.rows} rows in all; "
                "it needs at least as many rows as columns"
            )
        self.settled, self.needs_scaling = True, scaling.is_needed(totals[VOTES:])


def allocate_together(rows: int, columns: int, dtype: np.dtype, comm: Communicator) -> np.ndarray:
    """For a size that is only known in the course of a call. One synchronization, so that all fail if one does."""
    with Agreement(comm) as agreement:
        matrix = allocate(rows, columns, dtype)
    agreement.reach()
    return matrix


def _explain(reports: list[tuple[Error | None, dict[str, Any]]]) -> Error:
    problems = [(rank, problem) for rank, (problem, _) in enumerate(reports) if problem is not None]
    if problems:
        rank, problem = min(problems, key=lambda found: isinstance(found[1], Stopped))
        everywhere = len(problems) == len(reports) > 1 and len({str(other) for _, other in problems}) == 1
        return type(problem)(f"{problem} (on {'every rank' if everywhere else f'rank {rank}'})")
    for name in reports[0][1]:
        values = [str(facts.get(name)) for _, facts in reports]
        if len(set(values)) > 1:
            usual = Counter(values).most_common(1)[0][0]
            odd = next(rank for rank, value in enumerate(values) if value != usual)
            return InputError(
                f"ranks disagree on {name}: {values[odd]} on rank {odd}, but {usual} on rank {values.index(usual)}"
            )
    return InputError("the ranks are not making the same call")
