"""GMRES(30) without a preconditioner, against PETSc's."""

from typing import Any

import numpy as np

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator
from bgs_mpi.operators import Faults, Given, connect
from speed import petsc_peers
from speed.network import LATENCIES, with_latency
from speed.race import COMM, Contender, race
from speed.report import details, milliseconds, point, ratio, table, target
from speed.settings import wanted
from speed.systems import RESTART, RTOL, SYSTEMS, right_hand_sides

STEPS = (1, 5)
# The latencies at which pgmres runs too. The others serve only the chart.
TABULATED = {"k = 10": (0, 100), "k = 16": LATENCIES, "k = 32": (0,), "k = 64": (0,), "unstructured": (0, 30)}
# PETSc's time over ours, at each of the steps.
TARGETS = {
    "k = 16, 0 µs": (0.7, 0.9),
    "k = 16, 30 µs": (1.0, 1.4),
    "k = 16, 100 µs": (1.25, 2.2),
    "k = 32, 0 µs": (0.85, 1.3),
    "k = 64, 0 µs": (1.0, 1.5),
}
# PETSc stops on an estimate, which its single pass of Gram-Schmidt leaves a little off.
MOST_RESIDUAL = 2 * RTOL


def ours(name: str, A: Any, rows: Any, B: np.ndarray, step: int) -> Contender:
    """Includes the checks of b and the options, the workspace, and recomputing the residual."""
    result: Any = None

    def run() -> int:
        nonlocal result
        result = bgs.gmres(A, B, rtol=RTOL, restart=RESTART, step=step)
        return result.stats.syncs

    def residual() -> float:
        contender.iterations = result.iterations
        errors = B - rows @ np.concatenate(COMM.allgather(result.x))
        return np.sqrt(COMM.allreduce((errors**2).sum(axis=0)) / COMM.allreduce((B**2).sum(axis=0))).max()

    contender = Contender(name, run, error=residual)
    return contender


def petsc(kind: str, A: Any, B: np.ndarray) -> Contender:
    options = {"ksp_type": kind, "ksp_gmres_restart": RESTART, "ksp_rtol": RTOL}
    return petsc_peers.solver(f"PETSc {kind}", A, B, options)


def finite_elements() -> None:
    ratios, counts = [], []
    for system, assemble in SYSTEMS.items():
        tabulated, charted = TABULATED[system], () if system == "unstructured" else LATENCIES
        latencies = [latency for latency in sorted({*tabulated, *charted}) if wanted(with_latency(system, latency))]
        if not latencies:
            continue
        rows = assemble()
        b, A, matrix = right_hand_sides(rows), bgs.Operator(rows), petsc_peers.matrix(rows)
        steps = [ours(f"step {step}", A, rows, b, step) for step in STEPS]
        default, pipelined = petsc("gmres", matrix, b), petsc("pgmres", matrix, b)
        everyone, per_rank = [*steps, default, pipelined], rows.shape[1] // COMM.size
        for latency in latencies:
            case, runners = with_latency(system, latency), everyone if latency in tabulated else everyone[:-1]
            race(runners, 3, MOST_RESIDUAL, latency)
            details(case, runners, "residual")
            if latency in tabulated:
                figures = [ratio(peer, one) for peer in (default, pipelined) for one in steps]
                ratios.append([case, f"{per_rank:,}", milliseconds(default), *figures])
            for one, aim in zip(steps, TARGETS.get(case, ()), strict=False):
                target(f"{case}: gmres / {one.name}", default.median / one.median, aim)
            for one in steps if charted else ():
                point(one.name, latency, per_rank, default, one)
        if pipelined.times:
            counts.append([system, *(f"{one.iterations}; {one.syncs}" for one in everyone)])
    header = [f"{peer} / step {step}" for peer in ("gmres", "pgmres") for step in STEPS]
    table("gmres", ["system, latency", "rows per rank", "gmres, ms", *header], ratios)
    table("gmres-counts", ["iterations; reductions", "step 1", "step 5", "gmres", "pgmres"], counts)


def products() -> None:
    """The product against PETSc's, and what gmres spends on a matrix that is not yet an Operator."""
    found = [_products(system) for system in ("k = 16", "k = 32", "k = 64", "unstructured") if wanted(system)]
    table(
        "operator",
        ["system", "our product, ms", "MatMult / our product", "a matrix in place of an Operator, in products"],
        found,
    )


def _products(system: str) -> list[str]:
    rows = SYSTEMS[system]()
    b, A, matrix = right_hand_sides(rows)[:, 0], bgs.Operator(rows), petsc_peers.matrix(rows)
    x, y = matrix.createVecs()
    x.array[:] = b
    # The product as the solver forms it: `A @ x` also checks x, in a reduction.
    (linear_map,) = connect([Given(A, "A", len(b))], Faults(Communicator()))
    column, out, repeats = b[:, None], np.empty((len(b), 1)), 10

    def repeated(name: str, product: Any) -> Contender:
        def run() -> None:
            for _ in range(repeats):
                product()

        return Contender(f"{repeats} × {name}", run)

    product = repeated("our product", lambda: linear_map.apply(column, out))
    peer = repeated("MatMult", lambda: matrix.mult(x, y))
    # Short solves, so that their difference is not lost in their noise.
    planned = Contender("gmres(Operator, maxiter=5)", lambda: bgs.gmres(A, b, maxiter=5))
    straight = Contender("gmres(matrix, maxiter=5)", lambda: bgs.gmres(rows, b, maxiter=5))
    race([product, peer, planned, straight], 1.5)
    details(system, [product, peer, planned, straight])
    extra = repeats * (straight.median - planned.median) / product.median
    target(f"{system}: a matrix in place of an Operator, in products", extra, at_most=10)
    return [system, f"{1e3 * product.median / repeats:.3f}", ratio(peer, product), f"{extra:.1f}"]


def several_right_hand_sides() -> None:
    rows = SYSTEMS["k = 32"]()
    B, A = right_hand_sides(rows, 8), bgs.Operator(rows)
    peer = petsc("gmres", petsc_peers.matrix(rows), B)
    together, in_turn = ours("eight at once", A, rows, B, step=1), ours("eight in turn, step 5", A, rows, B, step=5)
    race([together, in_turn, peer], 10, MOST_RESIDUAL)
    details("k = 32, eight right-hand sides", [together, in_turn, peer], "residual")
    table(
        "several",
        ["k = 32", "eight PETSc solves / ours"],
        ([one.name, ratio(peer, one)] for one in (together, in_turn)),
    )
