"""Run by test_memory.py: every call, with the last rank's address space limited to more and more."""

import itertools
import json
import mmap
import resource
import sys
from pathlib import Path

import numpy as np
import scipy.sparse
from mpi4py import MPI

import bgs_mpi as bgs

COMM = MPI.COMM_WORLD
MB = 2**20
tall, squat = bgs.gallery.geometric(24_000, 64, 1e9), bgs.gallery.geometric(400, 300, 1e18)
long = bgs.gallery.gaussian(600_000, 2)
long[:, 1] = 0


def laplacian(rows):
    m = COMM.allreduce(len(rows))
    return scipy.sparse.diags([-1.0, 4, -1], [-1, 0, 1], shape=(m, m), format="csr")[bgs.local_rows(m)]


B = laplacian(long)


def stream(kind, add, blocks, **options):
    growing = kind(len(blocks[0]), **options)
    for block in blocks:
        getattr(growing, add)(block)
    return growing


CALLS = {
    "sketched qr": lambda: bgs.qr(tall),
    "wide qr": lambda: bgs.qr(squat, pivoting=True),
    "qr with a recovery": lambda: bgs.qr(long),
    "numpy backend": lambda: bgs.qr(long[:60_000], 1, backend="numpy"),
    "sparse product": lambda: bgs.qr(long, product=B),
    "function product": lambda: bgs.qr(long, product=lambda X: 2 * X),
    "Basis": lambda: stream(bgs.Basis, "append", np.hsplit(tall, 4), capacity=1).coefficients(tall),
    "wide Basis": lambda: stream(bgs.Basis, "append", [squat]),
    "svd": lambda: bgs.svd(squat),
    "POD": lambda: stream(bgs.POD, "add", np.hsplit(tall, 2)).result(),
    "lstsq": lambda: bgs.lstsq(squat, squat[:, 0]),
    "gmres": lambda: bgs.gmres(B, long[:, 0], M=lambda X: X / 4, restart=2, maxiter=2),
    "arnoldi": lambda: bgs.arnoldi(B, long[:, 0], 2),
    "loss": lambda: bgs.loss_of_orthogonality(squat),
    "residual": lambda: bgs.relative_residual(tall, tall, np.eye(64)),
    "interpolation": lambda: bgs.interpolation_rows(tall[:, :40]),
}


def outcome(call, slack):
    limits = resource.getrlimit(resource.RLIMIT_AS)
    if COMM.rank == COMM.size - 1:
        used = int(Path("/proc/self/statm").read_text().split()[0]) * mmap.PAGESIZE
        resource.setrlimit(resource.RLIMIT_AS, (used + slack, limits[1]))
    try:
        call()
    except bgs.Error as error:
        return str(error)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
    return "done"


refusals = {}
for name in sys.argv[2:] or CALLS:
    CALLS[name]()  # libraries allocate their own buffers at their first use
    for attempt in itertools.count():
        result, *others = COMM.allgather(outcome(CALLS[name], int(2 * MB * float(sys.argv[1]) ** attempt)))
        assert set(others) == {result}, (name, result, others)
        if result == "done":
            break
        assert "memory" in result.lower(), result
    refusals[name] = attempt
if COMM.rank == 0:
    print(json.dumps(refusals))
