"""Tests marked `mpi` run on every rank of 1 to 4; the others run once, in a plain process."""

import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from bgs_mpi.kernels import libraries

# These need the Python that has petsc4py; `make test-petsc` and `make test-conda` name them.
collect_ignore = ["petsc"]
# On import, pyMOR puts every rank but the first into an event loop of its own, which never returns.
if "BGS_MPI_TEST_RANKS" in os.environ:
    collect_ignore.append("test_pymor.py")

REPORTED = ("numpy", "scipy", "mpi4py", "petsc4py", "dolfinx", "pymor")

# The tests' own linear algebra would otherwise start a thread per core on every rank.
threadpool_limits(1)

if "BGS_MPI_TEST_KERNELS" in os.environ:
    libraries._folder = lambda: Path(os.environ["BGS_MPI_TEST_KERNELS"]).resolve()

# Every rank must draw the same examples, and must not shrink or replay them on its own.
settings.register_profile(
    "collective",
    derandomize=True,
    database=None,
    deadline=None,
    phases=["generate"],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("collective")


@pytest.fixture
def comm():
    from mpi4py import MPI

    # A launcher that does not match the library would turn a four-rank run into four serial ones.
    assert MPI.COMM_WORLD.size == int(os.environ.get("BGS_MPI_TEST_RANKS", MPI.COMM_WORLD.size))
    return MPI.COMM_WORLD


@pytest.fixture
def data():
    folder = os.environ.get("BGS_MPI_DATA")
    if not folder:
        pytest.skip("BGS_MPI_DATA is not set to the folder of public matrices")
    return Path(folder).resolve()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A rank that fails would leave the others waiting in their next collective."""
    report = yield
    MPI = sys.modules.get("mpi4py.MPI")
    if report.failed and MPI is not None and MPI.COMM_WORLD.size > 1:
        print(f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {item.nodeid}\n{report.longreprtext}", file=sys.__stderr__)
        sys.__stderr__.flush()
        MPI.COMM_WORLD.Abort(1)
    return report


def pytest_terminal_summary(terminalreporter):
    tested = list(libraries.runnable_instruction_sets())
    if "avx512" in tested and "avx512dq" not in Path("/proc/cpuinfo").read_text():
        tested[0] += " (emulated)"
    terminalreporter.line(f"Kernels: {', '.join(tested)}; tests that do not try each use the first.")
    versions = (f"{name} {sys.modules[name].__version__}" for name in REPORTED if name in sys.modules)
    terminalreporter.line(f"Python {sys.version.split()[0]}, {', '.join(versions)}")


def pytest_collection_modifyitems(config, items):
    """Leave out the tests whose `ranks` mark does not name the size of this job."""
    size = int(os.environ.get("BGS_MPI_TEST_RANKS", 0))
    left_out = [item for item in items if size and (mark := item.get_closest_marker("ranks")) and size not in mark.args]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]
