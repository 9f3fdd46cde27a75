"""lstsq against NumPy's on one core, at one and ten times the size, on the shapes that are hardest for it."""

import tracemalloc
from collections.abc import Callable

import numpy as np

import bgs_mpi as bgs
from speed.race import Contender, race
from speed.report import milliseconds, ratio, table, target
from speed.settings import wanted

# Rows, columns, rank and right-hand sides. The second of each pair has ten times the entries.
CASES = {
    "many right-hand sides": [(100, 3, 3, 6_500), (100, 3, 3, 65_000)],
    "the same, rank-deficient": [(100, 10, 5, 1_000), (100, 10, 5, 10_000)],
    "wide": [(20, 4_000, 20, 1), (20, 40_000, 20, 1)],
    "wide, rank-deficient": [(20, 4_000, 10, 1), (20, 40_000, 10, 1)],
    "square": [(250, 250, 250, 1), (790, 790, 790, 1)],
    "square, singular": [(250, 250, 125, 1), (790, 790, 395, 1)],
}
MOST_TIME = 5


def _peak_bytes(run: Callable[[], object]) -> int:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _measure(name: str, m: int, n: int, rank: int, sides: int) -> list[str]:
    random = np.random.default_rng(0).standard_normal
    A, B = random((m, n)) if rank == min(m, n) else random((m, rank)) @ random((rank, n)), random((m, sides))
    solutions: dict[str, np.ndarray] = {}
    peer = Contender("NumPy", lambda: solutions.update(peer=np.linalg.lstsq(A, B, rcond=1e-13)[0]))
    ours = Contender(
        "lstsq",
        lambda: solutions.update(ours=bgs.lstsq(A, B).x),
        error=lambda: float(np.linalg.norm(solutions["ours"] - solutions["peer"]) / np.linalg.norm(solutions["peer"])),
    )
    race([peer, ours], 0.5, most_error=1e-9)
    shape = f"{m:,} × {n:,}, {sides:,}"
    target(f"{name}, {shape}: lstsq / NumPy", ours.seconds / peer.seconds, at_most=MOST_TIME)
    memory = _peak_bytes(ours.run) / (A.nbytes + B.nbytes)
    return [name, shape, milliseconds(ours), milliseconds(peer), ratio(ours, peer), f"{memory:.1f}"]


def against_numpy() -> None:
    header = ["problem", "A, right-hand sides", "lstsq, ms", "NumPy, ms", "lstsq / NumPy", "memory / size of A and b"]
    table("lstsq", header, [_measure(name, *case) for name, cases in CASES.items() if wanted(name) for case in cases])
