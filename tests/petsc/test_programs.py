"""Whole programs with the plug-in: the DOLFINx example, one in C, and the Python blocks of the plug-in's page."""

import os
import re
import subprocess
import sys
from pathlib import Path

import petsc4py
import pytest
from launching import MPIEXEC, ROOT, run_python

OURS = ["-ksp_type", "python", "-ksp_python_type", "bgs_mpi.petsc.GMRES"]
one_and_two_ranks = pytest.mark.parametrize("ranks", [1, 2])


def figures_of(job):
    assert job.returncode == 0, job.stderr
    return dict(line.split(": ") for line in job.stdout.splitlines())


@one_and_two_ranks
def test_two_options_put_our_solver_into_dolfinx(ranks):
    figures = figures_of(run_python(ROOT / "examples" / "dolfinx_convection_diffusion.py", *OURS, ranks=ranks))
    assert figures["solver"] == "python" and float(figures["residual"]) <= 1e-8
    assert float(figures["L2 error"]) == pytest.approx(3.604e-4, rel=1e-3)  # as with PETSc's own solver


@pytest.fixture
def without_event_loop(tmp_path):
    """On import, pyMOR would put every rank but the first into an event loop of its own."""
    (tmp_path / "defaults.py").write_text("d = {'pymor.tools.mpi.event_loop_settings.auto_launch': False}")
    return {"PYMOR_DEFAULTS": str(tmp_path / "defaults.py")}


@one_and_two_ranks
def test_the_pymor_adapter_on_fenicsx_vectors(ranks, without_event_loop):
    pytest.importorskip("dolfinx", "0.10", reason="pyMOR needs a later DOLFINx")
    script = Path(__file__).with_name("pymor_on_fenicsx.py")
    job = run_python("-m", "mpi4py", script, ranks=ranks, env=without_event_loop)
    assert job.returncode == 0 and "modes: 6" in job.stdout, job.stderr


def test_the_pymor_adapter_on_each_of_two_ranks(without_event_loop):
    tests = ROOT / "tests" / "test_pymor.py"
    job = run_python(
        "-m", "pytest", "-q", "-p", "no:cacheprovider", tests, ranks=2, env=without_event_loop, timeout=230
    )
    assert job.returncode == 0 and job.stdout.count(" passed") == 2 and "skipped" not in job.stdout, job.stdout


@pytest.fixture(scope="module")
def c_program(tmp_path_factory):
    program, prefix = tmp_path_factory.mktemp("c") / "program", Path(petsc4py.get_config()["PETSC_DIR"])
    (library,) = [path for path in (prefix / "lib").glob("libpetsc*.so") if "." not in path.stem][:1]
    flags = [f"-I{prefix / 'include'}", library, f"-Wl,-rpath,{library.parent}", "-lm", "-o", program]
    subprocess.run([os.environ.get("MPICC", "mpicc"), ROOT / "tests" / "c" / "petsc_program.c", *flags], check=True)
    return program


@one_and_two_ranks
def test_a_program_in_c(c_program, ranks):
    def run(*options):
        command = [*MPIEXEC, "-n", str(ranks), c_program, "-pc_type", "jacobi", "-ksp_pc_side", "right", *options]
        # os.environ lacks what Open MPI has set in this process, which would stop another job from starting.
        settings = {"env": dict(os.environ), "stdin": subprocess.DEVNULL, "timeout": 120}
        return figures_of(subprocess.run(command, capture_output=True, text=True, **settings))

    ours, theirs = run("-python", sys.executable, *OURS), run()
    assert (ours["solver"], theirs["solver"]) == ("python", "gmres")
    assert (ours["iterations"], ours["restart"]) == (theirs["iterations"], "10")
    assert [float(ours["size"]), float(ours["watched"])] == pytest.approx([float(theirs["size"])] * 2, rel=1e-8)


@one_and_two_ranks
def test_a_program_that_leaves_our_smoothers_to_its_end(ranks):
    script = """
import atexit, problems
atexit.register(lambda: print(problems.residual(A, problems.solve(ksp, b), b) < 1e-9))
A = problems.distributed(problems.convection_diffusion())
b = problems.random_vector(A)
ksp = problems.solver(A, "-pc_type gamg " + problems.OURS.replace("-ksp", "-mg_levels_ksp"), "-ksp_type fgmres")
problems.solve(ksp, b)
"""
    job = run_python("-c", script, ranks=ranks, cwd=Path(__file__).parent)
    assert job.returncode == 0 and job.stdout.count("True") == ranks, job.stderr


def test_help_lists_the_options_and_none_is_left_over():
    script = (
        "import sys, petsc4py; petsc4py.init(['program', *sys.argv[1:]]); from petsc4py import PETSc;"
        "ksp = PETSc.KSP().create(); ksp.setFromOptions(); ksp.setFromOptions()"
    )
    given = ["-ksp_bgs_step", "4", "-ksp_gmres_modifiedgramschmidt", "-ksp_gmres_cgs_refinement_type", "refine_always"]
    job = run_python("-c", script, *OURS, *given, "-help", "-options_left", ranks=2)
    documented = re.findall(r"^\| `(-ksp_\w+)`", (ROOT / "docs" / "petsc.md").read_text(), re.MULTILINE)
    listed = re.findall(r"^  (-ksp_(?:bgs|gmres)_\w+): <", job.stdout, re.MULTILINE)
    assert listed == documented[: len(listed)] and "-ksp_bgs_step: <4>" in job.stdout and len(listed) == 5
    assert "There are no unused options" in job.stdout


def test_python_blocks_of_the_page():
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs" / "petsc.md").read_text(), re.MULTILINE | re.DOTALL)
    job = run_python("-m", "mpi4py", "-c", "\n".join(blocks), ranks=2, cwd=ROOT / "docs")
    assert blocks and job.returncode == 0, job.stderr
