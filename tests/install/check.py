"""Install bgs-mpi as a user would, into new environments outside the checkout, and run its main job there.

    python3 tests/install/check.py wheel sdist git

Each source runs with the mpich extra on two ranks, with the system's Open MPI on two ranks, and with no MPI on one
process. `git` installs the last commit; the others build the working tree. Needs only the standard library.
"""

import argparse
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SOURCES = ("wheel", "sdist", "git")
ROWS, COLUMNS = 60, 12
OPEN_MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
# The machine does have Open MPI, so mpi4py is told to expect a kind of library that is not there.
NO_MPI_SETTINGS = {"MPI4PY_MPIABI": "mpich"}
# As a site's modules may set them. None may reach the kernels.
BUILD_SETTINGS = {"CFLAGS": "-Ofast -ffast-math -march=native", "LDFLAGS": "-ffast-math"}
CHECK_PACKAGE = """
import importlib.metadata, pathlib, re, subprocess, sys
import bgs_mpi
package, installed = pathlib.Path(bgs_mpi.__file__).parent, importlib.metadata.distribution("bgs-mpi")
assert package.is_relative_to(sys.prefix), f"imported from {package}"
assert (package / "py.typed").exists(), "py.typed is missing"
assert any(file.name == "LICENSE" for file in installed.files), "the licence is missing"
assert all("extra" in line for line in installed.requires if line.startswith("mpich")), "mpich is a hard dependency"
assert installed.version == bgs_mpi.__version__, "the versions differ"
bgs_mpi.qr([[1.0]])
assert sys.float_info.min / 2 > 0, "loading the kernels made the process flush subnormal numbers"
for name in ("portable_double", "common"):
    code = subprocess.check_output(["objdump", "-d", package / f"kernels/lib/{name}.so"], text=True)
    assert not re.search(r"\\sv[a-z0-9]+\\s.*%[xyz]mm", code), f"{name} needs AVX"
print(installed.version)
"""
CHECK_FACTORS = """
import numpy as np
X, Q, R = np.loadtxt("X.csv", delimiter=","), np.load("Q.npy"), np.load("R.npy")
assert np.linalg.norm(X - Q @ R) < 1e-14 * np.linalg.norm(X)
assert np.linalg.norm(Q.T @ Q - np.eye(len(R))) < 1e-14
"""


def run(*command, cwd, settings=None):
    """The command's output. Nothing that points at the checkout or picks an MPI library is inherited."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "MPI4PY_"))}
    words = [str(word) for word in command]
    job = subprocess.run(
        words,
        cwd=cwd,
        env=inherited | (settings or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=900,
    )
    if job.returncode:
        sys.exit(f"failed with status {job.returncode}: {' '.join(words)}\n{job.stdout}{job.stderr}")
    return job.stdout


def requirement(source, python, folder):
    """Build what `source` needs, and give the requirement that installs it with the mpich extra."""
    if source == "git":
        # Older versions of pip refuse a named requirement whose URL has no host.
        return f"bgs-mpi[mpich] @ git+{ROOT.as_uri().replace('file://', 'file://localhost', 1)}"
    if source == "wheel":
        run(python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", ROOT, cwd=folder, settings=BUILD_SETTINGS)
    else:
        run(python, "-m", "pip", "install", "build", cwd=folder)
        run(python, "-m", "build", "--sdist", "--outdir", "dist", ROOT, cwd=folder)
    (built,) = (folder / "dist").iterdir()
    return f"{built}[mpich]"


def main_job(folder, launcher, library, settings=None):
    """Factorize X.csv, and check the report and the files. `library` is how the MPI library's name begins."""
    program, ranks = folder / "env/bin/bgs-mpi", 2 if launcher else 1
    start = [launcher, "-n", ranks, program] if launcher else [program]
    loaded = json.loads(run(*start, "info", "--json", cwd=folder, settings=settings))["mpi"]
    assert str(loaded).startswith(str(library)), f"loaded {loaded}, not {library}"
    options = ["--method", "bcgsi+ls-mp", "--block-size", "4", "--q", "Q.npy", "--r", "R.npy", "--json"]
    report = json.loads(run(*start, "qr", "X.csv", *options, cwd=folder, settings=settings))
    assert (report["ranks"], report["backend"], report["rank"]) == (ranks, "native", COLUMNS), report
    run(folder / "env/bin/python", "-c", CHECK_FACTORS, cwd=folder)
    for name in ("Q.npy", "R.npy"):
        (folder / name).unlink()
    print(f"  {loaded or 'no MPI'}, {ranks} rank(s): loss {report['loss_of_orthogonality']:.1e}", flush=True)


def check(source, open_mpi_launcher, folder):
    venv.create(folder / "env", with_pip=True)
    python = folder / "env/bin/python"
    run(python, "-m", "pip", "install", "--no-compile", requirement(source, python, folder), cwd=folder)
    version = run(python, "-c", CHECK_PACKAGE, cwd=folder).strip()
    assert run(folder / "env/bin/bgs-mpi", "--version", cwd=folder) == f"bgs-mpi {version}\n"
    powers = [[math.pow(i / ROWS, j) for j in range(COLUMNS)] for i in range(1, ROWS + 1)]
    (folder / "X.csv").write_text("".join(",".join(map(repr, row)) + "\n" for row in powers))

    main_job(folder, folder / "env/bin/mpiexec", "MPICH")
    run(python, "-m", "pip", "uninstall", "--yes", "mpich", cwd=folder)
    main_job(folder, open_mpi_launcher, "Open MPI", OPEN_MPI_SETTINGS)
    main_job(folder, None, None, NO_MPI_SETTINGS)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sources", nargs="+", choices=SOURCES)
    parser.add_argument("--open-mpi", default="mpiexec.openmpi", metavar="LAUNCHER", help="default: %(default)s")
    args = parser.parse_args()
    launcher = shutil.which(args.open_mpi)
    if launcher is None:
        parser.error(f"there is no {args.open_mpi}. Install Open MPI, or name its launcher with --open-mpi")
    for source in args.sources:
        print(source, flush=True)
        started = time.monotonic()
        with tempfile.TemporaryDirectory(prefix="bgs-mpi-install-") as folder:
            check(source, launcher, Path(folder).resolve())
        print(f"  passed in {time.monotonic() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
