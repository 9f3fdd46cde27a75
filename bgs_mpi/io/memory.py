"""How much a rank may hold, so that a matrix that cannot fit is refused before it is read."""

import itertools
import math
import os
import resource
import socket
from collections.abc import Iterator
from dataclasses import dataclass

from bgs_mpi.calls import control_groups
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError

CHUNK_BYTES = 2**22


def chunks(rows: int, row_bytes: int) -> Iterator[slice]:
    """Runs of rows that are cheap to copy, for converting a large array without holding it twice."""
    step = max(1, CHUNK_BYTES // max(1, row_bytes))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def tiles(
    box: tuple[slice, ...], grain: tuple[int, ...], itemsize: int
) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Pieces of a box that are cheap to copy, cut only at multiples of `grain`, and where each lies in the box."""
    sizes = [min(unit, run.stop - run.start) for run, unit in zip(box, grain, strict=True)]
    cuts = []
    for axis in reversed(range(len(box))):
        run, unit = box[axis], grain[axis]
        step = unit * max(1, CHUNK_BYTES // (itemsize * math.prod(sizes)))
        sizes[axis] = min(step, run.stop - run.start)
        edges = [run.start, *range(run.start // unit * unit + step, run.stop, step), run.stop]
        cuts.append([slice(*ends) for ends in itertools.pairwise(edges)])
    for tile in itertools.product(*reversed(cuts)):
        yield (
            tile,
            tuple(slice(cut.start - run.start, cut.stop - run.start) for cut, run in zip(tile, box, strict=True)),
        )


def in_units(nbytes: float) -> str:
    """A size as people say it: '2.15 GB'."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:.3g} PB"


@dataclass(frozen=True)
class Allowance:
    """This rank's share of its node's memory."""

    nbytes: int

    @classmethod
    def of_this_rank(cls, comm: Communicator) -> "Allowance":
        """Collective."""
        sharing = comm.allgather(socket.gethostname()).count(socket.gethostname())
        limits = control_groups.limits("memory", ["memory.limit_in_bytes"], ["memory.max"])
        node = min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *itertools.chain(*limits)])
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        unlimited = address_space == resource.RLIM_INFINITY
        return cls(node // sharing if unlimited else min(node // sharing, address_space))

    def require(self, nbytes: int, purpose: str) -> None:
        if nbytes > self.nbytes:
            raise InputError(
                f"{purpose} needs {in_units(nbytes)} of memory on a rank, and each has at most {in_units(self.nbytes)}"
            )
