"""Keeping PETSc from destroying a Python solver after Python has gone.

petsc4py 3.18 leaves a KSP that is still there at exit to PetscFinalize, which runs after the interpreter has ended, and
crashes on one of type `python`. So at exit, each of ours gets a reference that is never given back.
"""

import atexit
from typing import Any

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
