"""This rank's share of the cores that it may really use, found without communicating."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from bgs_mpi.calls import control_groups
from bgs_mpi.comm.launch import ranks_on_node
from bgs_mpi.kernels.libraries import run_helpers_on

PROC = Path("/proc")
# Scripts may stand between a launcher and its ranks.
MOST_ANCESTORS = 4
BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")


def share_of_cores() -> int:
    return _share(_cores_of_rank(_affinity(0)))


@functools.cache
def _cores_of_rank(mask: frozenset[int]) -> frozenset[int]:
    """If OpenMP binds its threads, it narrows this thread's mask to one of its places. The rank has them all."""
    if not any(name in os.environ for name in BINDING_VARIABLES):
        return mask
    for runtime in ThreadpoolController().select(user_api="openmp").lib_controllers:
        # Before threadpoolctl 3.2, the library is a private attribute.
        if mask in (places := _places(getattr(runtime, "dynlib", None) or runtime._dynlib)):
            cores = frozenset().union(*places)
            run_helpers_on(cores)
            return cores
    return mask


def _places(openmp: Any) -> list[frozenset[int]]:
    places = []
    for place in range(openmp.omp_get_num_places() if hasattr(openmp, "omp_get_num_places") else 0):
        cores = np.empty(openmp.omp_get_place_num_procs(place), np.intc)
        openmp.omp_get_place_proc_ids(place, cores.ctypes)
        places.append(frozenset(cores.tolist()))
    return places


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
