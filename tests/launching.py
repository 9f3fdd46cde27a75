"""Starting real MPI jobs from a test that itself runs in a plain process."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MPIEXEC = shlex.split(os.environ.get("MPIEXEC", str(Path(sys.executable).with_name("mpiexec"))))


def python_command(*arguments, ranks=None, options=()):
    """The command that runs Python on that many ranks with the launcher's options, or with no launcher."""
    launcher = [] if ranks is None else [*MPIEXEC, *options, "-n", str(ranks)]
    return [*launcher, sys.executable, *map(str, arguments)]


def run_python(*arguments, ranks=None, options=(), env=None, timeout=120, cwd=None):
    """Run Python to its end. A job that hangs fails the test."""
    return subprocess.run(
        python_command(*arguments, ranks=ranks, options=options),
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=cwd,
    )
