"""What is built before a run, and kept in build/bench."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from speed.wrappers import wrappers

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / "build" / "bench"
EARLIER_PACKAGE = "bgs_earlier"


@cache
def network_library(mpicc: Path, folder: Path) -> Path:
    """The emulator for that compiler's MPI. It is built afresh, since the MPI may have been upgraded."""
    runtime, source, library = Path(__file__).with_name("network.c"), folder / "network.c", folder / "network.so"
    # conda-forge's mpicc finds its C compiler only on the PATH.
    environment = os.environ | {"PATH": os.pathsep.join([os.environ["PATH"], str(mpicc.parent)])}
    header = subprocess.check_output([mpicc, "-E", "-P", runtime], env=environment, encoding="utf-8")
    folder.mkdir(parents=True, exist_ok=True)
    source.write_text(runtime.read_text(encoding="utf-8") + wrappers(header), encoding="utf-8")
    subprocess.run([mpicc, "-O2", "-Wall", "-shared", "-fPIC", source, "-o", library], env=environment, check=True)
    return library


def built_revision(revision: str) -> Path:
    """A folder with that revision's package under another name, so that one process can import both."""
    folder = CACHE / _git("rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()
    if not (folder / EARLIER_PACKAGE).exists():
        with tempfile.TemporaryDirectory() as scratch:
            subprocess.run(["tar", "-x", "-C", scratch], input=_git("archive", folder.name), check=True)
            installed = Path(scratch, "installed")
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
            subprocess.run([*pip, "--target", installed, scratch], check=True)
            for module in installed.rglob("*.py"):
                module.write_bytes(re.sub(rb"\bbgs_mpi\b", EARLIER_PACKAGE.encode(), module.read_bytes()))
            folder.mkdir(parents=True, exist_ok=True)
            shutil.move(installed / "bgs_mpi", folder / EARLIER_PACKAGE)
    return folder


def _git(*arguments: str) -> bytes:
    result = subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True)
    if result.returncode:
        raise SystemExit(f"git {' '.join(arguments)}: {result.stderr.decode().strip()}")
    return result.stdout
