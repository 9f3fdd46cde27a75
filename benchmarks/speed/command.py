"""Speed against SLEPc, PETSc, BLAS and LAPACK. Each suite runs as an MPI job of its own, and prints Markdown tables."""

import argparse
import os
import shlex
import subprocess
import sys
from pathlib import Path
from time import perf_counter

from speed import preparation
from speed.suites import SUITES

RESULTS = preparation.ROOT / "results" / "speed.json"


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python benchmarks/speed", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(SUITES)}; by default those that the manual quotes")
    add("--only", default="", metavar="REGEX", help="run only the cases whose label matches")
    add("--effort", type=float, default=1.0, help="a factor on the time that each race may take")
    add("--against", metavar="REVISION", help="also race the large shapes against this git revision")
    add("--results", type=Path, default=RESULTS, metavar="FILE", help="default: results/speed.json")
    add("--publish", action="store_true", help="measure nothing, but put the results into the manual and its chart")
    add("--as-rank", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := [name for name in options.suites if name not in SUITES]:
        parser.error(f"there is no suite {unknown[0]!r}; choose from {', '.join(SUITES)}")
    return options


def launch(name: str, options: argparse.Namespace) -> bool:
    """Run one suite on pinned ranks, and say whether it finished."""
    suite = SUITES[name]
    environment = suite.environment | dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), str(suite.threads))
    environment["LD_PRELOAD"] = str(preparation.network_library())
    command = shlex.split(os.environ.get("OPEN_MPI_RUN", "mpiexec.openmpi --allow-run-as-root"))
    command += ["-n", str(suite.ranks), "--map-by", f"slot:PE={suite.threads}", "--bind-to", "core"]
    command += [word for variable, value in environment.items() for word in ("-x", f"{variable}={value}")]
    # Under mpi4py's runner, an exception on one rank ends the job.
    command += [sys.executable, "-m", "mpi4py", str(Path(__file__).parent), name, "--as-rank"]
    command += [f"--only={options.only}", f"--effort={options.effort}", f"--results={options.results}"]
    command += [f"--against={options.against}"] if options.against else []
    started = perf_counter()
    finished = subprocess.run(command, stdin=subprocess.DEVNULL).returncode == 0
    print(f"Suite {name} {'took' if finished else 'FAILED after'} {perf_counter() - started:.0f} s.\n", flush=True)
    return finished


def main() -> None:
    options = parse()
    # Only the ranks may import what starts MPI.
    if options.as_rank:
        from speed.job import run_suite

        run_suite(options)
    elif options.publish:
        from speed.publishing import publish

        publish(options.results, preparation.ROOT)
    else:
        if options.against:
            preparation.built_revision(options.against)
        names = options.suites or [name for name, suite in SUITES.items() if suite.default]
        if failed := [name for name in names if not launch(name, options)]:
            raise SystemExit(f"these suites failed: {', '.join(failed)}")
