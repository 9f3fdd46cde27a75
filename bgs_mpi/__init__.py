"""Block Gram-Schmidt for tall, row-distributed matrices. The names below are the whole public interface."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Each name is imported from its module when it is first used, so that `bgs-mpi --help` does not wait for SciPy.
_MODULES = {
    "ArnoldiResult": "krylov.decomposition",
    "Basis": "basis",
    "BreakdownError": "errors",
    "Error": "errors",
    "GMRESResult": "krylov",
    "InputError": "errors",
    "LaunchError": "errors",
    "LstsqResult": "least_squares",
    "Operator": "operators",
    "POD": "pod",
    "QRResult": "factorize",
    "Reason": "krylov",
    "Recovery": "stats",
    "SVDResult": "singular_values",
    "Stats": "stats",
    "arnoldi": "krylov.decomposition",
    "condition_number": "metrics",
    "gmres": "krylov",
    "interpolation_rows": "interpolation",
    "local_rows": "comm.distribution",
    "loss_of_orthogonality": "metrics",
    "lstsq": "least_squares",
    "project": "projection",
    "qr": "factorize",
    "read": "io.scripts",
    "relative_residual": "metrics",
    "write": "io.scripts",
    "svd": "singular_values",
}

if TYPE_CHECKING:
    # The same names, for type checkers and editors. A test keeps the two lists equal.
    from bgs_mpi import gallery as gallery
    from bgs_mpi.basis import Basis as Basis
    from bgs_mpi.comm.distribution import local_rows as local_rows
    from bgs_mpi.errors import BreakdownError as BreakdownError
    from bgs_mpi.errors import Error as Error
    from bgs_mpi.errors import InputError as InputError
    from bgs_mpi.errors import LaunchError as LaunchError
    from bgs_mpi.factorize import QRResult as QRResult
    from bgs_mpi.factorize import qr as qr
    from bgs_mpi.interpolation import interpolation_rows as interpolation_rows
    from bgs_mpi.io.scripts import read as read
    from bgs_mpi.io.scripts import write as write
    from bgs_mpi.krylov import GMRESResult as GMRESResult
    from bgs_mpi.krylov import Reason as Reason
    from bgs_mpi.krylov import gmres as gmres
    from bgs_mpi.krylov.decomposition import ArnoldiResult as ArnoldiResult
    from bgs_mpi.krylov.decomposition import arnoldi as arnoldi
    from bgs_mpi.least_squares import LstsqResult as LstsqResult
    from bgs_mpi.least_squares import lstsq as lstsq
    from bgs_mpi.metrics import condition_number as condition_number
    from bgs_mpi.metrics import loss_of_orthogonality as loss_of_orthogonality
    from bgs_mpi.metrics import relative_residual as relative_residual
    from bgs_mpi.operators import Operator as Operator
    from bgs_mpi.pod import POD as POD
    from bgs_mpi.projection import project as project
    from bgs_mpi.singular_values import SVDResult as SVDResult
    from bgs_mpi.singular_values import svd as svd
    from bgs_mpi.stats import Recovery as Recovery
    from bgs_mpi.stats import Stats as Stats
else:
    __all__ = sorted([*_MODULES, "gallery"])

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
            return globals()[name]
        # Submodules, such as gallery and comm. Importing __main__ would run the command.
        if name.isidentifier() and not name.startswith("_"):
            try:
                return importlib.import_module(f"{__name__}.{name}")
            except ModuleNotFoundError as error:
                if error.name != f"{__name__}.{name}":
                    raise
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
