"""bgs_mpi.petsc.GMRES against PETSc's own, on the same Mat and the same PC."""

from petsc4py import PETSc

from speed import petsc_peers
from speed.network import with_latency
from speed.race import COMM, race
from speed.report import details, milliseconds, ratio, table, target
from speed.settings import wanted
from speed.suites.gmres import MOST_RESIDUAL, STEPS
from speed.systems import RESTART, RTOL, SYSTEMS, right_hand_sides

PRECONDITIONERS = {"block ILU": "bjacobi", "gamg": "gamg"}
CASES = {
    ("block ILU", "k = 16"): (0, 30, 100),
    ("block ILU", "k = 64"): (0,),
    ("block ILU", "unstructured"): (0,),
    ("gamg", "k = 16"): (0, 30),
    ("gamg", "k = 32"): (0,),
}
# PETSc's time over ours at step 5.
TARGETS = {"block ILU, k = 64, 0 µs": 1.1, "block ILU, k = 16, 30 µs": 1.2}


def preconditioned() -> None:
    """PETSc preconditions on the right too, so that all stop on the same residual."""
    rows = []
    for (name, system), latencies in CASES.items():
        cases = {with_latency(f"{name}, {system}", latency): latency for latency in latencies}
        if not any(map(wanted, cases)):
            continue
        local = SYSTEMS[system]()
        A, b, pc = petsc_peers.matrix(local), right_hand_sides(local), PETSc.PC().create(COMM)
        pc.setOperators(A)
        pc.setType(PRECONDITIONERS[name])
        common = {"ksp_gmres_restart": RESTART, "ksp_rtol": RTOL, "ksp_pc_side": "right"}
        plugged = common | {"ksp_type": "python", "ksp_python_type": "bgs_mpi.petsc.GMRES"}
        steps = [petsc_peers.solver(f"step {step}", A, b, plugged | {"ksp_bgs_step": step}, pc) for step in STEPS]
        peer = petsc_peers.solver("PETSc gmres", A, b, common | {"ksp_type": "gmres"}, pc)
        everyone = [*steps, peer]
        for case in filter(wanted, cases):
            race(everyone, 2, MOST_RESIDUAL, cases[case])
            details(case, everyone, "residual")
            counts = [", ".join(str(getattr(one, count)) for one in everyone) for count in ("iterations", "syncs")]
            rows.append([case, milliseconds(peer), *(ratio(peer, one) for one in steps), *counts])
            if case in TARGETS:
                target(f"{case}: gmres / step 5", peer.seconds / steps[-1].seconds, TARGETS[case])
    header = ["gmres, ms", "gmres / step 1", "gmres / step 5", "iterations", "collectives"]
    table("plugin", ["preconditioner, system, latency", *header], rows)
