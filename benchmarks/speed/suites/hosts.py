"""GMRES and qr over real TCP between two test hosts, and the emulator held against those runs."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from mpi4py import MPI

from speed import network, results, settings
from speed.race import COMM, Contender, fastest, race, repeated, spin
from speed.report import details, point, shape, table
from speed.results import ON_HOSTS, Table
from speed.suites import gmres, small
from speed.systems import SYSTEMS

SHAPES = [(4_000, 1), *((m, small.CHARTED_BLOCK) for m in (1_000, 4_000, 24_000, 128_000, 400_000))]
PROBE_BYTES = (8, 512, 2_048, 4_096, 32_768, 262_144)
PROBE_REPEATS, WORK_SECONDS = 10, 2e-4
OPERATIONS = ("Allreduce", "Iallreduce, around work", "exchange", "exchange, around work")
# The cases in which the network is a large share of the time.
CHECKED_SYSTEMS, CHECKED_SHAPES = ("k = 10", "k = 16", "k = 32"), SHAPES[1:4]
CHECKED_COLUMNS = ("gmres, ms", "gmres / step 1", "gmres / step 5", "pgmres / step 5", "SLEPc, ms", "SLEPc / qr")


def over_tcp() -> None:
    costs = _bare_operations()
    rows = ([f"{size:,}", *(f"{cost:.0f}" for cost in row)] for size, row in zip(PROBE_BYTES, costs, strict=True))
    table("hosts-network", ["bytes", *(f"{name}, µs" for name in OPERATIONS)], rows)
    for name, (header, *cases) in _races(tuple(SYSTEMS), SHAPES, 0, charted=True).items():
        table(name, header, cases)


def against_emulator() -> None:
    """The emulator gets only the cost of bare operations from the hosts. It must then reproduce their races."""
    records = results.load(settings.results) if settings.results.exists() else {}
    if "hosts" not in records:
        raise SystemExit(f"this suite needs the results of the suite `hosts` in {settings.results}")
    real = records["hosts"].tables
    real_costs = np.array([[_number(cell) for cell in row[1:]] for row in real["hosts-network"][1:]])
    extra = dict(zip(OPERATIONS, np.maximum(real_costs - _bare_operations(), 0).T, strict=True))
    latency = network.Latency(
        *(np.interp(network.SIZE_CLASSES, PROBE_BYTES, extra[name]) for name in ("Allreduce", "exchange"))
    )
    measured = dict(_cells(real))
    emulated, undelayed = (dict(_cells(_races(CHECKED_SYSTEMS, CHECKED_SHAPES, one))) for one in (latency, 0))
    errors = {key: _number(cell) / _number(measured[key]) - 1 for key, cell in emulated.items() if key in measured}
    rows = [[key, measured[key], emulated[key], f"{error:+.0%}", undelayed[key]] for key, error in errors.items()]
    if errors:
        sizes = [abs(error) for error in errors.values()]
        rows.append(["median error; worst", "", "", f"{statistics.median(sizes):.0%}; {max(sizes):.0%}", ""])
    table("emulator", ["case: figure", "two hosts", "emulated", "error", "shared memory, no delay"], rows)


def _races(
    systems: tuple[str, ...], shapes: list[tuple[int, int]], latency: float | network.Latency, charted: bool = False
) -> dict[str, Table]:
    solves, factorizations = [["system", *gmres.HEADER]], [["m × n, block", "rows per rank", *small.HEADER]]
    for system in filter(settings.wanted, systems):
        solvers = gmres.Solvers(system)
        race(solvers.everyone, 3, gmres.MOST_RESIDUAL, latency)
        details(system, solvers.everyone, "residual")
        solves.append([system, *solvers.figures()])
        for one in solvers.steps if charted and system != "unstructured" else ():
            point(one.name + ON_HOSTS, 0, solvers.rows_per_rank, solvers.default, one)
    for m, s in shapes:
        if settings.wanted(case := shape(m, small.COLUMNS, s)):
            ours, peers = small.contenders(m, s)
            race(ours + peers, 2, latency=latency)
            details(case, ours + peers)
            factorizations.append([case, f"{m // COMM.size:,}", *small.figures(ours, peers)])
            for one in ours if charted and s == small.CHARTED_BLOCK else ():
                point(one.name + ON_HOSTS, 0, m // COMM.size, fastest(peers), one)
    return {"hosts-gmres": solves, "hosts-qr": factorizations}


def _cells(tables: dict[str, Table]) -> Iterator[tuple[str, str]]:
    for header, *rows in tables.values():
        for case, *cells in rows:
            for column, cell in zip(header[1:], cells, strict=True):
                if column in CHECKED_COLUMNS:
                    yield f"{case}: {column}", cell.split()[0]


def _number(cell: str) -> float:
    return float(cell.replace(",", ""))


def _bare_operations() -> np.ndarray:
    """The µs of each of the OPERATIONS at each size. Work between a start and its wait is not counted."""
    probes = [_probes(size) for size in PROBE_BYTES]
    race([one for row in probes for one in row], 4)
    seconds = np.array([[one.seconds / PROBE_REPEATS for one in row] for row in probes])
    return 1e6 * (seconds - [WORK_SECONDS * name.endswith("work") for name in OPERATIONS])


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
    return [repeated(*probe, PROBE_REPEATS) for probe in zip(OPERATIONS, operations, least, strict=True)]
