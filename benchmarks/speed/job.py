"""One suite, on the ranks of this job."""

import argparse
import importlib
import platform
import re
import sys
from datetime import datetime, timezone
from pathlib import Path

import scipy.linalg
from threadpoolctl import threadpool_info

import bgs_mpi as bgs
from bgs_mpi.comm import library_version
from bgs_mpi.kernels import instruction_set
from speed import preparation, report, results, settings
from speed.race import COMM
from speed.suites import SUITES


def run_suite(options: argparse.Namespace) -> None:
    (name,) = options.suites
    settings.only, settings.effort, settings.threads = options.only, options.effort, SUITES[name].threads
    settings.pipes = options.pipes
    if options.against:
        sys.path.append(str(preparation.built_revision(options.against)))
        settings.earlier, settings.revision = importlib.import_module(preparation.EARLIER_PACKAGE), options.against
    module, function = (SUITES[name].partner if options.as_partner else SUITES[name].function).split(".")
    suite = getattr(importlib.import_module(f"speed.suites.{module}"), function)
    if options.as_partner:
        suite()
        return
    report.say(f"## {name}")
    suite()
    # Only by now has every contender loaded its libraries.
    report.record.machine = _machine(SUITES[name].threads)
    report.say(report.record.machine)
    report.show_targets()
    report.record.finished = datetime.now(timezone.utc).isoformat(timespec="seconds")
    if COMM.rank == 0:
        results.save(options.results, name, report.record, partial=bool(options.only))


def _machine(threads: int) -> str:
    libraries = [library for library in threadpool_info() if library["user_api"] == "blas"]
    with open("/proc/self/maps") as maps:
        others = {line.split()[-1] for line in maps if "/libblas.so" in line and "openblas" not in line}
    if others or any(library["num_threads"] != threads for library in libraries):
        raise SystemExit(f"every contender must have {threads} thread(s) of OpenBLAS, but found {others or libraries}")
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    hosts = len(set(COMM.allgather(platform.node())))
    builds = {"OpenBLAS {version} ({architecture}, {threading_layer})".format_map(library) for library in libraries}
    peers = [("PETSc", "petsc4py"), ("SLEPc", "slepc4py")]
    return "; ".join(
        [
            f"{COMM.size} pinned rank(s) of {threads} thread(s) on {processor[1] if processor else 'one node'}",
            *([f"{hosts} test hosts on one machine"] if hosts > 1 else []),
            f"bgs-mpi {bgs.__version__} ({instruction_set()})",
            str(library_version()),
            *(f"{name} {sys.modules[package].__version__}" for name, package in peers if package in sys.modules),
            f"Python {platform.python_version()}",
            f"SciPy {scipy.__version__}",
            *sorted(builds),
        ]
    )
