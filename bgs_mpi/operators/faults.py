"""Failures of the caller's code, which one rank may meet alone."""

from collections.abc import Callable
from typing import Any

from bgs_mpi.calls.agreement import Agreement, Stopped
from bgs_mpi.calls.threads import with_blas_threads_of_caller
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import Error
from bgs_mpi.panel import scaling


class Faults:
    """Holds the first failure of the caller's code on this rank, until the next reduction can tell all ranks."""

    def __init__(self, comm: Communicator) -> None:
        self.comm = comm
        self.stop_asked = False
        """Whether this rank's callback has raised StopIteration."""
        self.stop_agreed = False
        """Whether all ranks know that one has."""
        self._agreement = Agreement(comm)

    @property
    def first(self) -> Error | None:
        """It lies in the agreement, which lets go of it once all ranks know."""
        problem = self._agreement.problem
        return None if isinstance(problem, Stopped) else problem

    @first.setter
    def first(self, error: Error | None) -> None:
        self._agreement.problem = error

    def hold(self, error: Exception) -> None:
        self._agreement.problem = self.first
        self._agreement.hold(error)

    def call(self, name: str, function: Callable[..., Any], *values: Any) -> Any:
        try:
            return with_blas_threads_of_caller(function, *values)
        except Exception as error:
            if self.first is None:
                self.first = _error_of(name, error)
            return None

    def notify(self, callback: Callable[..., Any], *values: Any) -> None:
        """Call a callback, which may ask to stop. After that, or after any fault, it is left in peace."""
        if self.first is None and not self.stop_asked:
            self.stop_asked = bool(self.call("the callback", _asks_to_stop, callback, *values))

    def agreement(self) -> Agreement:
        """One that tells of a fault, or else of a wish to stop. It is the same object every time."""
        agreement = self._agreement
        agreement.votes = scaling.ORDINARY
        if self.stop_asked and agreement.problem is None:
            agreement.problem = Stopped("the callback asked to stop")
        return agreement


def _error_of(name: str, cause: BaseException) -> Error:
    while hasattr(cause, "ierr") and cause.__cause__:  # petsc4py wraps what a shell or a monitor raises
        cause = cause.__cause__
    error = Error(f"{name} raised {type(cause).__name__}: {cause}")
    error.__cause__ = cause
    return error


def _asks_to_stop(callback: Callable[..., Any], *values: Any) -> bool:
    try:
        callback(*values)
    except StopIteration:
        return True
    return False
