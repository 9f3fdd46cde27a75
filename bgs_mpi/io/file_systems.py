"""What several nodes may assume of a file system that they share."""

import contextlib
import errno
import functools
import os
import socket
import uuid
from pathlib import Path

from bgs_mpi.comm import Communicator

MOUNTS, BOOT_ID = Path("/proc/self/mountinfo"), Path("/proc/sys/kernel/random/boot_id")
COHERENT = ("lustre", "gpfs")
"""These lock a range of a file before a node caches it, so their nodes behave as if they had one cache."""


def shares_cache_with_rank_zero(device: int, comm: Communicator) -> list[bool]:
    """For each rank, whether its writes to a file and rank 0's cannot undo each other. Collective.

    `device` holds the file. It tells apart two mounts of one NFS export on one node, which can have a cache each.
    """
    caches = comm.allgather((socket.gethostname(), _boot_id(), device))
    if len(set(caches)) == 1:
        return [True] * comm.size
    coherent = comm.allgather(_kind_of(device) in COHERENT)
    return [cache == caches[0] or (coherent[0] and own) for cache, own in zip(caches, coherent, strict=True)]


def home_of(device: int) -> tuple[str, int] | str:
    """What tells a file system from others, across nodes. Each node has its own number for a shared one."""
    kind = _kind_of(device)
    return kind if kind in ("nfs", "nfs4", *COHERENT) else (_boot_id(), device)


def _kind_of(device: int) -> str:
    number = f"{os.major(device)}:{os.minor(device)}"
    with contextlib.suppress(OSError):
        # The fields are: id parent major:minor ... - kind source options
        for mount in MOUNTS.read_text(errors="replace").split("\n"):
            if mount.split(" ", 3)[2:3] == [number]:
                return mount.partition(" - ")[2].partition(" ")[0]
    return ""


@functools.cache
def _boot_id() -> str:
    """Nodes may have the same name. Where the kernel has no identity, each rank counts as a node."""
    try:
        return BOOT_ID.read_text().strip()
    except OSError:
        return str(uuid.uuid4())


def refresh(path: Path) -> None:
    """Make this node notice what others have done to the name `path`, and to the folders that lead to it.

    An NFS client remembers for up to a minute what a name stood for, or that it was absent. Opening the folder makes
    the client ask the server whether that still holds.
    """
    with contextlib.suppress(OSError):
        for folder in reversed(path.absolute().parents):
            with contextlib.suppress(OSError):
                os.close(os.open(folder, os.O_RDONLY | os.O_DIRECTORY))
        # Two mounts of NFS 4 on one node trust their names even then, but not once they have begun a listing.
        if _kind_of(path.parent.stat().st_dev) == "nfs4":
            with os.scandir(path.parent) as listing:
                next(listing, None)


def sync_folder(folder: Path) -> None:
    """Make the renames in a folder survive a power cut, unless it is unreadable or its file system cannot."""
    try:
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF):
            raise
