"""This rank's share of the cores that it may really use, found without communicating."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bgs_mpi.calls import control_groups
from bgs_mpi.comm.launch import ranks_on_node

PROC = Path("/proc")
# Scripts may stand between a launcher and its ranks.
MOST_ANCESTORS = 4


def share_of_cores() -> int:
    return _share(_affinity(0))


def _affinity(process: int) -> frozenset[int]:
    return frozenset(os.sched_getaffinity(process) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


@functools.cache
def _share(cores: frozenset[int]) -> int:
    if len(cores) == 1:
        return 1
    ranks = ranks_on_node()
    is_bound = ranks > 1 and len(cores) < (os.cpu_count() or 1)
    sharers = _ranks_on(cores, ranks) if is_bound else ranks
    return max(1, int(min(len(cores) / sharers, _quota() / ranks)))


def _ranks_on(cores: frozenset[int], ranks: int) -> int:
    """How many of the node's ranks may run on some of these cores. In doubt, all of them.

    The launcher is the nearest ancestor with a child for each rank, and it has bound those children.
    """
    parents = dict(_parents())
    ancestor = os.getpid()
    for _ in range(MOST_ANCESTORS):
        ancestor = parents.get(ancestor, -1)
        children = [child for child, parent in parents.items() if parent == ancestor]
        if len(children) >= ranks:
            with suppress(OSError):
                return min(ranks, max(1, sum(not cores.isdisjoint(_affinity(child)) for child in children)))
            break
    return ranks


def _parents() -> Iterator[tuple[int, int]]:
    for status in PROC.glob("[0-9]*/stat"):
        with suppress(OSError, ValueError, IndexError):
            # The fields are: pid (name) state parent ...
            yield int(status.parent.name), int(status.read_bytes().rpartition(b")")[2].split()[1])


def _quota() -> float:
    """The processor time, in cores, that this process's control group and those above it allow."""
    limits = control_groups.limits("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"], ["cpu.max"])
    return min((allowed / period for allowed, period in limits if allowed > 0), default=math.inf)
