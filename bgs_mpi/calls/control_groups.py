"""The limits that a batch system or a container sets through Linux's control groups."""

from contextlib import suppress
from pathlib import Path

MEMBERSHIP, ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def limits(controller: str, files_of_version_1: list[str], files_of_version_2: list[str]) -> list[list[int]]:
    """The numbers in those files, for this process's group and each one above it that sets a limit."""
    found = []
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            # Version 2 names no controllers. A container may see its own group as the top, whatever the path says.
            top, files = (ROOT / controller, files_of_version_1) if controllers else (ROOT, files_of_version_2)
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # no such file, or "max"
                    found.append([int(word) for name in files for word in (top / folder / name).read_text().split()])
    return found
