"""GMRES(30) without a preconditioner, against PETSc's."""

from typing import Any

import numpy as np

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator
from bgs_mpi.operators import Faults, Given, connect
from speed import petsc_peers
from speed.network import LATENCIES, Latency, Traffic, with_latency
from speed.race import COMM, Contender, race, repeated
from speed.report import details, milliseconds, point, ratio, table, target
from speed.settings import wanted
from speed.systems import RESTART, RTOL, SYSTEMS, right_hand_sides

STEPS = (1, 5)
HEADER = ["rows per rank", "gmres, ms", *(f"{peer} / step {step}" for peer in ("gmres", "pgmres") for step in STEPS)]
# A reduction over a thousand ranks takes ten messages in a row.
MANY_RANKS = Latency(collective=100, message=10)
# The latencies at which pgmres runs too. The others serve only the chart.
TABULATED: dict[str, tuple[int | Latency, ...]] = {
    "k = 10": (0, 100),
    "k = 16": (*LATENCIES, MANY_RANKS),
    "k = 32": (0,),
    "k = 64": (0,),
    "unstructured": (0, 30),
}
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

    def run() -> Traffic:
        nonlocal result
        result = bgs.gmres(A, B, rtol=RTOL, restart=RESTART, step=step)
        return Traffic(result.stats.syncs, result.stats.exchanges)

    def residual() -> float:
        contender.iterations = result.iterations
        errors = B - rows @ np.concatenate(COMM.allgather(result.x))
        return np.sqrt(COMM.allreduce((errors**2).sum(axis=0)) / COMM.allreduce((B**2).sum(axis=0))).max()

    contender = Contender(name, run, error=residual)
    return contender


def petsc(kind: str, A: Any, B: np.ndarray) -> Contender:
    options = {"ksp_type": kind, "ksp_gmres_restart": RESTART, "ksp_rtol": RTOL}
    return petsc_peers.solver(f"PETSc {kind}", A, B, options)


class Solvers:
    """Ours at each of the STEPS, and PETSc's two, on one system."""

    def __init__(self, system: str) -> None:
        rows = SYSTEMS[system]()
        b, A, matrix = right_hand_sides(rows), bgs.Operator(rows), petsc_peers.matrix(rows)
        self.steps = [ours(f"step {step}", A, rows, b, step) for step in STEPS]
        self.default, self.pipelined = petsc("gmres", matrix, b), petsc("pgmres", matrix, b)
        self.everyone = [*self.steps, self.default, self.pipelined]
        self.rows_per_rank = rows.shape[1] // COMM.size

    def figures(self) -> list[str]:
        """Of the last race, under HEADER."""
        ratios = [ratio(peer, one) for peer in (self.default, self.pipelined) for one in self.steps]
        return [f"{self.rows_per_rank:,}", milliseconds(self.default), *ratios]


def finite_elements() -> None:
    ratios, counts = [], []
    for system, tabulated in TABULATED.items():
        charted = () if system == "unstructured" else LATENCIES
        cases = {with_latency(system, latency): latency for latency in (*tabulated, *charted)}
        if not any(map(wanted, cases)):
            continue
        solvers = Solvers(system)
        for case in filter(wanted, cases):
            latency = cases[case]
            runners = solvers.everyone if latency in tabulated else [*solvers.steps, solvers.default]
            race(runners, 3, MOST_RESIDUAL, latency)
            details(case, runners, "residual")
            if latency in tabulated:
                ratios.append([case, *solvers.figures()])
            for one, aim in zip(solvers.steps, TARGETS.get(case, ()), strict=False):
                target(f"{case}: gmres / {one.name}", solvers.default.seconds / one.seconds, aim)
            if charted and isinstance(latency, int):
                for one in solvers.steps:
                    point(one.name, latency, solvers.rows_per_rank, solvers.default, one)
        if solvers.pipelined.times:
            counts.append([system, *(f"{one.iterations}; {one.syncs}" for one in solvers.everyone)])
    table("gmres", ["system, latency", *HEADER], ratios)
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
    product = repeated("our product", lambda: linear_map.apply(column, out), Traffic(messages=1), repeats)
    peer = repeated("MatMult", lambda: matrix.mult(x, y), Traffic(messages=1), repeats)
    # Short solves, so that their difference is not lost in their noise.
    planned = Contender("gmres(Operator, maxiter=5)", lambda: bgs.gmres(A, b, maxiter=5).stats.syncs)
    straight = Contender("gmres(matrix, maxiter=5)", lambda: bgs.gmres(rows, b, maxiter=5).stats.syncs)
    race([product, peer, planned, straight], 1.5)
    details(system, [product, peer, planned, straight])
    extra = repeats * (straight.seconds - planned.seconds) / product.seconds
    target(f"{system}: a matrix in place of an Operator, in products", extra, at_most=10)
    return [system, f"{1e3 * product.seconds / repeats:.3f}", ratio(peer, product), f"{extra:.1f}"]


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
