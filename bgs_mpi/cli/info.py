"""bgs-mpi info: what this installation runs on."""

import argparse
import platform
import socket
from typing import Any

from bgs_mpi import __version__
from bgs_mpi.cli import ending, options
from bgs_mpi.cli.report import print_report
from bgs_mpi.comm import Communicator, library_version
from bgs_mpi.io import on_every_rank

EXAMPLES = """\
  bgs-mpi info
  srun -n 2 bgs-mpi info    # says 2 ranks if the launcher matches the MPI library"""
PACKAGES = ("numpy", "scipy", "mpi4py", "h5py", "netCDF4")


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "info", "show the MPI library, BLAS and instruction set", EXAMPLES)
    options.add_json_option(parser)
    parser.set_defaults(run=run)


def _installed_version(package: str) -> str | None:
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def run(args: argparse.Namespace, comm: Communicator) -> int:
    # Loads SciPy's own copy of BLAS, so that it is listed too.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_info

    from bgs_mpi.calls.threads import kernel_threads
    from bgs_mpi.kernels import instruction_set, qd_library

    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    facts = {
        "version": __version__,
        "python": platform.python_version(),
        **{package: _installed_version(package) for package in PACKAGES},
        "mpi": library_version(),
        "ranks": comm.size,
        "nodes": len(set(comm.allgather(socket.gethostname()))),
        "blas": sorted({f"{pool['internal_api']} {pool['version']}" for pool in pools}),
        "threads": max((pool["num_threads"] for pool in pools), default=None),
        "kernel_threads": min(comm.allgather(kernel_threads())),
        "isa": on_every_rank(comm, instruction_set),
        "qd": on_every_rank(comm, qd_library),
    }
    print_report(comm, args.json, "info", facts)
    return ending.DONE
