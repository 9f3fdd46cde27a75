"""The latency at which one method's time falls below another's, from runs with an emulated delay."""

import math
from statistics import median
from typing import NamedTuple

from .results import Case, Timing

MIXED, UNIFORM, REORTHOGONALIZED = "bcgsi+ls-mp", "bcgsi+ls", "bcgsi+"
SMALL_OVERHEAD = 0.1


class Line(NamedTuple):
    """A method's time is seconds + syncs · delay."""

    seconds: float
    syncs: int


def line_through(timed: dict[Case, Timing]) -> Line:
    """The slope is counted, not fitted, so every delay gives an estimate of the rest, and one bad run does no harm."""
    seconds = median(timing.seconds - timing.syncs * case.delay for case, timing in timed.items())
    return Line(seconds, max(timing.syncs for timing in timed.values()))


def crossover(ours: Line, theirs: Line, factor: float = 1.0) -> float:
    """The least delay at which our time is at most factor times theirs. Infinite if there is none."""
    behind = ours.seconds - factor * theirs.seconds
    gain = factor * theirs.syncs - ours.syncs
    if behind <= 0:
        return 0.0
    return behind / gain if gain > 0 else math.inf
