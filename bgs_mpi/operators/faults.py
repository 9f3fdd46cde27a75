"""Failures of the caller's code, which one rank may meet alone."""

from collections.abc import Callable
from typing import Any

from bgs_mpi.calls.agreement import Agreement
from bgs_mpi.calls.threads import with_blas_threads_of_caller
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import Error


class Faults:
    """Holds the first failure of the caller's code on this rank, until the next reduction can tell all ranks."""

    def __init__(self, comm: Communicator) -> None:
        self._comm = comm
        self.first: Error | None = None

    def call(self, name: str, function: Callable[..., Any], *values: Any) -> Any:
        try:
            return with_blas_threads_of_caller(function, *values)
        except Exception as cause:
            error = Error(f"{name} raised {type(cause).__name__}: {cause}")
            error.__cause__ = cause
            self.first = self.first or error
            return None

    def agreement(self) -> Agreement:
        agreement = Agreement(self._comm)
        agreement.problem = self.first
        return agreement
