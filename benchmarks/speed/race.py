"""Timing contenders in turn, so that all meet the same noise."""

import math
import random
import resource
import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from time import perf_counter

from averaging import trimmed_mean
from mpi4py import MPI

from speed import network, settings
from speed.network import Latency, Traffic

COMM = MPI.COMM_WORLD
FEWEST_ROUNDS = 3
# OpenBLAS's threads spin for some 0.1 s after a call, and would take a core from the next contender.
SPINNING_SECONDS = 0.15


@dataclass
class Contender:
    name: str
    run: Callable[[], object]
    """The timed work. On several ranks it returns the least that it has started: a Traffic, or a number of syncs."""
    reset: Callable[[], object] = lambda: None
    """Untimed, before each run."""
    error: Callable[[], float] = lambda: 0.0
    """Of the last run: the loss of orthogonality, or a residual. The same on all ranks."""
    times: list[float] = field(default_factory=list)
    syncs: int = 0
    iterations: int = 0
    page_faults: int = 0
    lost: float | None = None
    failed: bool = False

    @property
    def seconds(self) -> float:
        return math.nan if self.failed else trimmed_mean(self.times)

    @property
    def spread(self) -> float:
        low, _, high = statistics.quantiles(self.times, n=4, method="inclusive")
        return (high - low) / self.seconds

    def time(self, latency: float | Latency) -> float:
        self.reset()
        spin(SPINNING_SECONDS if settings.threads > 1 else 0)
        with network.emulated(latency):
            COMM.Barrier()
            before, faults = network.traffic(), _page_faults()
            started = perf_counter()
            claimed = self.run()
            seconds = perf_counter() - started
        seen, self.page_faults = network.traffic(since=before), _page_faults() - faults
        self.syncs = seen.collectives
        if COMM.size > 1:
            least = Traffic(claimed) if isinstance(claimed, int) else claimed
            if not isinstance(least, Traffic):
                raise TypeError(f"{self.name} must return its traffic, so that the emulator can be checked")
            network.require_seen(self.name, seen, least)
        return COMM.allreduce(seconds, MPI.MAX)

    def warm_up(self, most_error: float) -> None:
        try:
            self.time(latency=0)
        except ArithmeticError:
            self.failed = True
        else:
            self.lost = self.error()
            self.failed = not self.lost <= most_error


def repeated(name: str, operation: Callable[[], object], each: Traffic, count: int) -> Contender:
    """For an operation that is too short to be timed alone."""

    def run() -> Traffic:
        for _ in range(count):
            operation()
        return Traffic(count * each.collectives, count * each.messages)

    return Contender(f"{count} × {name}", run)


def spin(seconds: float) -> None:
    end = perf_counter() + seconds
    while perf_counter() < end:
        pass


def _page_faults() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt


def slowest_rank(work: Callable[[], object]) -> float:
    COMM.Barrier()
    started = perf_counter()
    work()
    return COMM.allreduce(perf_counter() - started, MPI.MAX)


def race(
    contenders: list[Contender],
    seconds: float,
    most_error: float = 1e-12,
    latency: float | Latency = 0,
    each_round: Callable[[], None] = lambda: None,
) -> None:
    """Give the contenders new times, from rounds that go on for about `seconds`, with an emulated `latency` in µs.

    A contender's first run ever is untimed, and measures its error.
    """
    for contender in contenders:
        contender.times = []
        if contender.lost is None and not contender.failed:
            contender.warm_up(most_error)
    end, rounds = perf_counter() + seconds * settings.effort, 0
    while rounds < FEWEST_ROUNDS or COMM.bcast(perf_counter() < end):
        each_round()
        # A contender finds the caches warm after one that shares its code, so none may always follow the same one.
        for contender in random.Random(rounds).sample(contenders, len(contenders)):
            if not contender.failed:
                contender.times.append(contender.time(latency))
        rounds += 1


def fastest(contenders: Iterable[Contender]) -> Contender:
    return min(contenders, key=lambda one: math.inf if one.failed else one.seconds)
