"""Finding the compiled libraries, and choosing the instruction set at run time."""

import ctypes
import functools
import importlib.metadata
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from bgs_mpi.errors import InputError, LaunchError

FASTEST_FIRST = ("avx512", "avx2", "neon", "portable")
_thread_counter: Callable[[], int] = lambda: 1  # noqa: E731


@functools.cache
def _folder() -> Path:
    beside = Path(__file__).with_name("lib")
    if beside.is_dir():
        return beside
    # An editable install, or a checkout that shadows the installed package.
    try:
        return Path(str(importlib.metadata.distribution("bgs-mpi").locate_file("bgs_mpi/kernels/lib")))
    except importlib.metadata.PackageNotFoundError:
        return beside


@functools.cache
def load(name: str) -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(str(_folder() / f"{name}.so"))
    except OSError as error:
        raise LaunchError(f"the compiled kernels cannot be loaded ({error}); install bgs-mpi with pip") from None
    if hasattr(library, "join_team"):
        library.join_team(_team())
    return library


@functools.cache
def _team() -> Any:
    _bridge().set_thread_counter(ctypes.py_object(lambda: _thread_counter()))
    load("common").allow_threads(_bridge().ask_for_threads)
    return load("common").the_team


def count_threads_with(counter: Callable[[], int]) -> None:
    """Have a kernel that finds enough work for several threads ask `counter` how many it may use."""
    global _thread_counter
    _thread_counter = counter


def run_helpers_on(cores: Iterable[int]) -> None:
    """Helper threads that start from now on may use these cores, and not just those of the thread that starts them."""
    for core in cores:
        load("common").allow_core(core)


@functools.cache
def runnable_instruction_sets() -> tuple[str, ...]:
    can_run = load("common").can_run
    return tuple(isa for isa in FASTEST_FIRST if can_run(isa.encode()) and (_folder() / f"{isa}_double.so").exists())


def instruction_set() -> str:
    """The fastest instruction set that this processor runs, unless BGS_MPI_ISA names another."""
    runnable = runnable_instruction_sets()
    chosen = os.environ.get("BGS_MPI_ISA", "").lower() or runnable[0]
    if chosen not in runnable:
        raise InputError(f"BGS_MPI_ISA is {chosen!r}, but this machine runs only {', '.join(runnable)}")
    return chosen


@functools.cache
def _bridge() -> Any:
    load("bridge")
    bridge = ctypes.PyDLL(str(_folder() / "bridge.so"))
    bridge.start_bridge(ctypes.py_object(np.ndarray), ctypes.c_ssize_t(object.__basicsize__))
    bridge.bind_function.restype = ctypes.py_object
    return bridge


def function(library: ctypes.CDLL, name: str, arguments: str, returns: str = "") -> Any:
    """A C function as a Python builtin, which runs without the GIL. A letter gives each type:

    n  an int, as int64_t        p  an ndarray's data, an address or None, as a pointer
    d  a float, as double *      a  an ndarray or None, as Array * (see c/arguments.h)
    r  a range, as Range *

    It returns an int64_t (n), a double (d) or nothing.
    """
    return _bridge().bind_function(library[name], arguments.encode(), returns.encode())


def function_address(library: ctypes.CDLL, name: str) -> int:
    return ctypes.cast(library[name], ctypes.c_void_p).value or 0


def address(array: np.ndarray) -> int:
    """Where an array's data starts."""
    return _identity()(array)


@functools.cache
def _identity() -> Any:
    return function(load("bridge"), "identity", "p", returns="n")
