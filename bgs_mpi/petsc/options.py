"""The plug-in's entries in PETSc's database of options, and its side and norm."""

from typing import Any, NamedTuple

from petsc4py import PETSc

from bgs_mpi.calls import arguments
from bgs_mpi.errors import InputError
from bgs_mpi.krylov.restarts import Options
from bgs_mpi.methods import METHODS
from bgs_mpi.petsc import c_interface

Norm, Side = PETSc.KSP.NormType, PETSc.PC.Side


class Settings(NamedTuple):
    restart: int = 30
    step: int = 1
    method: str = "auto"
    flexible: bool = False
    strict: bool = False

    def for_solver(self, left: bool) -> Options:
        return Options(
            arguments.count(self.restart, "-ksp_gmres_restart", 1),
            arguments.count(self.step, "-ksp_bgs_step", 1),
            arguments.choice(self.method, "-ksp_bgs_method", METHODS),
            self.flexible,
            left,
        )


# One for each field of Settings.
OPTIONS = {
    "ksp_gmres_restart": "Krylov dimensions in a cycle",
    "ksp_bgs_step": "Products per synchronization",
    "ksp_bgs_method": f"Block Gram-Schmidt scheme (choose one of) {' '.join(METHODS)}",
    "ksp_bgs_flexible": "Allow a preconditioner that changes or is itself an iteration",
    "ksp_bgs_strict": "Report success only if the recomputed residual passes the test, however noisy the product is",
}
# These tune safeguards of PETSc's GMRES, or ask for care that ours always takes.
WITHOUT_EFFECT = (
    "ksp_gmres_classicalgramschmidt",
    "ksp_gmres_modifiedgramschmidt",
    "ksp_gmres_cgs_refinement_type",
    "ksp_gmres_preallocate",
    "ksp_gmres_haptol",
    "ksp_gmres_breakdown_tolerance",
)
NORM_OF_SIDE = {Side.RIGHT: Norm.UNPRECONDITIONED, Side.LEFT: Norm.PRECONDITIONED}
_helped: set[str] = set()


def read(ksp: Any, before: Settings) -> Settings:
    prefix = ksp.getOptionsPrefix() or ""
    database = PETSc.Options(prefix or None)
    getters = {int: database.getInt, str: database.getString, bool: database.getBool}
    settings = Settings(*(getters[type(value)](name, value) for name, value in zip(OPTIONS, before, strict=True)))
    for name in WITHOUT_EFFECT:
        database.hasName(name)  # which keeps it out of -options_left
    if prefix not in _helped and PETSc.Options().hasName("help"):
        _helped.add(prefix)
        lines = [
            f"  -{prefix}{name}: <{value}>: {OPTIONS[name]}" for name, value in zip(OPTIONS, settings, strict=True)
        ]
        PETSc.Sys.Print("  KSP bgs_mpi.petsc.GMRES options", *lines, sep="\n", comm=ksp.getComm())
    return settings


def prefer_the_right_side(ksp: Any) -> None:
    """Every pair stays possible for PETSc, so that it is `settle_side` which judges it."""
    for side in (Side.LEFT, Side.RIGHT, Side.SYMMETRIC):
        for norm in (Norm.NONE, Norm.PRECONDITIONED, Norm.UNPRECONDITIONED, Norm.NATURAL):
            priority = 1 + (side == Side.RIGHT) + 2 * (NORM_OF_SIDE.get(side) == norm)
            c_interface.support_norm(ksp, norm, side, priority)


def settle_side(ksp: Any, was_left: bool | None) -> bool:
    """Whether the side is the left, once side and norm agree. `was_left` is the last answer for this KSP."""
    side, norm = ksp.getPCSide(), ksp.getNormType()
    if side not in NORM_OF_SIDE:
        raise refusal("symmetric preconditioning: pass -ksp_pc_side right or left")
    if norm in (Norm.NONE, NORM_OF_SIDE[side]):
        return bool(side == Side.LEFT)
    # PETSc has filled in the other of the two, and does not do so again when the program changes one of them.
    if was_left is not None and norm != Norm.NATURAL:
        side = Side.RIGHT if was_left else Side.LEFT
    elif side == Side.LEFT or PETSc.Options(ksp.getOptionsPrefix()).hasName("ksp_norm_type"):
        raise refusal(
            "this norm: it knows -ksp_norm_type unpreconditioned on the right, and preconditioned on the left"
        )
    ksp.setPCSide(side)
    ksp.setNormType(NORM_OF_SIDE[side])
    return bool(side == Side.LEFT)


def refusal(what: str) -> InputError:
    return InputError(f"bgs_mpi.petsc.GMRES cannot honour {what}")
