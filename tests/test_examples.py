"""The examples, and the Python blocks of the README and the docs, run on two ranks."""

import re

import pytest
from launching import ROOT, run_python

PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def output_of(example, *arguments):
    job = run_python(ROOT / "examples" / example, *arguments, ranks=2)
    assert (job.returncode, job.stderr) == (0, "")
    return job.stdout.splitlines()


def figures_of(example, *arguments):
    return {name: float(value) for name, value in (line.split(": ") for line in output_of(example, *arguments))}


def test_four_methods():
    rows = {
        name: (float(loss), int(syncs)) for name, loss, _, syncs, _ in map(str.split, output_of("four_methods.py")[3:])
    }
    assert [syncs for _, syncs in rows.values()] == [199, 397, 100, 100]
    assert rows["bcgs"][0] > rows["bcgsi+ls"][0] > 1e-8
    assert max(rows["bcgsi+"][0], rows["bcgsi+ls-mp"][0]) < 1e-14


def test_reduced_basis():
    figures = figures_of("reduced_basis.py")
    assert figures["snapshots"] == 200
    assert figures["basis vectors"] < 40
    assert figures["loss of orthogonality"] < 1e-14
    assert figures["error on an unseen snapshot"] < 1e-7


def test_thermal_modes(tmp_path):
    pytest.importorskip("skfem")
    figures = figures_of("thermal_modes.py", tmp_path / "modes.png")
    assert figures["modes"] < 50
    assert figures["bound on the snapshots' error"] <= 1e-6
    assert figures["loss of orthogonality"] < 1e-14
    assert figures["error of the reduced solve"] < 3e-5
    assert (tmp_path / "modes.png").stat().st_size > 10_000


def test_convection_diffusion():
    figures = figures_of("convection_diffusion.py")
    assert max(figures["step 1 residual"], figures["step 5 residual"]) <= 1e-8
    assert figures["step 5 synchronizations"] < figures["step 1 synchronizations"] / 3


def test_eigenvalues():
    figures = figures_of("eigenvalues.py")
    assert max(figures["largest error"], figures["largest residual"]) < 1e-10
    assert figures["synchronizations"] <= 110 + 8


def test_block_jacobi_ilu():
    figures = figures_of("block_jacobi_ilu.py")
    assert figures["ILU residual"] <= 1e-8
    assert figures["ILU iterations"] < figures["plain iterations"] / 5


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if PYTHON_BLOCK.search(page.read_text()) and page.stem != "petsc"],
    ids=lambda page: page.name,
)
def test_python_blocks_of_the_manual(page, tmp_path):
    script = tmp_path / "blocks.py"
    script.write_text("\n".join(PYTHON_BLOCK.findall(page.read_text())))
    job = run_python("-m", "mpi4py", script, ranks=2, cwd=tmp_path)
    assert (job.returncode, job.stderr) == (0, "")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_of_the_manual_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
