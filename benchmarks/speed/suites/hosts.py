"""GMRES and qr over real TCP between two test hosts."""

from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI

from speed import network, settings
from speed.race import COMM, Contender, fastest, race, repeated, spin
from speed.report import details, point, shape, table
from speed.results import ON_HOSTS
from speed.suites import gmres, small
from speed.systems import SYSTEMS

SHAPES = [(4_000, 1), *((m, small.CHARTED_BLOCK) for m in (1_000, 4_000, 24_000, 128_000, 400_000))]
PROBE_BYTES = (8, 512, 2_048, 4_096, 32_768, 262_144)
PROBE_REPEATS, WORK_SECONDS = 10, 2e-4
OPERATIONS = ("Allreduce", "Iallreduce, around work", "exchange", "exchange, around work")


def over_tcp() -> None:
    _bare_operations()
    _solves()
    _factorizations()


def _solves() -> None:
    rows = []
    for system in filter(settings.wanted, SYSTEMS):
        solvers = gmres.Solvers(system)
        race(solvers.everyone, 3, gmres.MOST_RESIDUAL)
        details(system, solvers.everyone, "residual")
        rows.append([system, *solvers.figures()])
        for one in solvers.steps if system != "unstructured" else ():
            point(one.name + ON_HOSTS, 0, solvers.rows_per_rank, solvers.default, one)
    table("hosts-gmres", ["system", *gmres.HEADER], rows)


def _factorizations() -> None:
    rows = []
    for m, s in SHAPES:
        if settings.wanted(case := shape(m, small.COLUMNS, s)):
            ours, peers = small.contenders(m, s)
            race(ours + peers, 2)
            details(case, ours + peers)
            rows.append([case, f"{m // COMM.size:,}", *small.figures(ours, peers)])
            for one in ours if s == small.CHARTED_BLOCK else ():
                point(one.name + ON_HOSTS, 0, m // COMM.size, fastest(peers), one)
    table("hosts-qr", ["m × n, block", "rows per rank", *small.HEADER], rows)


def _bare_operations() -> None:
    race(contenders := probes(), 4)
    found = costs(np.array([one.seconds for one in contenders]))
    rows = ([f"{size:,}", *(f"{cost:.0f}" for cost in row)] for size, row in zip(PROBE_BYTES, found, strict=True))
    table("hosts-network", ["bytes", *(f"{name}, µs" for name in OPERATIONS)], rows)


def probes() -> list[Contender]:
    return [one for size in PROBE_BYTES for one in _probes(size)]


def costs(seconds: np.ndarray) -> np.ndarray:
    """From the times of the probes, the µs of each of the OPERATIONS at each size, less the work within."""
    each = seconds.reshape(len(PROBE_BYTES), len(OPERATIONS)) / PROBE_REPEATS
    return 1e6 * (each - [WORK_SECONDS * name.endswith("work") for name in OPERATIONS])


def _probes(size: int) -> list[Contender]:
    outgoing, incoming, other = np.zeros(size // 8), np.zeros(size // 8), 1 - COMM.rank

    def reduction(work: float) -> None:
        request = COMM.Iallreduce(MPI.IN_PLACE, outgoing)
        spin(work)
        request.Wait()

    def exchange(work: float) -> None:
        requests = [COMM.Irecv(incoming, other), COMM.Isend(outgoing, other)]
        spin(work)
        MPI.Request.Waitall(requests)

    operations: list[Callable[[], object]] = [
        partial(COMM.Allreduce, MPI.IN_PLACE, outgoing),
        partial(reduction, WORK_SECONDS),
        partial(exchange, 0),
        partial(exchange, WORK_SECONDS),
    ]
    least = [network.Traffic(collectives=1)] * 2 + [network.Traffic(messages=1)] * 2
    names = [f"{name}, {size} bytes" for name in OPERATIONS]
    return [repeated(*probe, PROBE_REPEATS) for probe in zip(names, operations, least, strict=True)]
