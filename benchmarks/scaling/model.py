"""A latency-bandwidth-compute model of one factorization on P ranks:

    seconds = local(rows per rank) + ⌈log₂ P⌉ · (syncs · latency + bytes / bandwidth)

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
        return f"{self.latency * 1e6:,.1f} µs and {bandwidth / 1e9:.3g} GB/s for each level of the reduction tree"


@dataclass(frozen=True)
class Cost:
    rows: list[int]
    local_seconds: list[float]
    """What the calibration took at those rows per rank, less the network's part."""
    syncs: int
    bytes: int

    def local(self, rows_per_rank: float) -> float:
        """Straight lines between the calibrated sizes, since a row costs more as the matrix outgrows each cache."""
        if rows_per_rank > self.rows[-1]:
            return self.local_seconds[-1] * rows_per_rank / self.rows[-1]
        fixed, _ = _fit_line(np.array(self.rows[:2]), np.array(self.local_seconds[:2]), np.ones(2))
        return float(np.interp(rows_per_rank, [0, *self.rows], [fixed, *self.local_seconds]))


@dataclass(frozen=True)
class Model:
    network: Network
    costs: dict[Work, Cost]
    calibration_ranks: int
    lone_costs: dict[Work, Cost]
    """From a calibration on one rank, if any. A lone rank has the machine's caches and memory to itself."""

    def seconds(self, work: Work, rows_per_rank: float, ranks: int, delay: float = 0.0) -> float:
        cost = self.lone_costs[work] if ranks == 1 and work in self.lone_costs else self.costs[work]
        return cost.local(rows_per_rank) + self.network.seconds(ranks, cost.syncs, cost.bytes) + cost.syncs * delay

    def errors(self, timed: dict[Case, Timing]) -> list[float]:
        """Predicted over measured time, less 1, for those cases whose work was calibrated."""
        return [
            self.seconds(Work.of(case), case.rows_per_rank, case.ranks, case.delay) / timing.seconds - 1
            for case, timing in timed.items()
            if Work.of(case) in self.costs and case.dtype == "float64"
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
    costs, lone_costs = (_fit_costs(runs, count, network) for count in (ranks, 1))
    return Model(network, costs, ranks, lone_costs) if costs else None


def _fit_costs(runs: list[Run], ranks: int, network: Network) -> dict[Work, Cost]:
    calibration = timings([run for run in runs if run.case.ranks == ranks], "calibration")
    return {work: _fit_cost(timed, network) for work, timed in grouped(calibration, Work.of).items() if len(timed) > 1}


def _fit_cost(timed: dict[Case, Timing], network: Network) -> Cost:
    rows, local = [], []
    for case, timing in sorted(timed.items()):
        rows.append(case.rows_per_rank)
        local.append(max(timing.seconds - network.seconds(case.ranks, timing.syncs, timing.bytes), 0))
    largest = timed[max(timed)]
    return Cost(rows, local, largest.syncs, largest.bytes)


def _fit_line(x: np.ndarray, y: np.ndarray, scale: np.ndarray) -> tuple[float, float]:
    """The non-negative intercept and slope with the least squared error relative to scale."""
    (intercept, slope), _ = nnls(np.column_stack([1 / scale, x / scale]), y / scale)
    return float(intercept), float(slope)


def _levels(ranks: int) -> int:
    return math.ceil(math.log2(ranks))
