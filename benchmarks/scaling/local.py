"""All studies on one and two ranks of this machine or of two test hosts, and the manual's page made from them."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import two_hosts

from bgs_mpi import InputError

PROGRAM = Path(__file__).resolve().parent
DOCS = PROGRAM.parent.parent / "docs"
THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
# No other study has the rows per rank of the calibration.
STUDIES = [
    (2, "calibration"),
    (1, "calibration --rows 24300 72900 218700"),
    (1, "strong --rows 160000"),
    (2, "strong --rows 160000"),
    (1, "weak --rows 50000"),
    (2, "weak --rows 50000"),
    (2, "delay --rows 1000 10000 --delays 0 1e-4 3e-4 --methods bcgsi+ bcgsi+ls bcgsi+ls-mp"),
    (2, "u2-float64"),
    (2, "u2-float32"),
]
PUBLISHED_FIGURES = {"scaling-model.png": "model-100000000x64-s4-k1e06.png"}


def launch(out: Path, repeats: int, on_hosts: bool) -> None:
    """One job of two pinned ranks measures all the STUDIES, so that their cases can take turns."""
    mpiexec = os.environ.get("MPIEXEC") or shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    launcher = shlex.split(mpiexec)
    command = two_hosts.launcher(launcher[0]) if on_hosts else [*launcher, "-n", "2", "-bind-to", "core"]
    command += [sys.executable, str(PROGRAM), "local", "--as-rank", f"--out={out}", f"--repeats={repeats}"]
    environment = os.environ | dict.fromkeys(THREAD_COUNTS, "1")
    # Progress goes to standard error, so that standard output is the summary alone.
    if subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, stdout=sys.stderr).returncode:
        raise InputError(f"this failed: {shlex.join(command)}")


def abridged(summary: str) -> str:
    """Without the studies that on two cores serve only to test the model."""
    return re.sub(r"### (Strong scaling|Weak scaling|Crossover).*?(?=###|\Z)", "", summary, flags=re.DOTALL)


def publish(summary: str, out: Path) -> None:
    if missing := [made for made in PUBLISHED_FIGURES.values() if not (out / made).exists()]:
        raise InputError(f"the manual needs the results of `local`, but {out} has no {missing[0]}")
    page = DOCS / "scaling.md"
    marked = re.compile(r"(?<=<!-- summary -->\n).*(?=<!-- end of summary -->)", re.DOTALL)
    page.write_text(marked.sub(lambda _: f"\n{summary}\n", page.read_text(encoding="utf-8")), encoding="utf-8")
    for published, made in PUBLISHED_FIGURES.items():
        shutil.copyfile(out / made, DOCS / "figures" / published)
