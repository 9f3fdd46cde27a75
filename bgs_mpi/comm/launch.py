"""Loading MPI, and catching a launcher that does not match it."""

import functools
import os
from typing import Any

from bgs_mpi.errors import LaunchError

# SLURM_NTASKS is no evidence: a batch script sets it for its serial commands too.
LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
OVERRIDE = "BGS_MPI_ALLOW_SERIAL"


@functools.cache
def mpi() -> Any:
    """The module mpi4py.MPI, or None where it has no MPI library to load. The first call initializes MPI."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    return MPI


def library_version() -> str | None:
    """The name and version of the loaded MPI library, if there is one."""
    if mpi() is None:
        return None
    first_line = mpi().Get_library_version().strip("\0").splitlines()[0]
    return " ".join(first_line.split(",")[0].replace("Version:", "").split())


def environment_count(name: str) -> int:
    """A count that a launcher left in the environment, or 0."""
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


@functools.cache
def world() -> Any:
    """COMM_WORLD, or None without MPI. Raises LaunchError if the launcher's processes cannot see each other."""
    comm = None if mpi() is None else mpi().COMM_WORLD
    if (comm is not None and comm.size > 1) or os.environ.get(OVERRIDE, "") not in ("", "0"):
        return comm
    for name in LAUNCHER_SIZES:
        count = environment_count(name)
        if count > 1:
            cause = (
                "no MPI library could be loaded. Install the mpich extra, or load your site's MPI module"
                if comm is None
                else f"{library_version()} sees only one: the launcher does not match that library. "
                "Use the library's own mpiexec, or srun with --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI)"
            )
            raise LaunchError(
                f"the launcher started {count} processes ({name}={count}), but {cause}. "
                f"If you mean to run independent copies, set {OVERRIDE}=1."
            )
    return comm


def ranks_on_node() -> int:
    """How many ranks share this node, as far as can be told without communicating. In doubt, all of them."""
    known = max(map(environment_count, ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")))
    size = 1 if world() is None else world().size
    return known or -(-size // max(1, environment_count("SLURM_STEP_NUM_NODES")))
