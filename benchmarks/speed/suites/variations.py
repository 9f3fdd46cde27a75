"""Whether the speed of `auto` holds up at other sizes, types and instruction sets."""

import tracemalloc
from functools import partial

import numpy as np

import bgs_mpi as bgs
from speed.field import KAPPA, Field
from speed.network import Traffic
from speed.race import COMM, race, repeated
from speed.report import details, milliseconds, ratio, shape, table
from speed.settings import wanted
from speed.suites.large import LARGE

AWKWARD = [
    (200_003, 61, 7),
    (200_000, 48, 1),
    (200_000, 96, 3),
    (200_000, 100, 5),
    (200_000, 100, 10),
    (262_144, 128, 8),
]


def _against_slepc(name: str, shapes: list[tuple[int, int, int]]) -> None:
    rows = []
    for m, n, s in shapes:
        if wanted(case := shape(m, n, s)):
            field = Field(bgs.gallery.geometric(m, n, KAPPA))
            ours, peers = field.ours("auto", s), [field.slepc("CHOL", s), field.slepc("GS", s), field.bcgsi_plus(s)]
            race([ours, *peers], 10)
            details(case, [ours, *peers])
            rows.append([case, *(ratio(peer, ours) for peer in peers)])
    table(name, ["m × n, block", "CHOL twice / auto", "GS / auto", "BCGSI+ on BLAS / auto"], rows)


large_shapes = partial(_against_slepc, "avx2", LARGE)
awkward_shapes = partial(_against_slepc, "awkward", AWKWARD)


def types() -> None:
    """Other types and C order. All use κ = 1e3, which takes the same passes in single precision as in double."""
    rows = []
    for m, n, s in LARGE:
        if not wanted(case := shape(m, n, s)):
            continue
        X = bgs.gallery.geometric(m, n, 1e3)
        double = Field(X).ours("auto", s, "float64")
        single = Field(X.astype(np.float32)).ours("auto", s, "float32")
        with_phases = Field(X * np.exp(1j * np.arange(len(X)))[:, None]).ours("auto", s, "complex128")
        by_rows = Field(X, order="C").ours("auto", s, "C order")
        copy = repeated("copy", partial(np.asfortranarray, np.ascontiguousarray(X)), Traffic(), 1)
        race([double, single, with_phases, by_rows, copy], 15, most_error=5e-6)
        extra = (by_rows.seconds - double.seconds) / copy.seconds
        rows.append([case, ratio(single, double), ratio(with_phases, double), f"{extra:.2f}"])
    table("types", ["auto", "float32 / float64", "complex128 / float64", "extra for C order / np.asfortranarray"], rows)


def growth() -> None:
    """Ten times the rows. Memory is NumPy's peak on rank 0; the kernels add a tile, which does not grow with m."""
    m, n, s = LARGE[0]
    contenders, peaks = [], []
    for X in (bgs.gallery.geometric(rows, n, KAPPA) for rows in (m, 10 * m)):
        contenders.append(Field(X).ours("auto", s, shape(COMM.allreduce(len(X)), n, s)))
        contenders[-1].reset()
        tracemalloc.start()
        contenders[-1].run()
        peaks.append(f"{tracemalloc.get_traced_memory()[1] / X[:, :s].nbytes:.3f}")
        tracemalloc.stop()
    race(contenders, 15)
    pairs = zip(contenders, peaks, strict=True)
    rows = [[one.name, milliseconds(one), ratio(one, contenders[0]), peak] for one, peak in pairs]
    table("growth", ["auto, in place", "ms", "time ratio", "extra memory, in blocks"], rows)
