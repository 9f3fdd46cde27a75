"""Timing contenders in turn, so that all meet the same noise."""

import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from time import perf_counter

from mpi4py import MPI

COMM = MPI.COMM_WORLD


@dataclass
class Contender:
    name: str
    run: Callable[[], int]
    """The timed work. Returns its number of global synchronizations."""
    reset: Callable[[], object]
    error: Callable[[], float]
    """Of the last run: the loss of orthogonality, or a residual."""
    times: list[float] = field(default_factory=list)
    syncs: int = 0
    lost: float = 0.0
    failed: bool = False

    @property
    def median(self) -> float:
        return statistics.median(self.times)

    def row(self) -> list[str]:
        if self.failed:
            return [self.name, "failed", "", f"{self.lost:.0e}" if self.times else "breakdown", ""]
        low, _, high = statistics.quantiles(self.times, n=4, method="inclusive")
        return [
            self.name,
            f"{1e3 * self.median:,.{2 if self.median < 0.01 else 0}f}",
            f"{(high - low) / self.median:.0%}",
            f"{self.lost:.1e}",
            str(self.syncs),
        ]


def slowest_rank(work: Callable[[], object]) -> float:
    COMM.Barrier()
    started = perf_counter()
    work()
    return COMM.allreduce(perf_counter() - started, MPI.MAX)


def race(
    contenders: list[Contender], rounds: int, most_error: float = 1e-12, each_round: Callable[[], None] = lambda: None
) -> dict[str, Contender]:
    """An untimed first round warms up and measures the error. Contenders that take seconds run three times."""
    for turn in range(rounds + 1):
        each_round()
        for contender in contenders:
            if contender.failed or (turn > 3 and contender.median > 1.5):
                continue
            contender.reset()
            try:
                seconds = slowest_rank(lambda c=contender: setattr(c, "syncs", c.run()))
            except ArithmeticError:
                contender.failed = True
                continue
            if turn == 0:
                contender.lost = contender.error()
                contender.failed = not contender.lost <= most_error
            if turn > 0 or contender.failed:
                contender.times.append(seconds)
    return {contender.name: contender for contender in contenders}


def ratio(slower: Contender, faster: Contender) -> str:
    return "failed" if slower.failed or faster.failed else f"{slower.median / faster.median:.2f}"


def say(text: str) -> None:
    if COMM.rank == 0:
        print(text + "\n", flush=True)


def table(header: list[str], rows: Iterable[list[str]]) -> None:
    say("\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]))


def details(title: str, results: dict[str, Contender], error: str = "loss") -> None:
    table([title, "median ms", "spread", error, "syncs"], (contender.row() for contender in results.values()))
