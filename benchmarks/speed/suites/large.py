"""The benchmark's tables, in Markdown. Every ratio is of medians within one race."""

import argparse
import tracemalloc
from collections.abc import Callable

import numpy as np
import scipy
import scipy.sparse
from threadpoolctl import threadpool_info

import bgs_mpi as bgs
from bgs_mpi.comm import library_version
from bgs_mpi.kernels import instruction_set
from speed import petsc_peers
from speed.field import Field
from speed.limit import Limit
from speed.race import COMM, Contender, details, race, ratio, say, table

LARGE = [(400_000, 64, 4), (200_000, 128, 8), (100_000, 256, 16)]
SMALL = (4_000, 64, 4)
AWKWARD = [
    (200_003, 61, 7),
    (200_000, 48, 1),
    (200_000, 96, 3),
    (200_000, 100, 5),
    (200_000, 100, 10),
    (262_144, 128, 8),
]
CHOL = "SLEPc CHOL twice"


def label(m: int, n: int, s: int | None = None) -> str:
    return f"{m:,} × {n}" + (f", {s}" if s else "")


def matrix(m: int, n: int, kappa: float = 1e6) -> np.ndarray:
    return bgs.gallery.geometric(m, n, kappa)


def blocks(rounds: int) -> None:
    """Block by block."""
    ratios, fractions = [], []
    for m, n, s in [*LARGE, SMALL]:
        X = matrix(m, n)
        field, limit = Field(X), Limit()
        ours = [*(field.ours(method, s) for method in ("auto", "bcgsi+ls", "bcgsi+ls-mp")), field.appending(s)]
        peers = [*(field.slepc(kind, s) for kind in ("CHOL", "TSQR", "GS")), field.bcgsi_plus(s)]
        results = race(ours + peers, rounds, each_round=limit.sample)
        if m == SMALL[0]:  # many more rounds, with the caches left warm
            race(ours + peers, 30 * rounds)
        details(label(m, n, s), results)
        auto, plain, mixed, appending = ours
        pairs = [
            (results[CHOL], auto),
            (results[CHOL], mixed),
            (mixed, plain),
            (results[CHOL], appending),
            (peers[-1], mixed),
        ]
        ratios.append([label(m, n, s), *(ratio(*pair) for pair in pairs)])
        shares = [limit.seconds(len(X), n, s, 2 if one is appending else 1) / one.median for one in ours]
        speeds = [f"{limit.flops_per_second / 1e9:.1f}", f"{limit.bytes_per_second / 1e9:.1f}"]
        fractions.append([label(m, n, s), *speeds, *(f"{share:.0%}" for share in shares)])
    header = ["CHOL twice / auto", "CHOL twice / ls-mp", "ls-mp / ls", "CHOL twice / append", "BCGSI+ on BLAS / ls-mp"]
    table(["m × n, s", *header], ratios)
    table(["limit / time", "GFLOP/s", "GB/s", *(one.name for one in ours)], fractions)


def whole(rounds: int) -> None:
    """The whole matrix at once."""
    rows = []
    for m, n, _ in LARGE:
        row, limit = [label(m, n)], Limit()
        for kappa in (1e6, 1e12):
            X = matrix(m, n, kappa)
            field = Field(X)
            ours, copying = field.ours("auto", None), field.ours("auto", None, "qr(X), keeping X", overwrite=False)
            peers = field.whole_matrix_peers()
            details(f"{label(m, n)}, κ = {kappa:.0e}", race([ours, copying, *peers], rounds, each_round=limit.sample))
            best = min((peer for peer in peers if not peer.failed), key=lambda peer: peer.median)
            if kappa == 1e6:
                row += [f"{ratio(best, ours)} ({best.name})", ratio(best, copying)]
                row += [f"{limit.seconds(len(X), n, n, products=3) / ours.median:.0%}"]
            else:
                row += [ratio(peers[-1], ours), f"{ratio(best, ours)} ({best.name})"]
        rows.append(row)
    header = [
        "fastest peer / qr(X)",
        "the same, keeping X",
        "limit / time",
        "κ = 1e12: TSQR / qr(X)",
        "fastest peer / qr(X)",
    ]
    table(["m × n", *header], rows)


def against_slepc(shapes: list[tuple[int, int, int]], rounds: int) -> None:
    rows = []
    for m, n, s in shapes:
        field = Field(matrix(m, n))
        ours, peers = field.ours("auto", s), [field.slepc("CHOL", s), field.slepc("GS", s)]
        race([ours, *peers], rounds)
        rows.append([label(m, n, s), *ours.row()[1:], *(ratio(peer, ours) for peer in peers)])
    table(
        [f"auto, {instruction_set()}", "median ms", "spread", "loss", "syncs", "CHOL twice / auto", "GS / auto"], rows
    )


def one_copy(X: np.ndarray) -> Contender:
    def run() -> int:
        np.asfortranarray(X)
        return 0

    return Contender("one copy", run, lambda: None, lambda: 0.0)


def types(rounds: int) -> None:
    """Other types and C order. All use κ = 1e3, which takes the same passes in single precision as in double."""
    rows = []
    for m, n, s in LARGE:
        X = matrix(m, n, 1e3)
        phases = np.exp(1j * np.arange(len(X)))[:, None]
        double = Field(X).ours("auto", s, "float64")
        others = [
            Field(X.astype(np.float32)).ours("auto", s, "float32"),
            Field(X * phases).ours("auto", s, "complex128"),
            Field(X, order="C").ours("auto", s, "C order"),
        ]
        copy = one_copy(np.ascontiguousarray(X))
        race([double, *others, copy], rounds, most_error=5e-6)
        extra = (others[2].median - double.median) / copy.median
        rows.append([label(m, n, s), ratio(others[0], double), ratio(others[1], double), f"{extra:.2f}"])
    table(["auto", "float32 / float64", "complex128 / float64", "extra for C order / np.asfortranarray"], rows)


def growth(rounds: int) -> None:
    """Ten times the rows. Memory is NumPy's peak on rank 0; the kernels add a tile, which does not grow with m."""
    m, n, s = LARGE[0]
    contenders, peaks = [], []
    for X in (matrix(m, n), matrix(10 * m, n)):
        contenders.append(Field(X).ours("auto", s, label(COMM.allreduce(len(X)), n, s)))
        contenders[-1].reset()
        tracemalloc.start()
        contenders[-1].run()
        peaks.append(f"{tracemalloc.get_traced_memory()[1] / X[:, :s].nbytes:.3f}")
        tracemalloc.stop()
    race(contenders, rounds)
    rows = [[*one.row(), ratio(one, contenders[0]), peak] for one, peak in zip(contenders, peaks, strict=True)]
    table(["auto, in place", "median ms", "spread", "loss", "syncs", "time ratio", "extra memory, in blocks"], rows)


def convection_diffusion(grid: int) -> scipy.sparse.csr_array:
    """This rank's rows of −Δu + 100(∂u/∂x + ∂u/∂y) on the unit square, by central differences."""
    drift = 50 / (grid + 1)
    line = scipy.sparse.diags([-1 - drift, 2.0, -1 + drift], [-1, 0, 1], shape=(grid, grid))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))[bgs.local_rows(grid**2)]


def our_gmres(name: str, A: scipy.sparse.csr_array, B: np.ndarray, rtol: float, maxiter: int, step: int) -> Contender:
    """Includes the checks, the communication plan and all allocation."""
    residuals = []

    def run() -> int:
        result = bgs.gmres(A, B, rtol=rtol, maxiter=maxiter, step=step)
        residuals.append(result.residuals.max())
        return result.stats.syncs

    return Contender(name, run, lambda: None, lambda: residuals[-1])


def solvers(rounds: int) -> None:
    """GMRES(60) on a 600 × 600 grid."""
    A = convection_diffusion(600)
    b, B = A @ np.ones((A.shape[1], 1)), bgs.gallery.gaussian(A.shape[1], 8)
    fixed = [
        our_gmres("step 1", A, b, 0, 240, step=1),
        our_gmres("step 5", A, b, 0, 240, step=5),
        petsc_peers.gmres("PETSc default", A, b, 0, 240, refine=False),
        petsc_peers.gmres("PETSc refine_always", A, b, 0, 240, refine=True),
    ]
    details("240 iterations", race(fixed, rounds, most_error=1), "residual")
    several = [
        our_gmres("eight at once", A, B, 1e-2, 10**4, step=1),
        our_gmres("eight in turn, step 5", A, B, 1e-2, 10**4, step=5),
        petsc_peers.gmres("eight PETSc solves", A, B, 1e-2, 10**4, refine=False),
    ]
    details("eight random right-hand sides to 1e-2", race(several, rounds, most_error=1.001e-2), "residual")
    pairs = [
        (fixed[2], fixed[1]),
        (fixed[3], fixed[0]),
        (fixed[2], fixed[0]),
        (several[2], several[0]),
        (several[2], several[1]),
    ]
    table(["times", "ratio"], ([f"{peer.name} / {ours.name}", ratio(peer, ours)] for peer, ours in pairs))


SUITES: dict[str, Callable[[int], None]] = {
    "blocks": blocks,
    "whole": whole,
    "awkward": lambda rounds: against_slepc(AWKWARD, rounds),
    "large": lambda rounds: against_slepc(LARGE, rounds),
    "types": types,
    "growth": growth,
    "gmres": solvers,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="+", choices=SUITES)
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    libraries = [library for library in threadpool_info() if library["user_api"] == "blas"]
    with open("/proc/self/maps") as maps:
        others = {line.split()[-1] for line in maps if "/libblas.so" in line and "openblas" not in line}
    if others or any(library["num_threads"] != 1 for library in libraries):
        raise SystemExit(f"every contender must run on one thread of OpenBLAS, but found {others or libraries}")
    blas = ", ".join(f"OpenBLAS {library['version']} ({library['architecture']})" for library in libraries)
    say(
        f"{COMM.size} ranks; bgs-mpi {bgs.__version__} ({instruction_set()}); {library_version()}; "
        f"{petsc_peers.versions()}; SciPy {scipy.__version__}; {blas}"
    )
    for name in options.suites:
        SUITES[name](options.rounds)
