"""What is built before a run, and kept in build/bench."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / "build" / "bench"
EARLIER_PACKAGE = "bgs_earlier"


def network_library() -> Path:
    source, library = Path(__file__).with_name("network.c"), CACHE / "network.so"
    if not library.exists() or library.stat().st_mtime < source.stat().st_mtime:
        CACHE.mkdir(parents=True, exist_ok=True)
        subprocess.run(["mpicc.openmpi", "-O2", "-Wall", "-shared", "-fPIC", source, "-o", library], check=True)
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
