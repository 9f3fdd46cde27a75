"""What PETSc's own GMRES does in C, and petsc4py gives a Python solver no way to do."""

import ctypes
import functools
from collections.abc import Callable
from ctypes import CFUNCTYPE, POINTER, c_int, c_void_p
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

# A lookup through petsc4py's own module finds the PETSc that it is using.
_petsc = ctypes.CDLL(PETSc.__file__)
_Integer: Any = ctypes.c_int64 if np.dtype(PETSc.IntType).itemsize == 8 else ctypes.c_int32
_BuildSolution = CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)
# A KSP is longer than this, and its table of methods starts well within.
SEARCHED_WORDS = 128
# The place of `reset` in that table.
RESET = 12
PYTHON_ERROR = 76  # PETSC_ERR_LIB


class Hooks(NamedTuple):
    get_restart: Callable[[], int]
    set_restart: Callable[[int], None]
    spare_vector: Callable[[], Any]
    """The Vec that takes the iterate if KSPBuildSolution is given none."""


_hooks: dict[int, Hooks] = {}
_build_solution_of_petsc4py: dict[int, int] = {}


def identity(petsc_object: Any) -> tuple[int, int]:
    """Changes whenever the object does, or is replaced. An address would be used again by a later object."""
    number = ctypes.c_int64()
    _petsc.PetscObjectGetId(c_void_p(petsc_object.handle), ctypes.byref(number))
    return number.value, petsc_object.stateGet()


def failure_of(pc: Any) -> int:
    """This rank's PCFailedReason, or 0. petsc4py 3.18 does not have it."""
    reason = c_int()
    _petsc.PCGetFailedReason(c_void_p(pc.handle), ctypes.byref(reason))
    return reason.value


def set_failure(pc: Any, reason: int) -> None:
    _petsc.PCSetFailedReason(c_void_p(pc.handle), reason)


def support_norm(ksp: Any, norm: int, side: int, priority: int) -> None:
    """PETSc picks the pair of highest priority among those that agree with what the user has set."""
    _petsc.KSPSetSupportedNorm(c_void_p(ksp.handle), norm, side, _Integer(priority))


def attach(ksp: Any, hooks: Hooks) -> None:
    _hooks[ksp.handle] = hooks
    _compose(ksp, _get_restart, _set_restart)
    if (slot := _build_solution_slot(ksp)) is not None:
        _build_solution_of_petsc4py[ksp.handle], slot.value = slot.value or 0, _address(_build_solution)


def detach(ksp: Any) -> None:
    if _hooks.pop(ksp.handle, None) is not None:
        _compose(ksp, None, None)
        if (slot := _build_solution_slot(ksp)) is not None:
            slot.value = _build_solution_of_petsc4py.pop(ksp.handle)


def forbid_reset(ksp: Any) -> None:
    """KSPReset then leaves Python alone."""
    if (offset := _offset_of_methods()) is not None:
        c_void_p.from_address(ksp.handle + offset + RESET * ctypes.sizeof(c_void_p)).value = None


def _compose(ksp: Any, get_restart: Any, set_restart: Any) -> None:
    for name, function in ((b"KSPGMRESGetRestart_C", get_restart), (b"KSPGMRESSetRestart_C", set_restart)):
        _petsc.PetscObjectComposeFunction_Private(c_void_p(ksp.handle), name, function)


@CFUNCTYPE(c_int, c_void_p, POINTER(_Integer))
def _get_restart(ksp: int, restart: Any) -> int:
    restart[0] = _hooks[ksp].get_restart()
    return 0


@CFUNCTYPE(c_int, c_void_p, _Integer)
def _set_restart(ksp: int, restart: int) -> int:
    _hooks[ksp].set_restart(restart)
    return 0


@_BuildSolution
def _build_solution(ksp: int, given: int | None, result: int | None) -> int:
    """petsc4py's method cannot hand back a vector of the solver's own, which a trust region asks for."""
    try:
        return int(
            _BuildSolution(_build_solution_of_petsc4py[ksp])(ksp, given or _hooks[ksp].spare_vector().handle, result)
        )
    except BaseException:  # ctypes would swallow it, and PETSc would take that for success
        return PYTHON_ERROR


def _build_solution_slot(ksp: Any) -> c_void_p | None:
    offset = _offset_of_methods()
    return None if offset is None else c_void_p.from_address(ksp.handle + offset)


@functools.cache
def _offset_of_methods() -> int | None:
    """The layout of a KSP is private, so find the place where a plain one keeps its two known methods."""
    known = [_address(_petsc.KSPBuildSolutionDefault), _address(_petsc.KSPBuildResidualDefault)]
    plain = PETSc.KSP().create(PETSc.COMM_SELF)
    plain.setType("cr")
    words = list((c_void_p * SEARCHED_WORDS).from_address(plain.handle))
    plain.destroy()
    places = [i for i in range(SEARCHED_WORDS) if words[i : i + 2] == known]
    return places[0] * ctypes.sizeof(c_void_p) if len(places) == 1 else None


def _address(function: Any) -> int:
    return ctypes.cast(function, c_void_p).value or 0
