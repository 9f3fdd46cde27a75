"""POD of a stream that is generated as it goes: its time and its memory, against the number of snapshots."""

import resource
from time import perf_counter

import numpy as np
from mpi4py import MPI

import bgs_mpi as bgs
from speed.race import COMM
from speed.report import table, target
from speed.settings import wanted

ROWS, RANK, BLOCK, RTOL = 250_000, 100, 40, 1e-8
COUNTS = (400, 4_000)


def long_stream() -> None:
    shapes = bgs.gallery.geometric(ROWS, RANK, 1e6)
    rows, figures = [], []
    for count in (count for count in COUNTS if wanted(f"{count:,} snapshots")):
        weights = np.random.default_rng(0).standard_normal((count, RANK))
        pod, block = bgs.POD(len(shapes), rtol=RTOL), np.empty((len(shapes), BLOCK), order="F")
        seconds = 0.0
        for start in range(0, count, BLOCK):
            np.matmul(weights[start : start + BLOCK], shapes.T, out=block.T)
            COMM.Barrier()
            seconds -= perf_counter()
            pod.add(block)
            seconds += perf_counter()
        seconds -= perf_counter()
        result = pod.result()
        seconds = COMM.allreduce(seconds + perf_counter(), MPI.MAX)
        # The peak of the whole process so far, with the generator's own matrices.
        peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, MPI.MAX)
        assert result.U is not None
        errors = [f"{error:.0e}" for error in (_true_error(shapes, weights, result.U), result.error)]
        size = f"{8 * ROWS * count / 1e9:g}"
        rows.append([f"{count:,}", size, f"{seconds:.1f}", f"{peak:.2f}", str(len(result.s)), *errors])
        figures.append((seconds, peak))
        del pod, block, result
    table("stream", ["snapshots", "GB", "seconds", "peak GB per rank", "modes", "true error", "`error`"], rows)
    if len(figures) == len(COUNTS):
        (short, small), (long, large) = figures
        target("POD of 8 GB: peak GB per rank", large, at_most=1)
        target("ten times the snapshots: time", long / short, at_most=10)
        target("ten times the snapshots: memory", large / small, at_most=1.05)


def _true_error(shapes: np.ndarray, weights: np.ndarray, U: np.ndarray) -> float:
    """The snapshots are shapes @ weights.T, so the triangular factor of the weights can stand for all of them."""
    T = np.transpose(np.linalg.qr(weights, mode="r"))
    coefficients = COMM.allreduce(U.T @ shapes) @ T
    squares = np.zeros(2)
    for rows in (slice(start, start + 4096) for start in range(0, len(U), 4096)):
        X = shapes[rows] @ T
        squares += np.linalg.norm(X - U[rows] @ coefficients) ** 2, np.linalg.norm(X) ** 2
    left, total = COMM.allreduce(squares)
    return float(np.sqrt(left / total))
