"""Loading MPI, and catching a launcher that does not match it."""

import contextlib
import functools
import os
import re
from typing import Any, NamedTuple

from bgs_mpi.errors import InputError, LaunchError

OVERRIDE = "BGS_MPI_ALLOW_SERIAL"
LIBRARY = "MPI4PY_LIBMPI"


class Launcher(NamedTuple):
    """The variables in which a launcher leaves a process's rank, and a number of processes that is at most the size."""

    rank: str
    size: str


# Innermost first: an mpiexec may run within a step of Slurm, and then inherits its variables.
# SLURM_NTASKS is no evidence: a batch script sets it for its serial commands too.
LAUNCHERS = (
    Launcher("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    Launcher("PMI_RANK", "PMI_SIZE"),
    Launcher("PMI_ID", "MPI_LOCALNRANKS"),  # MPICH's mpiexec -pmi-port
    Launcher("PALS_RANKID", "PALS_LOCAL_SIZE"),
    Launcher("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    Launcher("PMIX_RANK", ""),
)


class Place(NamedTuple):
    """What the launcher has told this process."""

    rank: int = 0
    size: int = 0
    """A lower bound, or 0."""
    launcher: Launcher = Launcher("", "")


def _count(name: str) -> int:
    """A count that a launcher left in the environment, or 0."""
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def _independent() -> bool:
    return os.environ.get(OVERRIDE, "") not in ("", "0")


def place() -> Place:
    """This process's place in its job, for when MPI has not started or cannot."""
    for launcher in () if _independent() else LAUNCHERS:
        rank, size = _count(launcher.rank), _count(launcher.size)
        if launcher.size == "SLURM_STEP_NUM_TASKS" and "SLURM_PTY_PORT" in os.environ:
            size = 0  # the shell of `srun --pty` is task 0 of a step, but runs its commands alone
        if rank or size:
            return Place(rank, size, launcher)
    return Place()


def is_first_to_notice() -> bool:
    """Whether this is the lowest rank that can tell that it has company. Without a size, rank 0 cannot."""
    rank, size, _ = place()
    return rank == 0 or (rank == 1 and size < 2)


@functools.cache
def _load() -> tuple[Any, str]:
    """mpi4py.MPI, or None and the loader's reason."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        return None, "; ".join(str(error).splitlines())
    return MPI, ""


@functools.cache
def mpi() -> Any:
    """The module mpi4py.MPI, or None where there is no MPI library. The first call initializes MPI."""
    module, reason = _load()
    if module is None and os.environ.get(LIBRARY):
        raise LaunchError(
            f"no MPI library could be loaded from {LIBRARY}={os.environ[LIBRARY]} ({reason}). Correct or unset it."
        )
    return module


def library_version() -> str | None:
    """The name and version of the MPI library, if there is one."""
    if _independent():
        # This is the one question that MPI answers without being started, which would wait for the other copies.
        with contextlib.suppress(ImportError):
            import mpi4py

            mpi4py.rc.initialize = False
    if mpi() is None:
        return None
    first_line = mpi().Get_library_version().strip("\0").splitlines()[0]
    return " ".join(first_line.split(",")[0].replace("Version:", "").split())


@functools.cache
def world() -> Any:
    """COMM_WORLD, or None for a process that works alone without MPI.

    Raises LaunchError if the launcher's processes cannot see each other.
    """
    if _independent():
        return None  # MPI is not even started: that would wait for the other copies, and can be done only once
    comm = None if mpi() is None else mpi().COMM_WORLD
    rank, size, launcher = place()
    if (comm is not None and comm.size > 1) or (rank == 0 and size < 2):
        return comm
    started = (
        f"{size} processes ({launcher.size}={size})" if size > 1 else f"several processes ({launcher.rank}={rank})"
    )
    cause = (
        f"no MPI library could be loaded ({_load()[1]}). Install the mpich extra, or load your site's MPI module"
        if comm is None
        else f"{library_version()} sees only one: the launcher does not match that library. "
        "Use the library's own mpiexec, or the --mpi option of srun that suits it (pmi2 for MPICH, pmix for Open MPI)"
    )
    raise LaunchError(
        f"the launcher started {started}, but {cause}. If you mean to run independent copies, set {OVERRIDE}=1."
    )


def alone() -> Any:
    """The `comm` for work that this process does by itself."""
    return None if _independent() or mpi() is None else mpi().COMM_SELF


def resolved(comm: Any) -> Any:
    """The mpi4py communicator that a caller's `comm` stands for, or None for a process alone without MPI."""
    if comm is None:
        return world()
    if not (hasattr(comm, "Allreduce") and comm and not comm.Is_inter()):
        raise InputError(f"comm must be an mpi4py intracommunicator that this rank belongs to, not {comm!r}")
    # Only COMM_SELF is surely meant to be alone. Any other may have come from a world that lacks its other ranks.
    if comm != mpi().COMM_SELF:
        world()
    return comm


def _tasks_per_node() -> list[int]:
    """The layout of this step of Slurm, which writes 2, 2, 2, 1 as "2(x3),1"."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    return [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]


def ranks_on_node() -> int:
    """How many processes share this node, as far as can be told without communicating. In doubt, all of them."""
    known = max(map(_count, ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")))
    ranks = 1 if _independent() or mpi() is None else mpi().COMM_WORLD.size
    size = max(ranks, *(_count(launcher.size) for launcher in LAUNCHERS))
    layout, node = _tasks_per_node(), _count("SLURM_NODEID")
    # A step with fewer tasks than the job has ranks only surrounds the launcher that started them.
    if not known and sum(layout) >= size and node < len(layout):
        known = layout[node]
    return known or -(-size // max(1, _count("SLURM_STEP_NUM_NODES")))
