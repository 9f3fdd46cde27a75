"""Keeping PETSc from destroying a Python solver after Python has gone.

petsc4py 3.18 leaves a KSP that is still there at exit to PetscFinalize, which runs after the interpreter has ended, and
crashes on one of type `python`. So at exit, each of ours gets a reference that is never given back. That does not stop
an owner, such as a multigrid preconditioner, from resetting it, which petsc4py survives only from 3.22 on.
"""

import atexit
from typing import Any

from petsc4py import PETSc

from bgs_mpi.petsc import c_interface

# These wrappers have given up their references, or KSP.destroy could never free a solver.
_borrowed: dict[int, Any] = {}


def watch(ksp: Any) -> None:
    """`ksp` is the wrapper that PETSc made for this call alone."""
    _borrowed[ksp.handle] = ksp
    ksp.decRef()


def forget(ksp: Any) -> None:
    if ksp.handle in _borrowed:
        _borrowed.pop(ksp.handle).incRef()


@atexit.register
def _keep_all() -> None:
    for ksp in _borrowed.values():
        ksp.incRef()  # the wrapper's own
        ksp.incRef()
        if PETSc.Sys.getVersion() < (3, 22):
            c_interface.forbid_reset(ksp)
