"""A latency-bandwidth-compute model of one factorization on P ranks:

    seconds = fixed + per_row · (rows per rank) + ⌈log₂ P⌉ · (syncs · latency + bytes / bandwidth)

It is fitted to the calibration study alone, so that every other study is a test of it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from .results import Case, Run, Timing, grouped, timings


class Work(NamedTuple):
    """What decides a factorization's cost, apart from its rows and ranks."""

    columns: int
    kappa: float
    block_size: int
    method: str

    @classmethod
    def of(cls, case: Case) -> "Work":
        return cls(case.columns, case.kappa, case.block_size, case.method)


@dataclass(frozen=True)
class Network:
    """The cost of one level of a reduction tree."""

    latency: float
    seconds_per_byte: float

    def seconds(self, ranks: int, syncs: int, nbytes: int) -> float:
        return _levels(ranks) * (syncs * self.latency + nbytes * self.seconds_per_byte)

    def __str__(self) -> str:
        bandwidth = 1 / self.seconds_per_byte if self.seconds_per_byte else math.inf
        return f"{self.latency * 1e6:.2g} µs and {bandwidth / 1e9:.3g} GB/s for each level of the reduction tree"


@dataclass(frozen=True)
class Cost:
    fixed: float
    per_row: float
    syncs: int
    bytes: int


@dataclass(frozen=True)
class Model:
    network: Network
    costs: dict[Work, Cost]
    calibration_ranks: int

    def seconds(self, work: Work, rows_per_rank: float, ranks: int, delay: float = 0.0) -> float:
        cost = self.costs[work]
        local = cost.fixed + cost.per_row * rows_per_rank
        return local + self.network.seconds(ranks, cost.syncs, cost.bytes) + cost.syncs * delay

    def errors(self, timed: dict[Case, Timing]) -> list[float]:
        """Predicted over measured time, less 1, for those cases whose work was calibrated."""
        return [
            self.seconds(Work.of(case), case.rows_per_rank, case.ranks, case.delay) / timing.seconds - 1
            for case, timing in timed.items()
            if Work.of(case) in self.costs
        ]


def fit(runs: list[Run]) -> Model | None:
    """Fit to the calibration on the most ranks. None unless it has two ranks or more, and two sizes or more."""
    ranks = max((run.case.ranks for run in runs if run.case.study == "calibration"), default=1)
    if ranks == 1:
        return None
    calibration = [run for run in runs if run.case.study == "calibration" and run.case.ranks == ranks]
    probes = np.array([probe for run in calibration for probe in run.allreduce])
    sizes = np.unique(probes[:, 0])
    medians = np.array([np.median(probes[probes[:, 0] == size, 1]) for size in sizes])
    network = Network(*_fit_line(sizes, medians / _levels(ranks), scale=medians))
    costs = {
        work: _fit_cost(timed, network)
        for work, timed in grouped(timings(calibration, "calibration"), Work.of).items()
        if len(timed) > 1
    }
    return Model(network, costs, ranks) if costs else None


def _fit_cost(timed: dict[Case, Timing], network: Network) -> Cost:
    rows = np.array([case.rows_per_rank for case in timed])
    seconds = np.array([timing.seconds for timing in timed.values()])
    talking = [network.seconds(case.ranks, timing.syncs, timing.bytes) for case, timing in timed.items()]
    largest = timed[max(timed)]
    return Cost(*_fit_line(rows, seconds - talking, scale=seconds), largest.syncs, largest.bytes)


def _fit_line(x: np.ndarray, y: np.ndarray, scale: np.ndarray) -> tuple[float, float]:
    """The non-negative intercept and slope with the least squared error relative to scale."""
    (intercept, slope), _ = nnls(np.column_stack([1 / scale, x / scale]), y / scale)
    return float(intercept), float(slope)


def _levels(ranks: int) -> int:
    return math.ceil(math.log2(ranks))
