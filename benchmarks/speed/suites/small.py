"""64 columns, block by block, against the faster of SLEPc's GS and CHOL twice, down to few rows per rank."""

import bgs_mpi as bgs
from speed.field import KAPPA, Field
from speed.network import LATENCIES, with_latency
from speed.race import COMM, Contender, fastest, race
from speed.report import details, milliseconds, point, ratio, shape, table, target
from speed.settings import wanted

COLUMNS, QUOTED_ROWS, CHARTED_BLOCK = 64, 4_000, 4
SHAPES = [(QUOTED_ROWS, 1), *((m, CHARTED_BLOCK) for m in (1_000, QUOTED_ROWS, 24_000, 128_000))]
HEADER = ["SLEPc, ms", *(f"SLEPc / {name}" for name in ("qr", "push", "append", "bcgsi+ls-mp"))]
# SLEPc's time over ours.
TARGETS = {
    "4,000 × 64, s = 4, 0 µs": {"qr": 1.3, "push": 1.1, "append": 0.9, "bcgsi+ls-mp": 1.0},
    "4,000 × 64, s = 1, 0 µs": {"qr": 1.3, "push": 1.0, "append": 0.75},
    "4,000 × 64, s = 4, 30 µs": {"qr": 2, "push": 1.8, "append": 1.2, "bcgsi+ls-mp": 1.6},
}


def contenders(m: int, s: int) -> tuple[list[Contender], list[Contender]]:
    """Ours, and SLEPc's."""
    field = Field(bgs.gallery.geometric(m, COLUMNS, KAPPA))
    ours = [field.ours("auto", s, "qr"), field.basis("push", s), field.basis("append", s), field.ours("bcgsi+ls-mp", s)]
    return ours, [field.slepc("GS", s), field.slepc("CHOL", s)]


def figures(ours: list[Contender], peers: list[Contender]) -> list[str]:
    """Of the last race, under HEADER."""
    peer = fastest(peers)
    return [f"{milliseconds(peer)} ({peer.name.removeprefix('SLEPc ')})", *(ratio(peer, one) for one in ours)]


def against_slepc() -> None:
    rows = []
    for m, s in SHAPES:
        latencies = [latency for latency in LATENCIES if wanted(with_latency(shape(m, COLUMNS, s), latency))]
        if not latencies:
            continue
        ours, peers = contenders(m, s)
        for latency in latencies:
            case = with_latency(shape(m, COLUMNS, s), latency)
            race(ours + peers, 2, latency=latency)
            details(case, ours + peers)
            peer = fastest(peers)
            if m == QUOTED_ROWS:
                rows.append([case, *figures(ours, peers)])
            for one in ours:
                if aim := TARGETS.get(case, {}).get(one.name):
                    target(f"{case}: SLEPc / {one.name}", peer.seconds / one.seconds, aim)
                if s == CHARTED_BLOCK:
                    point(one.name, latency, m // COMM.size, peer, one)
    table("small", ["m × n, block, latency", *HEADER], rows)
