"""Timing contenders in turn, so that all meet the same noise."""

import math
import random
import resource
import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from time import perf_counter

from mpi4py import MPI

from speed import network, settings

COMM = MPI.COMM_WORLD
FEWEST_ROUNDS = 3
# OpenBLAS's threads spin for some 0.1 s after a call, and would take a core from the next contender.
SPINNING_SECONDS = 0.15


@dataclass
class Contender:
    name: str
    run: Callable[[], object]
    """The timed work. If it returns an int, that is its own count of synchronizations."""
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
    def median(self) -> float:
        return math.nan if self.failed else statistics.median(self.times)

    @property
    def spread(self) -> float:
        low, _, high = statistics.quantiles(self.times, n=4, method="inclusive")
        return (high - low) / self.median

    def time(self, latency: float) -> float:
        end = perf_counter() + (SPINNING_SECONDS if settings.threads > 1 else 0)
        self.reset()
        while perf_counter() < end:
            pass
        COMM.Barrier()
        reductions, faults = network.reductions(), _page_faults()
        with network.emulated_latency(latency):
            started = perf_counter()
            claimed = self.run()
            seconds = perf_counter() - started
        self.syncs, self.page_faults = network.reductions() - reductions, _page_faults() - faults
        if isinstance(claimed, int) and claimed > self.syncs:
            if latency:
                raise RuntimeError(f"{self.name} synchronized {claimed} times, but only {self.syncs} were delayed")
            self.syncs = claimed
        return COMM.allreduce(seconds, MPI.MAX)

    def warm_up(self, most_error: float) -> None:
        try:
            self.time(latency=0)
        except ArithmeticError:
            self.failed = True
        else:
            self.lost = self.error()
            self.failed = not self.lost <= most_error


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
    latency: float = 0,
    each_round: Callable[[], None] = lambda: None,
) -> None:
    """Give the contenders new times, from rounds that go on for about `seconds`, with `latency` µs a reduction.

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
    return min(contenders, key=lambda one: math.inf if one.failed else one.median)
