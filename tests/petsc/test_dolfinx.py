"""The DOLFINx example, and the Python blocks of the plug-in's page, on two ranks."""

import re

import pytest
from launching import ROOT, run_python

OURS = ["-ksp_type", "python", "-ksp_python_type", "bgs_mpi.petsc.GMRES"]


def test_two_options_put_our_solver_into_dolfinx():
    job = run_python(ROOT / "examples" / "dolfinx_convection_diffusion.py", *OURS, ranks=2)
    assert job.returncode == 0, job.stderr
    figures = dict(line.split(": ") for line in job.stdout.splitlines())
    assert figures["solver"] == "python" and float(figures["residual"]) <= 1e-8
    assert float(figures["L2 error"]) == pytest.approx(3.604e-4, rel=1e-3)  # as with PETSc's own solver


def test_python_blocks_of_the_page():
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs" / "petsc.md").read_text(), re.MULTILINE | re.DOTALL)
    job = run_python("-m", "mpi4py", "-c", "\n".join(blocks), ranks=2, cwd=ROOT / "docs")
    assert blocks and job.returncode == 0, job.stderr
