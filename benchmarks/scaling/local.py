"""All four studies on one and two ranks of this machine, and the manual's page made from them."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from bgs_mpi import InputError

from .report import write_report

PROGRAM = Path(__file__).resolve().parent
DOCS = PROGRAM.parent.parent / "docs"
THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
JOBS = [
    (2, "calibration --rows 300 3000 30000 100000"),
    (1, "strong --rows 160000"),
    (2, "strong --rows 160000"),
    (1, "weak --rows 50000"),
    (2, "weak --rows 50000"),
    (2, "delay --rows 1000 10000 --delays 0 3e-5 1e-4 1e-3 --methods bcgsi+ bcgsi+ls bcgsi+ls-mp"),
]
PUBLISHED_FIGURES = {"scaling-model.png": "model-100000000x64-s4-k1e06.png"}


def run_locally(out: Path) -> str:
    """Run what `out` does not have yet, and return the summary."""
    launcher = os.environ.get("MPIEXEC") or shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    for ranks, options in JOBS:
        command = [*shlex.split(launcher), "-n", str(ranks), "-bind-to", "core", sys.executable, str(PROGRAM)]
        command += ["run", *options.split(), "--out", str(out)]
        environment = os.environ | dict.fromkeys(THREAD_COUNTS, "1")
        # Progress goes to standard error, so that standard output is the summary alone.
        if subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, stdout=sys.stderr).returncode:
            raise InputError(f"this failed: {shlex.join(command)}")
    return write_report([out], out)


def abridged(summary: str) -> str:
    """Without the strong and weak tables, which on two cores serve only to test the model."""
    return re.sub(r"### (Strong|Weak) scaling.*?(?=###|\Z)", "", summary, flags=re.DOTALL)


def publish(summary: str, out: Path) -> None:
    page = DOCS / "scaling.md"
    marked = re.compile(r"(?<=<!-- summary -->\n).*(?=<!-- end of summary -->)", re.DOTALL)
    page.write_text(marked.sub(lambda _: f"\n{summary}\n", page.read_text(encoding="utf-8")), encoding="utf-8")
    for published, made in PUBLISHED_FIGURES.items():
        shutil.copyfile(out / made, DOCS / "figures" / published)
