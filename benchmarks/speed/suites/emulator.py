"""The emulator against real TCP. This job, on shared memory, takes turns with its partner on two test hosts."""

import statistics
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from averaging import trimmed_mean

from speed import network, partner, settings
from speed.race import COMM, Contender, race
from speed.report import shape, table
from speed.suites import gmres, hosts, small

# The cases in which the network is a large share of the time.
SYSTEMS = ("k = 10", "k = 16", "k = 32")
ROWS = {shape(m, small.COLUMNS, small.CHARTED_BLOCK): m for m in (1_000, 4_000, 24_000)}
BARE = "bare operations"
TURNS, TURN_SECONDS = 7, 0.2
Times = dict[str, float]


def against_hosts() -> None:
    """The emulator gets only the cost of bare operations from the hosts. It must then reproduce their races."""
    on_hosts = partner.remote(settings.pipes, COMM.rank)
    bare = (np.array(list(times.values())) for times in _in_turn(BARE, [on_hosts, _measure]))
    extra = dict(zip(hosts.OPERATIONS, np.subtract(*map(hosts.costs, bare)).clip(0).T, strict=True))
    latency = network.Latency(
        *(np.interp(network.SIZE_CLASSES, hosts.PROBE_BYTES, extra[name]) for name in ("Allreduce", "exchange"))
    )
    rows, errors = [], []
    for case in filter(settings.wanted, [*SYSTEMS, *ROWS]):
        networks = _in_turn(case, [on_hosts, partial(_measure, latency=latency), _measure])
        real, emulated, undelayed = map(_figures, networks)
        for name in real:
            errors.append(emulated[name] / real[name] - 1)
            figures = [f"{real[name]:.2f}", f"{emulated[name]:.2f}", f"{errors[-1]:+.0%}", f"{undelayed[name]:.2f}"]
            rows.append([f"{case}: {name}", *figures])
    if sizes := [abs(error) for error in errors]:
        rows.append(["**median size; worst**", "", "", f"{statistics.median(sizes):.0%}; {max(sizes):.0%}", ""])
    table("emulator", ["case: figure", "two hosts", "emulated", "error", "with no delay"], rows)


def on_the_hosts() -> None:
    partner.serve(settings.pipes, COMM.rank, _measure)


def _in_turn(case: str, networks: list[Callable[[str], Times]]) -> list[Times]:
    turns = [[measure(case) for measure in networks] for _ in range(TURNS)]
    return [{name: trimmed_mean([one[name] for one in own]) for name in own[0]} for own in zip(*turns, strict=True)]


def _measure(case: str, latency: float | network.Latency = 0) -> Times:
    contenders = _contenders(case)
    if case in SYSTEMS:
        race(contenders, TURN_SECONDS, gmres.MOST_RESIDUAL, latency)
    else:
        race(contenders, TURN_SECONDS, latency=latency)
    return {one.name: one.seconds for one in contenders}


@cache
def _contenders(case: str) -> list[Contender]:
    if case == BARE:
        return hosts.probes()
    if case in SYSTEMS:
        return gmres.Solvers(case).everyone
    (qr, *_), peers = small.contenders(ROWS[case], small.CHARTED_BLOCK)
    return [qr, *peers]


def _figures(times: Times) -> dict[str, float]:
    if "qr" in times:
        peer = min(seconds for name, seconds in times.items() if name != "qr")
        return {"SLEPc, ms": 1e3 * peer, "SLEPc / qr": peer / times["qr"]}
    pairs = [("gmres", "step 1"), ("gmres", "step 5"), ("pgmres", "step 5")]
    ratios = {f"{peer} / {ours}": times[f"PETSc {peer}"] / times[ours] for peer, ours in pairs}
    return {"gmres, ms": 1e3 * times["PETSc gmres"], **ratios}
